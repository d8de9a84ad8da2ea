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
from mcstudy.store.manifest import Manifest
from mcstudy.tuning.folder import BEST, IDENTITY, TRIALS

_FIX = "Run the same `mcstudy tune` again, which finishes it."


class Trials:
    """The trials of a tuning run, and its winner.

    Attributes:
        table: The tuned values and the metrics, along ``trial``.
        space: What was searched, as the study file has it.
        holdout: The winner's metrics on fresh members.
    """

    def __init__(self, folder: Any) -> None:
        if not is_tuning(folder):
            raise InputError("Give the folder that `mcstudy tune` wrote.")
        self.folder = Path(folder).expanduser()
        if not (self.folder / BEST).exists():
            raise InputError(f"{folder} is a tuning run that has not finished. {_FIX}")
        try:
            self.table = xr.open_zarr(self.folder / TRIALS, chunks=None).load()
            self.manifest = Manifest.from_attributes(self.table.attrs, str(folder))
            self.space: dict[str, Any] = json.loads(self.table.attrs["space"])
            self.maximize = self.table.attrs["direction"] == "maximize"
            self.winner = self.table.sel(trial=self.table.attrs["best_trial"])
            best = json.loads(read_text(self.folder / BEST))
            scores = dict(best["holdout"]).items()
            self.holdout = {name: np.nan if v is None else float(v) for name, v in scores}
            self.holdout_members = int(best["holdout_members"])
            self.notes: list[str] = list(best["notes"])
            for name, entry in self.space.items():
                self.table[name].attrs["log"] = isinstance(entry, dict) and "log" in entry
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


def is_tuning(results: Any) -> bool:
    """Tell whether results are the path of a tuning run's folder."""
    if not isinstance(results, str | os.PathLike):
        return False
    folder = os.path.expanduser(results)
    return any(os.path.exists(f"{folder}/{name}") for name in (IDENTITY, BEST))
