"""Writing the report: one HTML file that needs nothing else."""

import os
from importlib import resources
from pathlib import Path

import jinja2
import xarray as xr

import mcstudy
from mcstudy.common.errors import InputError
from mcstudy.common.replacing import replacing, writing
from mcstudy.report.sweep import Sweep
from mcstudy.report.sweep_page import sweep_page
from mcstudy.report.trials import Trials, is_tuning
from mcstudy.report.tuning_page import tuning_page
from mcstudy.store.files import Location

_OPENINGS = (b"<!doctype html", b"<html")


def write_report(results: xr.Dataset | Location, out: str | os.PathLike[str]) -> Path:
    """Write one self-contained page of figures and tables, and return its path.

    It runs no code that the results name. A web page already at ``out`` is replaced, but only by a
    finished one. Any other file is refused.

    Args:
        results: A store, a dataset opened from one, a selection of that, or a tuning folder.
        out: The file to write.
    """
    path = Path(out).expanduser()
    with writing(path):
        _check_place(path)
    page = tuning_page(Trials(results)) if is_tuning(results) else sweep_page(Sweep(results))
    source = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    template = jinja2.Template(source, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    with replacing(path) as draft:
        draft.write_text(template.render(page=page, version=mcstudy.__version__), "utf-8")
    return path


def _check_place(path: Path) -> None:
    if not path.exists():
        return
    if path.is_file():
        with path.open("rb") as file:
            opening = file.read(256).lstrip().lower()
        if path.suffix.lower() in (".html", ".htm") or not opening or opening.startswith(_OPENINGS):
            return
    raise InputError(
        f"{path} already exists and is not a web page, so it is left as it is. "
        "Give a name such as report.html."
    )
