"""The folder that holds a measurement. Its files are replaced only once all are finished."""

import json
import math
import os
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import xarray as xr

import mcstudy
from mcstudy.common.errors import InputError
from mcstudy.common.replacing import replacing, writing
from mcstudy.inference.analysis import Analysis
from mcstudy.inference.diagnostics import coupling

FIT, STUDY, PAGE = "fit.json", "inferred.toml", "report.html"
_MARK = "mcstudy_infer"


def check_folder(folder: Path, inputs: Iterable[Any]) -> None:
    """Refuse, before any work, a place that cannot or must not be written."""
    if "://" in str(folder) or ":/" in folder.as_posix()[2:]:
        raise InputError("A fit is written to a local folder, not to a URL. Give a path.")
    existing = next(filter(os.path.lexists, (folder, *folder.parents)), folder)
    if not os.path.isdir(existing) or not os.access(existing, os.W_OK):
        raise InputError(f"{folder}: {existing} is not a folder that can be written to.")
    paths = [
        each for each in inputs if isinstance(each, str | os.PathLike) and os.path.isfile(each)
    ]
    for path in filter(os.path.lexists, (folder / name for name in (FIT, STUDY, PAGE))):
        if not (_is_ours(folder) and path.is_file()):
            raise InputError(f"{path} is not from an earlier fit. Choose another folder.")
        if any(map(path.samefile, paths)):
            raise InputError(f"{path} is the input. Choose another folder for the result.")


def _is_ours(folder: Path) -> bool:
    try:
        return _MARK in json.loads((folder / FIT).read_bytes())
    except (OSError, ValueError, TypeError):
        return False


def write_folder(
    folder: Path,
    fit: xr.Dataset,
    analysis: Analysis,
    velocities: xr.Dataset,
    study: Any,
    options: Mapping[str, Any],
) -> None:
    """A problem with the inferred study is added to the fit's warnings."""
    from mcstudy.inference.inferred import inferred_study
    from mcstudy.inference.page import page_text

    texts = {}
    if study is not None:
        texts[STUDY], warnings = inferred_study(study, options, fit, analysis.source)
        fit.attrs["warnings"] += warnings
    texts[PAGE] = page_text(fit, analysis, velocities)
    texts[FIT] = _json_text(fit if study is None else fit.assign(coupling(fit)))
    with ExitStack() as finished:
        for name, text in texts.items():
            finished.enter_context(replacing(folder / name)).write_text(text, encoding="utf-8")
    if study is None:
        with writing(folder / STUDY):
            (folder / STUDY).unlink(missing_ok=True)


def _json_text(fit: xr.Dataset) -> str:
    """JSON has no NaN and no infinity, so those are null."""

    def plain(value: Any) -> Any:
        if isinstance(value, xr.DataArray) and value.ndim:
            return {str(each[value.dims[0]].item()): plain(each) for each in value}
        value = value.item() if hasattr(value, "item") else value
        return None if isinstance(value, float) and not math.isfinite(value) else value

    entries = {_MARK: mcstudy.__version__, **fit.attrs, **fit.data_vars}
    return json.dumps({name: plain(value) for name, value in entries.items()}, indent=2) + "\n"
