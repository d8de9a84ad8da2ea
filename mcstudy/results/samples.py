"""Reading a store, or any selection of one, in slabs of finished work."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from mcstudy.common.errors import InputError, suggest
from mcstudy.model.metrics import Mean, Metric, Nonuniformity
from mcstudy.model.parameters import show
from mcstudy.results.estimators.histograms import histograms
from mcstudy.results.lost_gaps import ends_in_one_value
from mcstudy.results.repeats import repeats_members
from mcstudy.results.statistics import Array, read_metric
from mcstudy.store.arrays import DONE, ENSEMBLE_DIMS, FAILED, NOT_NEEDED, PENDING, SUMMED
from mcstudy.store.files import Location
from mcstudy.store.labelled import Labelled, LightDataset, Variable
from mcstudy.store.manifest import Manifest
from mcstudy.store.reading import lacking_values, open_store, open_table, reading

if TYPE_CHECKING:
    import xarray as xr

Metrics = Sequence[str] | Mapping[str, Metric] | None
SEED, NUMBER = "seed", "member_in_run"
"""The coordinates along ``member`` of runs that were combined."""

_SLAB_VALUES = 2**17
_SLAB_CHUNKS = 64
_COUNTS = {
    "members": "members that are done",
    "failed": "members that failed",
    "pending": "members not yet computed",
}
_EXAMPLE = 'metrics={"p99": mcstudy.Quantile("OUTPUT", 0.99)}'


class Samples:
    """The members that were finished when it was made, however the store moves on meanwhile.

    Attributes:
        source: The results, mostly unread.
        counts: At each point, the ``members`` that are done, and those ``failed`` and ``pending``.
            Those that a point did not need are in none of these.
    """

    def __init__(self, results: xr.Dataset | Location) -> None:
        source: Labelled
        if isinstance(results, str | os.PathLike):
            self.name = os.fspath(results)
            source = open_table(results) or self._opened()
        else:
            self.name, source = "The dataset", _checked(results)
        self.manifest = Manifest.from_attributes(source.attrs, self.name)
        if "status" not in source or "member" not in source.coords or not source["status"].size:
            raise InputError(f'{self.name} needs its variable "status", with at least one member.')
        self.source = source if isinstance(source, LightDataset) else _with_ensemble_dims(source)
        self._variables: Mapping[Any, Any] = self.source.variables
        self._finished = np.zeros(self.source.sizes["member"], bool)
        self._any_done, self._all_done = np.zeros((2, len(self._finished)), bool)
        self._absences: dict[str, set[bool]] = {}
        self.counts = self._count()

    @cached_property
    def dataset(self) -> xr.Dataset:
        """The results as xarray has them. A store that has grown since is cut back."""
        if not isinstance(self.source, LightDataset):
            return self.source
        dataset, sizes = self._opened(), self.source.sizes
        return dataset.isel({dim: slice(sizes[dim]) for dim in ENSEMBLE_DIMS if dim in sizes})

    @cached_property
    def is_in_order(self) -> bool:
        """Its first members are distinct and ascending, unlike those of a resample."""
        return bool((np.diff(self._read("member", slice(2**14), "member")) > 0).all())

    @property
    def is_combined(self) -> bool:
        return SEED in self.source.coords and NUMBER in self.source.coords

    @cached_property
    def repeats_members(self) -> bool:
        """It was joined from runs that have members in common."""
        if isinstance(self.source, LightDataset):
            return False
        outputs = {name for metric in self.metrics(None).values() for name in metric.outputs}
        compared = [name for name in self._of_members() if name in outputs or not outputs]
        return repeats_members(self.source, compared)

    def with_lost_gaps(self, metric: Metric) -> list[str]:
        """Return its derived variables that seem to use members which another point lacks."""
        computed = self.counts["members"].values + self.counts["failed"].values
        derived = [name for name in metric.outputs if self._is_derived(name)]
        if not (derived and np.ptp(computed) and self.is_in_order):
            return []
        return [name for name in derived if ends_in_one_value(self.slabs(name))]

    def metrics(self, names: Metrics) -> dict[str, Metric]:
        """Return some metrics by name: by default all whose outputs the dataset has."""
        if isinstance(names, Mapping) and names:
            return {name: self._new_metric(name, metric, names) for name, metric in names.items()}
        stored = {name: read_metric(name, table) for name, table in self.manifest.metrics.items()}
        known = {name: each for name, each in stored.items() if all(map(self._has, each.outputs))}
        listed = [names] if isinstance(names, str | Metric) else list(names or known)
        for name in listed:
            if not isinstance(name, str):
                raise InputError(f"Give a new metric a name, as in {_EXAMPLE}.")
            if name not in known:
                raise InputError(f'{self.name} has no metric "{name}". {suggest(name, known)}')
        return {str(name): known[str(name)] for name in listed}

    def _new_metric(self, name: str, metric: Metric, others: Mapping[str, Metric]) -> Metric:
        if not isinstance(name, str) or not hasattr(metric, "kind") or isinstance(metric, type):
            raise InputError(f"{show(name)} is not a new metric. Give one as in {_EXAMPLE}.")
        beside = (other + ending for other in map(str, others) for ending in ("_mcse", "_members"))
        if name in (*_COUNTS, *self.source.coords, *beside):
            raise InputError(f'A summary has a "{name}" already. Give the metric another name.')
        for output in metric.outputs:
            if not isinstance(output, str) or output not in self._of_members():
                hint = suggest(str(output), self._of_members())
                raise InputError(
                    f"{name}: {self.name} has no output {show(output)} for each member. {hint} "
                    "An array is stored only if keep names it."
                )
        return metric

    def _of_members(self) -> list[str]:
        """Return the outputs that have numbers for each member."""
        variables: Mapping[Any, Any] = self.source.data_vars
        return [
            name
            for name, each in variables.items()
            if name != "status" and "member" in each.dims and self._has(name)
            if isinstance(each, Variable) or each.dtype.kind in "fiub"
        ]

    def sweep_dims(self, *outputs: str) -> tuple[str, ...]:
        used = {dim for output in outputs for dim in self._variables[output].dims}
        return tuple(str(dim) for dim in self.counts["members"].dims if dim in used)

    def dims(self, metric: Metric) -> tuple[str, ...]:
        """Return a metric's dimensions: those of the sweep, and then those of its arrays."""
        swept = self.sweep_dims(*metric.outputs)
        if isinstance(metric, Nonuniformity):
            return swept
        own = (str(dim) for output in metric.outputs for dim in self._variables[output].dims)
        return tuple(dim for dim in dict.fromkeys([*swept, *own]) if dim != "member")

    def slabs(self, source: Metric | str) -> Iterator[Array]:
        """Yield an output, or what a metric reads, as estimators take it: after its dimensions."""
        metric = Mean(source) if isinstance(source, str) else source
        dims = self.dims(metric)
        if isinstance(metric, Nonuniformity):
            for sums in self.sums(metric.output):
                groups = histograms(sums, sums.ndim - len(dims) - 2)
                pieces = min(groups.shape[-1], math.ceil(groups.size / _SLAB_VALUES))
                yield from np.array_split(groups, pieces, axis=-1)
            return
        for part in self._parts(math.prod(self.source.sizes[dim] for dim in dims)):
            if self._finished[part].any() or part.start == 0:
                slabs = [self._members(output, part, dims) for output in metric.outputs]
                yield np.stack(np.broadcast_arrays(*slabs), -2) if slabs[1:] else slabs[0]

    def _members(self, output: str, part: slice, dims: Sequence[str]) -> Array:
        """Read some members, with an axis of length 1 for each dimension that an output lacks."""
        sizes = self._variables[output].sizes
        slab = self._read(output, part, *(dim for dim in dims if dim in sizes), "member")
        shape = [*(sizes.get(dim, 1) for dim in dims), slab.shape[-1]]
        if self._is_derived(output):  # A comparison, for one, turns a NaN into false.
            swept = self.counts["members"].dims
            done = self._read("status", part, *swept, "member") == DONE
            # It may have been computed from any point of a dimension that it lacks.
            done = done.all(axis=tuple(k for k, dim in enumerate(swept) if dim not in sizes))
            lengths = (sizes.get(dim, 1) if dim in swept else 1 for dim in dims)
            return np.where(done.reshape(*lengths, -1), slab.reshape(shape), np.nan)
        absent = np.isnan(slab).reshape(-1, slab.shape[-1])[:, self._due(output)[part]].all(axis=0)
        if self._may_be_padding(output):  # That is absent for every member, and a file is not.
            seen = self._absences.setdefault(output, set())
            seen.update(np.unique(absent).tolist())
            absent = np.array(len(seen) > 1)
        self._refuse_gaps(output, np.asarray(absent))
        return np.where(self._finished[part], slab.reshape(shape), np.nan)

    def _is_derived(self, output: str) -> bool:
        """Tell a variable that a user has computed, and perhaps saved, from a stage's output."""
        variable, tables = self._variables[output], self.manifest.metrics.values()
        is_read = any(output in (each.get("output"), each.get("denominator")) for each in tables)
        if is_read or isinstance(variable, Variable):
            return False
        return not (
            variable.encoding and variable.dtype.kind == "f" and "allow_nan" in variable.attrs
        )

    def _due(self, output: str) -> Array:
        """Tell which members must have a value of an output, at one point at least."""
        return self._all_done if self._may_be_padding(output) else self._any_done

    def _may_be_padding(self, output: str) -> bool:
        """Tell whether an output is an array, or an element selected from one."""
        swept = {*self.manifest.study["sweep"], *self.manifest.set_by_cases}
        dims = {*self._variables[output].dims} - {"member"}
        others = (self._variables[name] for name in self.source.coords if name not in swept)
        return any(dims.issuperset(coord.dims) for coord in others)

    def sums(self, output: str) -> Iterator[Array]:
        """Yield a summed output as (*sweep dims, *own dims, chunk). Unusable chunks are NaN."""
        variable = self._variables[output]
        swept = self.sweep_dims(output)
        own = [str(dim) for dim in variable.dims if dim not in (*swept, "chunk")]
        usable = self.whole_chunks
        due = np.zeros_like(usable)
        if not self.is_combined:
            due = usable & (self._by_chunk(self._due(output))[self._chunks] > 0)
        step = max(1, min(_SLAB_VALUES * len(usable) // variable.size, _SLAB_CHUNKS))
        for start in range(0, len(usable), step):
            part = slice(start, start + step)
            if usable[part].any() or start == 0:
                sums = self._read(output, part, *swept, *own, "chunk")
                absent = np.isnan(sums).reshape(-1, sums.shape[-1]).all(axis=0)
                self._refuse_gaps(output, absent & due[part])
                yield np.where(usable[part], sums, np.nan)

    def _refuse_gaps(self, output: str, gaps: Array) -> None:
        """A missing file reads as NaN, and must not pass for members that were left out."""
        if gaps.any() and not self._variables[output].attrs.get("allow_nan", 1):
            raise lacking_values(self.name, output)

    def _has(self, output: str) -> bool:
        """Masking members with ``where`` spreads a sum over them, and leaves it meaningless."""
        return output in self.source and not {*ENSEMBLE_DIMS} <= {*self._variables[output].dims}

    def _count(self) -> dict[str, Variable]:
        status = self._variables["status"]
        dims = tuple(str(dim) for dim in status.dims if dim != "member")
        counts: Any = 0
        for part in self._parts(status.size // len(self._finished)):
            slab = self._read("status", part, *dims, "member")
            done, failed = slab == DONE, slab == FAILED
            settled = done | failed | (slab == NOT_NEEDED)
            self._finished[part] = settled.reshape(-1, slab.shape[-1]).any(axis=0)
            self._any_done[part] = done.reshape(-1, slab.shape[-1]).any(axis=0)
            self._all_done[part] = done.reshape(-1, slab.shape[-1]).all(axis=0)
            counts = counts + np.sum([done, failed, slab == PENDING], axis=-1)
        return {
            name: Variable(dims, np.asarray(count), {"long_name": meaning, "units": "1"})
            for (name, meaning), count in zip(_COUNTS.items(), counts, strict=True)
        }

    def _parts(self, points: int) -> Iterator[slice]:
        chunk = self.manifest.members_per_chunk
        step = chunk * max(1, min(_SLAB_VALUES // max(points * chunk, 1), _SLAB_CHUNKS))
        return (slice(start, start + step) for start in range(0, len(self._finished), step))

    @cached_property
    def whole_chunks(self) -> Array:
        """Which sums are of finished members, all selected. A cut chunk spoils them all."""
        size, total = self.manifest.members_per_chunk, self.manifest.members
        if self.is_combined:  # Its chunks are of any size, and so serve only all together.
            is_whole = self.is_in_order and self._finished.sum() == total
            return np.full(self.source.sizes["chunk"], is_whole)
        chunks, selected = self._chunks, self._by_chunk(np.ones_like(self._finished))
        full = np.minimum(size, total - size * np.arange(len(selected)))
        touched = np.flatnonzero(selected)
        if (selected[touched] != full[touched]).any() or not np.isin(touched, chunks).all():
            return np.zeros(len(chunks), bool)
        return np.asarray(self._by_chunk(self._finished) == full)[chunks]

    @cached_property
    def _chunks(self) -> Array:
        return self._read("chunk", slice(None), "chunk") - (self.manifest.first_member or 0)

    def _by_chunk(self, flags: Array) -> Array:
        """Count the flagged members in each chunk of the store."""
        size, first = self.manifest.members_per_chunk, self.manifest.first_member or 0
        counts = np.zeros(-(-self.manifest.members // size), np.int64)
        for part in self._parts(1):
            np.add.at(counts, (self._read("member", part, "member") - first) // size, flags[part])
        return counts

    def _read(self, name: str, part: slice, *dims: str) -> Array:
        """Read part of a variable along the last of some dimensions, and put it in their order."""
        with reading(self.name):
            variable = self._variables[name].isel({dims[-1]: part})
            if not isinstance(variable, Variable):
                variable = variable.to_base_variable().compute(scheduler="synchronous")
        return np.transpose(variable.values, [*map(variable.dims.index, dims)])

    def _opened(self) -> xr.Dataset:
        return open_store(self.name, chunks=None, create_default_indexes=False)


def _checked(results: object) -> xr.Dataset:
    import xarray as xr

    if not isinstance(results, xr.Dataset):
        raise InputError(f"Give a store's path or a Dataset, not a {type(results).__name__}.")
    return results


def _with_ensemble_dims(dataset: xr.Dataset) -> xr.Dataset:
    """Give back the dimension that a selection of a single member, or chunk, has dropped."""
    for dim in ENSEMBLE_DIMS:
        if dim in dataset.coords and dim not in dataset.dims:
            own = [
                name
                for name, variable in dataset.data_vars.items()
                if (variable.attrs.get("cell_methods") == SUMMED) == (dim == "chunk")
            ]
            dataset = dataset.drop_vars([dim, *own]).assign(dataset[own].expand_dims(dim))
    return dataset
