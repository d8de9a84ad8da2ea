"""A sweep's results as figures need them: the summary, and the points worth showing."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from mcstudy.common.errors import InputError, suggest
from mcstudy.model.code.loading import ModelCode
from mcstudy.report.canvas import NotDrawn, is_numeric
from mcstudy.results.samples import Samples
from mcstudy.results.sensitivity import indices_of
from mcstudy.results.summary import summary_of
from mcstudy.results.tables import metric_names, own_dims
from mcstudy.store.files import Location
from mcstudy.store.reading import open_store

Point = dict[str, Any]


class Sweep:
    """A store or a selection of one. A report makes one, so that it is summarised once.

    Attributes:
        store: Where the results lie, unless they came as a dataset.
        dims: The parameters, and the dimensions of cases, that take more than one value.
        code: Its model, if the report may run that.
    """

    def __init__(self, results: xr.Dataset | Location) -> None:
        self.store = None if isinstance(results, xr.Dataset) else results
        self.code: ModelCode | None = None
        self._results = results
        self.samples = Samples(results)
        self.manifest = self.samples.manifest
        self._set_by_cases = self.manifest.set_by_cases
        sizes = self.samples.counts["members"].sizes
        self.dims = [str(dim) for dim, size in sizes.items() if size > 1]
        dataset = self.samples.dataset.isel({dim: 0 for dim in sizes if dim not in self.dims})
        swept = [*self.manifest.study["sweep"], *self._set_by_cases]
        self.dataset = dataset.assign_coords(
            {name: dataset[name].variable.compute() for name in swept if name in dataset}
        )

    @classmethod
    def of(cls, results: "Results") -> "Sweep":
        return results if isinstance(results, Sweep) else cls(results)

    def as_given(self) -> xr.Dataset:
        """Return the results as a user would open them, in a dataset that is theirs to change."""
        results = self._results
        dataset = results.copy() if isinstance(results, xr.Dataset) else open_store(results)
        # xarray cannot plot along Zarr's type of text.
        texts = (name for name, coord in dataset.coords.items() if coord.dtype.kind in "OT")
        return dataset.assign_coords(
            {n: dataset[n].copy(data=np.array(dataset[n].values.tolist())) for n in texts}
        )

    @cached_property
    def summary(self) -> xr.Dataset:
        return summary_of(Samples(self.dataset))

    @cached_property
    def indices(self) -> xr.Dataset:
        """The metrics' Sobol indices."""
        return indices_of(Samples(self.dataset))

    def inputs(self, dims: Iterable[Any]) -> dict[str, str]:
        """Return the sampled inputs along some dimensions, each with its own."""
        cases, dims = self.manifest.cases, list(dims)
        found = ((name, dim) for name, dim in self._set_by_cases.items() if name in self.dataset)
        return {name: dim for name, dim in found if dim in dims and cases[dim].sample}

    @property
    def metrics(self) -> list[str]:
        """The metrics' names, with the model's objective first."""
        return sorted(metric_names(self.summary), key=lambda name: name != self.manifest.objective)

    @property
    def objective(self) -> str | None:
        """The metric that the model wants small, if it is one number and has a value anywhere."""
        name = self.manifest.objective
        is_number = name in self.metrics and not own_dims(self.summary, name)
        return name if is_number and self.summary[name].notnull().any() else None

    def metric(self, name: str | None) -> str:
        """Return the name of a metric that has values: by default the first."""
        name = self.metrics[0] if name is None else name
        if name not in self.metrics:
            hint = suggest(name, self.metrics)
            raise InputError(f'{self.samples.name} has no metric "{name}". {hint}')
        if not np.isfinite(self.summary[name]).any():
            raise NotDrawn(f"No finished member has a value of {name}.")
        return name

    def swept(self, name: str) -> str:
        if name not in self.dims:
            raise InputError(f'"{name}" is not swept in these results. {suggest(name, self.dims)}')
        return name

    def numeric(self, dims: Iterable[Any]) -> list[str]:
        """Return those that are numeric parameters. Sampled cases merely have numbers."""
        return [d for d in dims if is_numeric(self.summary[d]) and d not in self.manifest.cases]

    def best(self, fixed: Mapping[str, Any] | None = None, by: str | None = None) -> Point:
        """Complete a point where a metric is least: by default the objective.

        What the metric leaves open stands at its middle value if a number, or else at its first.
        """
        point = {dim: typical(self.summary[dim]) for dim in self.dims} | dict(fixed or {})
        if name := by or self.objective:
            values = at(self.summary[name], fixed or {})
            if values.ndim and values.notnull().any():
                place = np.unravel_index(np.nanargmin(values.values), values.shape)
                least = values[place]
                point |= {str(dim): least[dim].item() for dim in values.dims}
        return point

    def at_best(self, dim: str) -> xr.Dataset:
        """Return the summary where, for each value of the others, a parameter is at its best."""
        if self.objective is None or dim not in self.summary[self.objective].dims:
            raise InputError(f"There is no best {dim}: the model has no objective that it affects.")
        return self.summary.isel({dim: self.summary[self.objective].fillna(np.inf).argmin(dim)})

    def parameters(self, point: Mapping[str, Any]) -> Point:
        """Return the value of every parameter at a point."""
        swept, cases = self.manifest.study["sweep"], self.manifest.cases
        if lost := [n for n in (*swept, *self._set_by_cases) if n not in self.dataset.coords]:
            raise InputError(f"The dataset has lost its {lost[0]}. Select without drop=True.")
        chosen = {name: self.dataset[name].item() for name in swept if name not in self.dims}
        chosen |= point
        for name, dim in self._set_by_cases.items():
            if dim in chosen:
                stored = at(self.dataset[name], chosen).item()
                chosen.setdefault(name, cases[dim].values(name, [chosen[dim]], [stored])[0])
        return self.manifest.parameters | {n: v for n, v in chosen.items() if n not in cases}


Results = xr.Dataset | Location | Sweep


def at(data: Any, point: Mapping[str, Any]) -> Any:
    """Select a point, along those of its dimensions that the data has."""
    places = {n: data[n].values.tolist().index(v) for n, v in point.items() if n in data.dims}
    return data.isel(places)


def typical(coordinate: xr.DataArray) -> Any:
    """Return the middle one of some numbers, or the first of other labels."""
    values = coordinate.values.tolist()
    return sorted(values)[len(values) // 2] if is_numeric(coordinate) else values[0]
