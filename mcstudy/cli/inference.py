"""The command that measures the plasma from a recording."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from mcstudy.cli import footage, options
from mcstudy.common.errors import InputError, printable


def infer(
    source: Annotated[
        list[str],
        Argument(
            metavar="TRACKS_OR_FOOTAGE", help="Tracks as a .csv or a .zarr, or what track takes."
        ),
    ],
    out: Annotated[
        Path | None,
        Option("--out", metavar="DIR", help="Gets fit.json, inferred.toml and report.html."),
    ] = None,
    study: Annotated[
        Path | None,
        Option("--study", metavar="FILE", help="Gives the mass, the scale and a first guess."),
    ] = None,
    fix: Annotated[
        list[str] | None,
        Option("--fix", metavar="NAME[=VALUE]", help="Hold a parameter of the fit. Repeatable."),
    ] = None,
    settings: options.Settings = None,
    region: footage.Region = None,
    mask: footage.Mask = None,
    frames: footage.Frames = None,
    dark: footage.Dark = None,
    columns: footage.Columns = None,
) -> None:
    """Measure the charge, the screening, the trap, the drag and the temperature from tracks."""
    from mcstudy.common.progress import Progress
    from mcstudy.footage.settings import parse_flags
    from mcstudy.inference import page
    from mcstudy.inference.infer import measure
    from mcstudy.results.tables import aligned

    given, fixed = parse_flags(study, settings), dict(map(_parse_fix, fix or ()))
    part = {"region": region, "mask": mask, "frames": frames, "dark": dark, "columns": columns}
    with Progress() as progress:
        fit = measure(footage.source_of(source), study, given, fixed, part, out, progress)
    if study is None:
        print("No plasma is fitted without a --study of mass_kg, pixel_size_m and frame_rate_hz.")
    elif summary := page.summary(fit):
        print(summary)
    rows = [*(page.fit_rows(fit) if study else ()), *([*row, ""] for row in page.thermal_rows(fit))]
    for line in aligned(row for row in rows if row[1] != "-" or row[3]):
        print(line, flush=True)
    for warning in fit.attrs["warnings"]:
        print(printable(f"Warning: {warning}"), file=sys.stderr)
    if out:
        print(printable(f"The page is {out / 'report.html'}."))


def _parse_fix(text: str) -> tuple[str, float | None]:
    name, equals, value = (part.strip() for part in text.partition("="))
    try:
        return name, float(value) if equals else None
    except ValueError:
        raise InputError(f"--fix {text}: write it as NAME, or as NAME=NUMBER.") from None
