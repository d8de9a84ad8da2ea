"""A finished tuning run, read from its folder."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mcstudy.common.errors import InputError
from mcstudy.common.text import read_text
from mcstudy.report.canvas import NotDrawn
from mcstudy.store.arrays import PENDING
from mcstudy.store.manifest import Manifest
from mcstudy.tuning.folder import BEST, FRONT, IDENTITY, OPTIMA, TRIALS

_FIX = "Run the same `mcstudy tune` again, which finishes it."


class Trials:
    """The trials of a tuning run, and its winner. Under a sweep, those of the best point.

    Attributes:
        best: The content of ``best.json``.
        point: That point's label along each swept dimension.
        table: The tuned values and the metrics, along ``trial``.
        space: What was searched, as the study file has it.
        holdout: The winner's metrics on fresh members.
        optima, front: The folder's datasets, if it has a sweep or several objectives.
    """

    def __init__(self, folder: Any) -> None:
        if not is_tuning(folder):
            raise InputError("Give the folder that `mcstudy tune` wrote.")
        self.folder = Path(folder).expanduser()
        if not (self.folder / BEST).exists():
            raise InputError(f"{folder} is a tuning run that has not finished. {_FIX}")
        try:
            self.best = best = dict(json.loads(read_text(self.folder / BEST)))
            self.point: dict[str, Any] = best.get("point", {})
            attributes = (whole := self._open(TRIALS)).attrs
            self.manifest = Manifest.from_attributes(attributes, str(folder))
            self.space: dict[str, Any] = json.loads(attributes["space"])
            self.subject_to, self.over = (
                json.loads(attributes.get(key, "{}")) for key in ("subject_to", "over")
            )
            self.objectives = best.get("objectives", {best["objective"]: best["direction"]})
            self.maximize = best["direction"] == "maximize"
            table = self._scaled(whole).sel(self.point)
            self.table = table.isel(trial=table["status"].values != PENDING)
            self.winner = self.table.sel(trial=best["trial"])
            self.optima = self._scaled(self._open(OPTIMA)) if self.point else None
            self.front = self._open(FRONT) if "front" in best else None
            scores = dict(best["holdout"]).items()
            self.holdout = {name: np.nan if v is None else float(v) for name, v in scores}
            self.holdout_members = int(best["holdout_members"])
            self.notes: list[str] = list(best["notes"])
        except (KeyError, TypeError, ValueError, RuntimeError, OSError) as error:
            raise InputError(f"{folder} has a damaged file ({error}). {_FIX}") from None

    @classmethod
    def of(cls, folder: Any) -> "Trials":
        return folder if isinstance(folder, Trials) else cls(folder)

    @property
    def objective(self) -> str:
        return self.manifest.objective

    @property
    def done(self) -> xr.Dataset:
        """The trials that have a value."""
        done = np.isfinite(self.table[self.objective].values)
        if not done.any():
            raise NotDrawn("No trial has a value.")
        return self.table.isel(trial=done)

    def having(self, *parameters: str) -> xr.Dataset:
        """Return the trials with a value that meet the conditions of some parameters."""
        table = self.done
        for name in parameters:
            table = table.isel(trial=(table[name].notnull() & (table[name] != "")).values)
        if not table.sizes["trial"]:
            raise NotDrawn(f"No trial with a value has {' and '.join(parameters)}.")
        return table

    def is_feasible(self, table: xr.Dataset) -> np.ndarray:
        met = [(low <= table[k]) & (table[k] <= high) for k, (low, high) in self.subject_to.items()]
        return np.all([np.ones(table.sizes["trial"], bool), *met], axis=0)

    def _open(self, name: str) -> xr.Dataset:
        dataset: xr.Dataset = xr.open_zarr(self.folder / name, chunks=None).load()
        return dataset

    def _scaled(self, dataset: xr.Dataset) -> xr.Dataset:
        for name, entry in self.space.items():
            dataset[name].attrs["log"] = isinstance(entry, dict) and "log" in entry
        return dataset


def is_tuning(results: Any) -> bool:
    """Tell whether results are the path of a tuning run's folder."""
    if not isinstance(results, str | os.PathLike):
        return False
    folder = os.path.expanduser(results)
    return any(os.path.exists(f"{folder}/{name}") for name in (IDENTITY, BEST))
