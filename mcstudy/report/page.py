"""Writing the report: one HTML file that needs nothing else."""

import os
from pathlib import Path

import xarray as xr

from mcstudy.common.errors import InputError
from mcstudy.common.replacing import replacing, writing
from mcstudy.model.code.loading import ModelCode, built_in
from mcstudy.report.sweep import Sweep
from mcstudy.report.sweep_page import sweep_page
from mcstudy.report.trials import Trials, is_tuning
from mcstudy.report.tuning_page import tuning_page
from mcstudy.store.files import Location
from mcstudy.store.manifest import Manifest
from mcstudy.study.study import Study, as_study, resolved

_OPENINGS = (b"<!doctype html", b"<html")


def write_report(
    results: xr.Dataset | Location,
    out: str | os.PathLike[str],
    *,
    study: Study | str | os.PathLike[str] | None = None,
) -> Path:
    """Write one self-contained page of figures and tables, and return its path.

    It runs no code that the results name. A web page already at ``out`` is replaced, but only by a
    finished one. Any other file is refused.

    Args:
        results: A store, a dataset opened from one, a selection of that, or a tuning folder.
        out: The file to write.
        study: A `Study` or a study file, whose model then adds its own figures.
    """
    if "://" in os.fspath(out):
        raise InputError("A report is written to a local file, not to a URL. Give a path.")
    path = Path(out).expanduser()
    with writing(path):
        _check_place(path)
    if is_tuning(results):
        trials = Trials(results)
        page = tuning_page(trials, _model_of(trials.manifest, study))
    else:
        sweep = Sweep(results)
        page = sweep_page(sweep, _model_of(sweep.manifest, study))
    with replacing(path) as draft:
        draft.write_text(page.html(), "utf-8")
    return path


def _model_of(manifest: Manifest, study: Study | str | os.PathLike[str] | None) -> ModelCode | None:
    if study is None:
        return built_in(manifest.study["model"], manifest.model)
    code = resolved(as_study(study)).code
    if (name := code.wiring.model.name) != manifest.model:
        raise InputError(
            f'The study is of the model "{name}", and the results of "{manifest.model}". '
            "Give the study that made them."
        )
    return code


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
