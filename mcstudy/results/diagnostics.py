"""Looking at a metric's members for signs that its estimate, or its error, is wrong."""

from collections.abc import Iterable, Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mcstudy.engine.batch import Array
from mcstudy.model.metrics import Metric, Proportion, Quantile, Ratio
from mcstudy.results.estimators.moments import Estimate
from mcstudy.results.estimators.quantiles import FEWEST_BEYOND, members_needed
from mcstudy.results.estimators.smooth import CLEAR_OF_ZERO
from mcstudy.results.statistics import ROUNDING

MEMBERS = 4096
"""How many of the first members are searched for copies."""

_POINTS = 3
_RUNS = (6, 12, 32, 64)
_MULTIPLIER = 6364136223846793005
_FALSE_ALARMS = 1e-9


class Diagnostics:
    """Watches the slabs of one output, of shape (..., member), as they pass."""

    def __init__(self, metric: Metric) -> None:
        self._metric = metric
        self._rows: list[Array] = []
        self._odd: float | None = None

    @property
    def has_begun(self) -> bool:
        return bool(self._rows)

    @property
    def members_differ(self) -> bool:
        rows = np.concatenate(self._rows, axis=1)
        return bool((np.fmax.reduce(rows, axis=1) > np.fmin.reduce(rows, axis=1)).any())

    def watch(self, slabs: Iterable[Array]) -> Iterator[Array]:
        for slab in slabs:
            if sum(rows.shape[1] for rows in self._rows) < MEMBERS:
                points = slab.reshape(-1, slab.shape[-1])
                chosen = np.unique(np.linspace(0, len(points) - 1, _POINTS).astype(int))
                self._rows.append(points[chosen, :MEMBERS])
            if isinstance(self._metric, Proportion) and self._odd is None:
                odd = slab[(slab != 0) & (slab != 1) & ~np.isnan(slab)]
                self._odd = float(odd[0]) if odd.size else None
            yield slab

    def warnings(self, name: str, in_order: bool) -> Iterator[str]:
        """Yield what is wrong with the metric. Copies show only among members that are in order."""
        output = '" or "'.join(self._metric.outputs)
        if self._odd is not None:
            yield (
                f'{name} is a Proportion, but "{output}" has values other than 0 and 1, such as '
                f'{self._odd:.3g}, and each counts as 1. For their average, use Mean("{output}").'
            )
        if in_order and any(map(has_copies, np.concatenate(self._rows, axis=1)[:, :MEMBERS])):
            yield (
                f'Runs of members are copies of each other in "{output}", so its errors are too '
                "small. Its stage, or an earlier one, may have a generator of its own: use rng."
            )


def too_few(name: str, metric: Metric, found: Estimate, swept: int) -> Iterator[str]:
    """Yield why an estimate needs more members before its error holds, if it does.

    Its first ``swept`` axes are the sweep's, and the others an array's. Some elements of that may
    well have no value, such as a ratio at the start of a path.
    """
    is_void = np.isnan(found.value)
    elements = tuple(range(swept, is_void.ndim))
    unreliable = found.unreliable & (~is_void | is_void.all(axis=elements, keepdims=True))
    if not unreliable.any():
        return
    where = at_some(unreliable)
    if isinstance(metric, Quantile):
        yield (
            f"{name} has too few members beyond it{where}, so it may be biased, and its error too "
            f"small. It needs {members_needed(metric.q):,} members for {FEWEST_BEYOND} to lie "
            f"there, and has {found.units[unreliable].min():,}."
        )
    elif isinstance(metric, Ratio):
        yield near_zero(name, f'the mean of its denominator, "{metric.denominator}",', where)
    else:
        yield (
            f'{name} rests on a few members that lie far out in "{metric.output}"{where}, so it '
            "and its error may be far off. Use more members, or a Quantile if the tails are heavy."
        )


def zero_error(name: str, metric: Metric, found: Estimate) -> Iterator[str]:
    """Yield that a proportion's paired error is zero only for want of a member that differs."""
    is_exact = found.mcse <= ROUNDING
    if isinstance(metric, Proportion) and is_exact.any():
        count = found.units[is_exact].min()
        yield (
            f"The difference in {name} is the same for all {count:,} members{at_some(is_exact)}, "
            f"so its error of 0 says nothing. Up to {100 * (1 - 0.05 ** (1 / count)):.2g}% of "
            "further members may differ (95% limit)."
        )


def near_zero(name: str, denominator: str, where: str) -> str:
    return (
        f"{name} may be far off{where}, whatever its error says: {denominator} is within "
        f"{CLEAR_OF_ZERO} standard errors of zero. Use more members, or take a difference."
    )


def at_some(flags: Array) -> str:
    """Say at how many points something is so, unless there is only one."""
    return f" at {np.sum(flags):,} of {np.size(flags):,} points" * (np.size(flags) > 1)


def has_copies(values: Array) -> bool:
    """Tell whether some run of values comes twice that chance would hardly ever give twice.

    Single values may repeat, since outputs can be counts, or be clipped. A run is as unlikely as
    the product of its values' frequencies, not counting a value that equals the one before.
    """
    values = values[~np.isnan(values)]
    _, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
    if len(counts) in (1, len(values)) or not len(values):
        return False
    surprisals = np.log(len(values) / counts[codes]) * (np.diff(codes, prepend=-1) != 0)
    enough = np.log(len(values) ** 2 / _FALSE_ALARMS)
    for length in _RUNS:
        if len(values) > length:
            weights = np.cumprod(np.full(length, _MULTIPLIER))  # A hash, which wraps around.
            runs = sliding_window_view(codes, length) @ weights
            rare = runs[sliding_window_view(surprisals, length).sum(axis=1) > enough]
            if len(np.unique(rare)) < len(rare):
                return True
    return False
