"""Noticing a dataset that was joined from runs with the same members."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from mcstudy.store.arrays import DONE, FAILED

if TYPE_CHECKING:
    import xarray as xr

REPEATED = (
    "The dataset has the same members more than once, so its errors are too small. Give each run "
    "its own seed, and join them with mcstudy.combine."
)
_COMPARED = 4096
_SHORTEST_RUNS = 8  # On average. A resample's members ascend for two or three at a time.
_STEP = 2**18


def repeats_members(dataset: xr.Dataset, outputs: Iterable[str]) -> bool:
    """Tell whether two ascending runs of members agree in all the numbers that both have.

    The numbers alone do not tell, since each seed counts its members from 0.
    """
    member = dataset.variables["member"]
    pieces = (member[start : start + _STEP + 1].values for start in range(0, member.size, _STEP))
    if all((np.diff(piece) > 0).all() for piece in pieces):
        return False
    labels = member.values
    run = np.cumsum(np.diff(labels, prepend=labels[0] - 1) <= 0)
    distinct, counts = np.unique(labels, return_counts=True)
    twins = distinct[counts > 1][:_COMPARED]
    if not twins.size or (run[-1] + 1) * _SHORTEST_RUNS > len(labels):
        return False
    places = np.flatnonzero(np.isin(labels, twins))
    status = dataset.variables["status"].isel(member=places).transpose("member", ...).values
    # Runs may have taken a member at different points, and then its values differ by the gaps.
    places = places[np.isin(status, (DONE, FAILED)).reshape(len(places), -1).all(axis=1)]
    if not places.size:
        return False
    digests = np.full((run[-1] + 1, len(twins)), np.nan)
    digests[run[places], twins.searchsorted(labels[places])] = sum(
        _digest(dataset.variables[name].isel(member=places)) for name in outputs
    )
    gaps = (abs(digests[k + 1 :] - digests[k]) for k in range(len(digests) - 1))
    return any((np.fmax.reduce(each, axis=1) == 0).any() for each in gaps)


def _digest(variable: xr.Variable) -> np.ndarray:
    """Return a number for each member that any change of its values would change."""
    values = np.ascontiguousarray(variable.transpose("member", ...).values, float)
    rows = values.reshape(len(values), -1)
    return np.array([hash(row.tobytes()) % 2**40 for row in rows], float)
