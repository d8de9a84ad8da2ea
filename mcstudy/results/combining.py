"""Joining the members of several runs of one study."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np

from mcstudy.common.errors import InputError
from mcstudy.common.warnings import warn
from mcstudy.results.samples import NUMBER, SEED, Samples
from mcstudy.store.arrays import ENSEMBLE_DIMS
from mcstudy.store.files import Location
from mcstudy.store.history import accepted_changes
from mcstudy.store.manifest import Manifest
from mcstudy.store.reading import open_store

if TYPE_CHECKING:
    import xarray as xr


def combine(results: Sequence[xr.Dataset | Location]) -> xr.Dataset:
    """Return one dataset of the members of several runs of a study, to use as any other.

    Its members are numbered afresh. The coordinates ``seed`` and ``member_in_run`` tell where each
    came from. It has the outputs that all runs have. It refuses runs that share members, and runs
    that differ in their model, their parameters or their sweep.

    Args:
        results: Stores, or datasets opened from them, or selections of those.
    """
    import xarray as xr

    if not isinstance(results, list | tuple) or not results:
        raise InputError('Give a list of stores or datasets, as in combine(["a.zarr", "b.zarr"]).')
    runs = [_Run(each, place) for place, each in enumerate(results)]
    for run in runs[1:]:
        runs[0].check_study(run)
    for first, second in combinations(runs, 2):
        first.check_members(second)
    joined = {}
    for dim in ENSEMBLE_DIMS:
        names = [name for name in runs[0].along(dim) if all(name in r.along(dim) for r in runs)]
        if names:
            parts = [run.dataset[names].drop_vars(dim) for run in runs]
            part = xr.concat(parts, dim, "minimal", "minimal", "override", join="exact")
            joined[dim] = part.assign_coords({dim: np.arange(part.sizes[dim])})
    whole = xr.merge(joined.values(), compat="override", join="exact")
    whole.attrs = _manifest(runs, whole.sizes["member"]).attributes()
    return whole


class _Run:
    """One run, with the origin of its members, and with only those sums that are of them."""

    def __init__(self, results: xr.Dataset | Location, place: int) -> None:
        import xarray as xr

        self.name = f"dataset {place + 1}"
        if isinstance(results, str | os.PathLike):
            self.name, results = os.fspath(results), open_store(results)
        samples = Samples(results)
        self.manifest, dataset = samples.manifest, samples.dataset
        self.wanted = sum(xr.Variable(each.dims, each.values) for each in samples.counts.values())
        if samples.repeats_members:
            raise InputError(f"{self.name} holds members twice. Give each run by itself.")
        if "chunk" in dataset.dims and not samples.whole_chunks.all():
            dataset = dataset.drop_dims("chunk")
        origin = self.manifest.study["seed"], dataset["member"].values
        if samples.is_combined:
            origin = dataset[SEED].values, dataset[NUMBER].values
        self._seeds, self._numbers = (np.full(dataset.sizes["member"], each) for each in origin)
        self.dataset = dataset.assign_coords(
            {SEED: ("member", self._seeds), NUMBER: ("member", self._numbers)}
        )
        self._distinct_seeds = np.unique(self._seeds)

    def along(self, dim: str) -> list[str]:
        ensemble = {str(n): {*each.dims} & {*ENSEMBLE_DIMS} for n, each in self.dataset.items()}
        return [name for name, dims in ensemble.items() if dims == {dim}]

    def check_study(self, other: _Run) -> None:
        own = self.manifest
        free = {key: own.study[key] for key in ("seed", "keep")}
        given = replace(other.manifest, study=other.manifest.study | free)
        faults = list(own.differences(given, {}))
        if own.model_version != given.model_version:
            faults.append(
                f"the model's version was {own.model_version}, and is {given.model_version}"
            )
        for name in (*own.study["sweep"], *own.set_by_cases):
            values = [
                r.dataset[name].values.tolist() if name in r.dataset else () for r in (self, other)
            ]
            if values[0] != values[1]:
                is_drawn = name in own.set_by_cases and own.cases[own.set_by_cases[name]].sample
                why = ", since each seed draws its own cases" if is_drawn else ""
                faults.append(f"the values of {name} differ{why}")
        if faults:
            raise InputError(f"{other.name} is not the study of {self.name}: {faults[0]}.")

    def check_members(self, other: _Run) -> None:
        for seed in np.intersect1d(self._distinct_seeds, other._distinct_seeds):
            shared = np.intersect1d(*(run._numbers[run._seeds == seed] for run in (self, other)))
            if shared.size:
                raise InputError(
                    f"{self.name} and {other.name} share {shared.size:,} members of seed {seed}, "
                    "which would count twice. Give each run its own seed, or grow one store."
                )


def _manifest(runs: Sequence[_Run], members: int) -> Manifest:
    """Return the first run's manifest, with what any run's summary would warn of."""
    first = runs[0].manifest
    warnings = [
        text for r in runs for text in (*accepted_changes(r.manifest), *r.manifest.warnings)
    ]
    for run in runs[1:]:
        own = run.manifest
        if own.code != first.code and (own.logic is None or own.logic != first.logic):
            warnings.append(
                f"{run.name} was computed by other code than {runs[0].name}. If that changed the "
                "results, the combined ones mix two models."
            )
            warn(warnings[-1], stacklevel=3)
    wanted = np.ravel(sum(run.wanted for run in runs))
    return replace(
        first,
        members_by_point=wanted.tolist() if (wanted < members).any() else None,
        study=first.study | {"members": members},
        first_member=None,
        history=[],
        warnings=list(dict.fromkeys(warnings)),
    )
