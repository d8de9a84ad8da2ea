"""The commands that locate and track particles in real recordings."""

from __future__ import annotations

import shlex
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from mcstudy.cli import options
from mcstudy.common.errors import printable

if TYPE_CHECKING:
    from mcstudy.footage.settings import Settings

_FOOTAGE = "A TIFF, a video, a camera's file, a .npy file, a folder of images, or a glob in quotes."

StudyOption = Annotated[
    Path | None, Option("--study", metavar="FILE", help="Use this study's plasma and settings.")
]
Region = Annotated[
    str | None, Option("--region", metavar="X0,Y0,X1,Y1", help="Use only this rectangle.")
]
Mask = Annotated[
    Path | None, Option("--mask", metavar="IMAGE", help="Ignore the pixels where this is black.")
]
Frames = Annotated[
    str | None, Option("--frames", metavar="FIRST:STOP", help="Use only these frames.")
]
Dark = Annotated[
    str | None, Option("--dark", metavar="FOOTAGE", help="Subtract the mean of these frames.")
]
Columns = Annotated[
    str | None, Option("--columns", metavar="frame=A,x=B,y=C", help="Name a table's columns.")
]


def locate(
    footage: Annotated[list[str], Argument(metavar="FOOTAGE", help=_FOOTAGE)],
    out: Annotated[
        Path | None, Option("--out", metavar="FILE", help="A .csv. By default, standard output.")
    ] = None,
    study: StudyOption = None,
    settings: options.Settings = None,
    region: Region = None,
    mask: Mask = None,
    frames: Frames = None,
    dark: Dark = None,
) -> None:
    """Find the particles in each frame of a recording."""
    from mcstudy.common.progress import Progress
    from mcstudy.footage import output
    from mcstudy.footage.locate import as_table, locate_frames
    from mcstudy.footage.reading.selection import Selection

    checked = _settings(study, settings)
    if out:
        output.check_place(out, (".csv",), tuple(footage))
    with options.plain_warnings("Warning: "), Progress() as progress:
        part = Selection(region=region, mask=mask, frames=frames, dark=dark)
        found = locate_frames(source_of(footage), checked, progress, part)
    table = as_table(found.columns, found.chosen)
    output.write_csv(table, out or sys.stdout)
    _report(f"{len(table):,} detections in {len(found.frames):,} frames", found.chosen, out)


def track(
    footage: Annotated[
        list[str],
        Argument(metavar="FOOTAGE_OR_CSV", help=f"{_FOOTAGE} Or a CSV with frame, x and y."),
    ],
    out: Annotated[
        Path | None,
        Option("--out", metavar="FILE", help="A .csv or a .zarr. By default, standard output."),
    ] = None,
    study: StudyOption = None,
    settings: options.Settings = None,
    plot: Annotated[
        Path | None, Option("--plot", metavar="FILE", help="Draw the tracks, to a .png or .pdf.")
    ] = None,
    region: Region = None,
    mask: Mask = None,
    frames: Frames = None,
    dark: Dark = None,
    columns: Columns = None,
) -> None:
    """Locate particles, link them into tracks, and filter the tracks."""
    from mcstudy.common.progress import Progress
    from mcstudy.footage import output
    from mcstudy.footage.track import track_source

    checked = _settings(study, settings)
    if out:
        output.check_place(out, (".csv", ".zarr"), tuple(footage))
    if plot:
        output.check_picture(plot, (*footage, mask, dark))
    part = {"region": region, "mask": mask, "frames": frames, "dark": dark, "columns": columns}
    with Progress() as progress:
        tracks, found = track_source(source_of(footage), checked, part, progress)
    if out and out.suffix.lower() == ".zarr":
        output.write_dataset(output.to_dataset(tracks, found), out)
    else:
        output.write_csv(tracks, out or sys.stdout)
    if plot:
        output.write_picture(tracks, found, plot)
    _report_quality(tracks.attrs["quality"])
    counts = f"{tracks['particle'].nunique():,} track(s) of {len(tracks):,} detections"
    _report(f"{counts} in {len(found.frames):,} frames", tracks.attrs["settings"], out)


def source_of(footage: list[str]) -> str | list[Path]:
    """Several names come from a shell that expanded a glob, in its own order."""
    from mcstudy.footage.reading.files import in_order

    return footage[0] if len(footage) == 1 else in_order("The frames", list(map(Path, footage)))


def _settings(study: Path | None, settings: list[str] | None) -> Settings:
    from mcstudy.footage.settings import Settings, parse_flags

    return Settings(study, parse_flags(study, settings))


def _report_quality(quality: dict[str, Any]) -> None:
    if quality["wrong_links"] is not None:
        print(f"An estimated {quality['wrong_links']:.1%} of the links are wrong.", file=sys.stderr)
    if quality["nis"] is not None:
        ratio = quality["nis"] ** 0.5
        print(f"The filter's innovations are {ratio:.2f} times what it expects.", file=sys.stderr)
    for warning in quality["warnings"]:
        print(printable(f"Warning: {warning}"), file=sys.stderr)


def _report(counts: str, chosen: dict[str, Any], out: Path | None) -> None:
    """Say what was chosen as flags, to be changed and given back."""
    from mcstudy.model.parameters import as_text

    flags = " ".join(f"--set {shlex.quote(f'{k}={as_text(value)}')}" for k, value in chosen.items())
    print(f"{counts}, with these settings:\n  {flags}", file=sys.stdout if out else sys.stderr)
