"""The ``render`` command."""

from pathlib import Path
from typing import Annotated

from typer import Option

from mcstudy.cli.options import Member, Settings, StudyFile, load_study
from mcstudy.common.errors import InputError


def render(
    study: StudyFile,
    out: Annotated[Path, Option("--out", metavar="FILE.tif", help="A TIFF, one page per frame.")],
    member: Member = 0,
    settings: Settings = None,
) -> None:
    """Write the very frames that a member's measurements come from."""
    from mcstudy.common.progress import Progress
    from mcstudy.dust.frames import Film

    if out.suffix.lower() not in (".tif", ".tiff"):
        raise InputError(f"--out {out}: frames are written as TIFF, so end the name with .tif.")
    with Progress():
        film = Film(load_study(study, settings), member)
        film.write_tiff(out)
    frames, height, width = film.shape
    print(f"Wrote {frames} frames of {width} x {height} pixels to {out}")
