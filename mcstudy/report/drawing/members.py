"""How the members' values are distributed: a histogram, or the tail in which a quantile lies."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from mcstudy.model.metrics import Nonuniformity, Quantile
from mcstudy.report import canvas
from mcstudy.report.canvas import BAND_ERRORS, COLOURS, NotDrawn, plain, with_units
from mcstudy.report.drawing import marks
from mcstudy.report.sweep import Point, Results, Sweep, at, typical
from mcstudy.results.estimators.ranks import order_statistics

_BINS = 40
_TAIL_POINTS = 120
_TAIL, _BULK = 0.2, 0.9


def distribution(results: Results, name: str | None = None) -> Figure:
    """Draw the histogram of the members' values behind a metric, or behind a ratio's numerator.

    For a quantile it draws the share of members beyond each value, with the quantile marked, and
    a curve for each value of one swept parameter that has up to eight.

    Args:
        results: A store, or a dataset opened from one, or a selection of that. Of a sweep, the
            figure shows the point where the model's objective is least, or else one in mid-range.
        name: The metric. By default the model's objective, or else its first.
    """
    sweep = Sweep.of(results)
    name = sweep.metric(name)
    metric, values = sweep.samples.metrics([name])[name], sweep.summary[name]
    if isinstance(metric, Nonuniformity):
        raise NotDrawn(f"{name} belongs to the ensemble, and has no value for one member.")
    best = sweep.best()
    point = {str(dim): best[dim] if dim in best else typical(values[dim]) for dim in values.dims}
    if not isinstance(metric, Quantile):
        return _histogram(sweep, metric.output, point)
    if few := [dim for dim in point if values.sizes[dim] <= len(COLOURS)]:
        del point[max(few, key=lambda dim: float((values.max(dim) - values.min(dim)).max()))]
    return _tail(sweep, name, metric, point)


def _histogram(sweep: Sweep, output: str, point: Point) -> Figure:
    samples = Sweep(at(sweep.dataset, point)).samples

    def slabs() -> Iterator[np.ndarray]:
        finite = (slab[np.isfinite(slab)] for slab in samples.slabs(output))
        return (slab.astype(float) for slab in finite if slab.size)

    found = [(slab.size, slab.min(), slab.max()) for slab in slabs()]
    members, ends = sum(size for size, *_ in found), [ends for _, *ends in found]
    if not ends or np.ptp(ends) <= 1e-12 * np.abs(ends).max():
        raise NotDrawn(f"The members do not differ in {output}.")
    edges = np.histogram_bin_edges(ends, int(np.clip(members**0.5, 5, _BINS)))
    counts = sum(np.histogram(slab, edges)[0] for slab in slabs())
    figure = canvas.new_figure(2.8, canvas.point_text(point))
    axes = canvas.add_axes(figure, ylabel="members")
    axes.stairs(counts, edges, fill=True, color=COLOURS[0])
    axes.locator_params(axis="x", nbins=6)
    axes.locator_params(axis="y", integer=True)
    axes.set_xlabel(plain(with_units(sweep.dataset[output]), 60))
    return figure


def _tail(sweep: Sweep, name: str, metric: Quantile, point: Point) -> Figure:
    samples, is_upper = Sweep(at(sweep.dataset, point)).samples, metric.q >= 0.5
    value, mcse = (at(sweep.summary[each], point) for each in (name, f"{name}_mcse"))
    if value.isnull().all():
        raise NotDrawn(f"{name} has no value at {canvas.point_text(point)}.")

    def beyond(count: np.ndarray) -> np.ndarray:
        """Count the members out to each drawn one: closely in the tail, and evenly in the bulk."""
        steps, most = np.linspace(0, 1, _TAIL_POINTS // 2), np.maximum(count, 1)[..., None]
        return (
            np.sort(np.concatenate([most**steps, 1 + (most - 1) * steps], -1)).round().astype(int)
        )

    def ranks(count: np.ndarray) -> np.ndarray:
        return np.maximum(count, 1)[..., None] - beyond(count) if is_upper else beyond(count) - 1

    count, levels = order_statistics(lambda: samples.slabs(metric), ranks)
    shares = beyond(count) / np.maximum(count, 1)[..., None]
    figure = canvas.new_figure(3.4, canvas.point_text(point))
    axes = canvas.add_axes(figure, xlabel=plain(with_units(sweep.dataset[metric.output]), 60))
    axes.set_ylabel(f"share of members at or {'above' if is_upper else 'below'}")
    canvas.log_axis(axes, "y")
    # The bulk may reach down to zero by decades. Only a tail that spans one needs that scale.
    rows = zip(np.atleast_2d(levels), np.atleast_2d(shares), strict=True)
    if not (levels[shares <= _BULK] <= 0).any() and any(
        canvas.has_wide_range(row[part <= _TAIL]) for row, part in rows
    ):
        canvas.log_axis(axes, "x")
        levels = np.where(shares <= _BULK, levels, np.nan)
    share = 1 - metric.q if is_upper else metric.q
    axes.axhline(share, color=canvas.FAINT, linewidth=0.8, linestyle="--")
    colours = canvas.series_colours(value[value.dims[0]]) if value.ndim else COLOURS
    curves = zip(*np.atleast_2d(levels, shares), *np.atleast_1d(value, mcse), colours, strict=False)
    lines = []
    for x, y, middle, error, colour in curves:
        lines += axes.plot(x, y, color=colour, linewidth=1.4)
        axes.errorbar(
            middle, share, xerr=BAND_ERRORS * error, fmt="o", color=colour, ms=4.5, capsize=3
        )
    for dim in value.dims:
        marks.series_legend(figure, lines, value[dim])
    return figure
