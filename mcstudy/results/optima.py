"""Reading a metric's curve between its grid points: its optimum, and where it crosses a level."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from mcstudy.common.errors import InputError, suggest
from mcstudy.model.metrics import Metric
from mcstudy.model.parameters import show
from mcstudy.results.estimators.curves import Curve, Flaw, Found, crossed, is_logarithmic, least
from mcstudy.results.estimators.smooth import MetricFit
from mcstudy.results.samples import Samples
from mcstudy.results.statistics import Array, Estimate
from mcstudy.results.summary import fit_watched, issue_warnings
from mcstudy.results.tables import label, with_error
from mcstudy.results.variables import meaning_of, table_of, units_of, with_mcse
from mcstudy.store.files import Location
from mcstudy.store.labelled import LightDataset, Variable

if TYPE_CHECKING:
    import xarray as xr

_MOST_COVARIANCES = 2**24
_MOST_UNASKED_CURVES, _MOST_UNASKED_POINTS = 500, 200
_OF_BOTH = {
    Flaw.NOISY: "{it} is lost in the noise{where}, and has no error. Use more members.",
    Flaw.COARSE: "{it} may be off by more than its error{where}, since the grid is too coarse. "
    "Add values of {along} near it.",
}
_OF_OPTIMUM = _OF_BOTH | {
    Flaw.ABSENT: "{name} has no optimum{where}, since it has no values or does not vary.",
    Flaw.EDGE: "{it} may lie at or beyond an end of the range{where}. Sweep a wider one.",
    Flaw.SEVERAL: "{it} has a rival elsewhere that is as good within the errors{where}. "
    "Use more members, or select a part of the range.",
}
_OF_CROSSING = _OF_BOTH | {
    Flaw.ABSENT: "{it} does not lie within the range of {along}{where}. Sweep a wider one.",
    Flaw.EDGE: _OF_OPTIMUM[Flaw.EDGE],
    Flaw.SEVERAL: "{it} is only the first of several{where}. Select a part of the range.",
}
_BRIEFLY = {
    Flaw.EDGE: "may lie beyond the range",
    Flaw.COARSE: "the grid is too coarse for an error",
    Flaw.SEVERAL: "another place is as good",
}


def optimum(
    results: xr.Dataset | Location,
    metric: str | Mapping[str, Metric],
    *,
    along: str,
    maximize: bool = False,
) -> xr.Dataset:
    """Return where a metric is least, between the grid's points, and its value there.

    The result has the variables ``ALONG`` and ``METRIC``, each with its ``_mcse``, over the
    metric's other dimensions. The errors allow for the noise that the points share. It warns if the
    optimum may lie beyond the range, has a rival or is lost in noise, or if the grid is too coarse.

    Args:
        results: A store, or a dataset opened from one, or a selection of that.
        metric: A metric's name, or one new metric as `summarize` takes them.
        along: A numeric parameter that is swept, or a dimension of the metric's array.
        maximize: Find where it is greatest.
    """
    curves = Curves(Samples(results), metric, along, fewest=3)
    found = curves.search(partial(least, sign=-1 if maximize else 1))
    extreme = "greatest" if maximize else "least"
    variables = curves.places(found, f"{along} of the {extreme} {curves.name}")
    variables |= curves.values(found, extreme)
    table = curves.table(variables, found, _OF_OPTIMUM, f"The optimum of {curves.name}")
    return issue_warnings(table.to_xarray())


def crossing(
    results: xr.Dataset | Location, metric: str | Mapping[str, Metric], level: float, *, along: str
) -> xr.Dataset:
    """Return where a metric crosses a level, between the grid's points, in either direction.

    The result has the variables ``ALONG`` and ``ALONG_mcse``, over the metric's other dimensions.
    They are NaN where it does not cross. It warns of that, and as `optimum` does.

    Args:
        results: A store, or a dataset opened from one, or a selection of that.
        metric: A metric's name, or one new metric as `summarize` takes them.
        level: The value to cross, in the metric's units.
        along: A numeric parameter that is swept, or a dimension of the metric's array.
    """
    if not isinstance(level, Real) or not math.isfinite(level):
        raise InputError(f"The level must be one finite number, not {show(level)}.")
    curves = Curves(Samples(results), metric, along, fewest=2)
    found = curves.search(partial(crossed, level=float(level)))
    event = f"{curves.name} crosses {float(level):.6g}"
    variables = curves.places(found, f"{along} at which {event}")
    table = curves.table(variables, found, _OF_CROSSING, f"The place where {event}")
    return issue_warnings(table.to_xarray())


def optimum_texts(samples: Samples, name: str, along: str) -> Variable | None:
    """Write each minimum for a table, with any flaw in brief. A vast sweep has none, unasked."""
    sizes = {dim: samples.source.sizes[dim] for dim in samples.dims(samples.metrics([name])[name])}
    points = sizes.pop(along)
    if not 3 <= points <= _MOST_UNASKED_POINTS or math.prod(sizes.values()) > _MOST_UNASKED_CURVES:
        return None
    curves = Curves(samples, name, along, fewest=3)
    texts = [_text(each) for each in curves.search(least)]
    return Variable(curves.dims, np.reshape(texts, curves.shape)) if set(texts) != {"-"} else None


def _text(found: Found) -> str:
    if math.isnan(found.place_mcse):
        return "-"
    if found.flaw is None:
        return with_error(found.place, found.place_mcse)
    return f"about {label(float(found.place), 3)} ({_BRIEFLY[found.flaw]})"


class Curves:
    """A metric along one of its dimensions, for each combination of its other ``dims``."""

    def __init__(
        self, samples: Samples, metric: str | Mapping[str, Metric], along: str, *, fewest: int
    ) -> None:
        if not isinstance(metric, str) and not (isinstance(metric, Mapping) and len(metric) == 1):
            raise InputError('Give one metric: its name, or a new one as {"NAME": Mean("OUTPUT")}.')
        ((self.name, self._metric),) = samples.metrics(metric).items()
        self._samples, self._along = samples, along
        dims = samples.dims(self._metric)
        self._grid = _grid(samples, self.name, dims, along, fewest)
        self._axis = dims.index(along)
        self.dims = tuple(dim for dim in dims if dim != along)
        self.shape = [samples.source.sizes[dim] for dim in self.dims]
        if math.prod(self.shape) * len(self._grid) ** 2 > _MOST_COVARIANCES:
            raise InputError(
                f"{self.name} has too many points along {along} to relate each to every other. "
                "Select a part of the range, or fewer values of the other dimensions."
            )
        self._fitted, self._warnings = fit_watched(samples, self.name, self._metric)

    def search(self, find: Callable[[Curve], Found]) -> list[Found]:
        """Find a place on each curve. A grid that is even in the logarithm is taken in that."""
        is_log, order = is_logarithmic(self._grid), np.argsort(self._grid)
        x = np.log(self._grid) if is_log else self._grid
        found = []
        for y, covariance in zip(*_with_covariance(self._fitted, self._axis), strict=True):
            each = find(Curve(x, y, covariance).part(order[np.isfinite(y[order])]))
            if is_log:
                place = math.exp(each.place)
                place = self._grid[x == each.place].item() if each.place in x else place
                each = each._replace(place=place, place_mcse=place * each.place_mcse)
            found.append(each)
        return found

    def places(self, found: list[Found], meaning: str) -> dict[str, Variable]:
        units = self._samples.source[self._along].attrs.get("units", "1")
        pairs = [(each.place, each.place_mcse) for each in found]
        return with_mcse(self._along, self._shaped(pairs), self.dims, meaning, units)

    def values(self, found: list[Found], adjective: str) -> dict[str, Variable]:
        meaning = f"{adjective} {meaning_of(self._samples, self._metric)}"
        units = units_of(self._samples, self._metric)
        pairs = [(each.value, each.value_mcse) for each in found]
        return with_mcse(self.name, self._shaped(pairs), self.dims, meaning, units)

    def table(
        self, variables: dict[str, Variable], found: list[Found], texts: Mapping[Flaw, str], it: str
    ) -> LightDataset:
        """Label the variables, and give them the metric's warnings and those of the search."""
        warnings = [*self._warnings.get("doubt", "").splitlines(), *self._gaps()]
        for flaw, text in texts.items():
            if flawed := [k for k, each in enumerate(found) if each.flaw == flaw]:
                where = self._where(flawed, len(found))
                warnings.append(text.format(it=it, name=self.name, along=self._along, where=where))
        variables[self._along].attrs |= {"doubt": "\n".join(warnings)} if warnings else {}
        return table_of(self._samples, variables, [self._along])

    def _gaps(self) -> Iterator[str]:
        if (failed := self._samples.counts["failed"].values).any():
            count = self._fitted.estimate.units
            if (count.max(self._axis) > count.min(self._axis)).any():
                yield (
                    f"Members failed at {int((failed > 0).sum()):,} of {failed.size:,} points. "
                    f"That bends the curve of {self.name}, if failing goes with its value."
                )

    def _where(self, flawed: list[int], curves: int) -> str:
        if curves == 1:
            return ""
        places = zip(self.dims, np.unravel_index(flawed[0], self.shape), strict=True)
        source = self._samples.source
        first = ", ".join(f"{dim} = {label(source[dim].values.tolist()[k])}" for dim, k in places)
        return f" at {first}" + f" and {len(flawed) - 1:,} more" * (len(flawed) > 1)

    def _shaped(self, pairs: list[tuple[float, float]]) -> Estimate:
        value, mcse = (np.reshape(each, self.shape) for each in zip(*pairs, strict=True))
        return Estimate(value, mcse, np.array(0))


def _grid(samples: Samples, name: str, dims: tuple[str, ...], along: str, fewest: int) -> Array:
    """Return the values along which to search, if there is anything between them."""
    manifest = samples.manifest
    if not isinstance(along, str) or along not in dims:
        if isinstance(along, str) and along in manifest.set_by_cases:
            raise InputError(f'"{along}" is set by cases. Sweep it by itself to search along it.')
        hint = suggest(str(along), dims)
        raise InputError(
            f"{name} does not vary along {show(along)} in these results. {hint}".strip()
        )
    grid = np.asarray(samples.source[along].values)
    if along in manifest.cases or grid.dtype.kind not in "fiu":
        raise InputError(
            f"There is nothing between the values of {along}. Compare them with `difference`."
        )
    if not fewest <= len(grid) == len(set(grid.tolist())):
        raise InputError(f"This needs at least {fewest} values of {along}, each once.")
    return grid.astype(float)


def _with_covariance(fitted: MetricFit, axis: int) -> tuple[Array, Array]:
    """Return the estimates as (curve, point), and their covariance as (curve, point, point)."""

    def arranged(array: Array) -> Array:
        moved = np.moveaxis(array, axis, -2)
        return moved.reshape(-1, *moved.shape[-2:])

    covariance: Any = 0.0
    for slab in fitted.slabs():
        parts = arranged(np.nan_to_num(fitted.error_parts(slab)))
        covariance = covariance + parts @ parts.mT
    value, mcse = (arranged(each[..., None])[..., 0] for each in fitted.estimate[:2])
    # No member bears on a proportion of 0 or 1, which is uncertain all the same.
    points = np.arange(value.shape[1])
    covariance[:, points, points] = np.maximum(covariance[:, points, points], mcse**2)
    return value, covariance
