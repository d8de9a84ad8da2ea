"""Which figures the page of a sweep has, for any model."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import xarray as xr
from matplotlib.figure import Figure

from mcstudy.model.metrics import Quantile
from mcstudy.report.canvas import COLOURS
from mcstudy.report.drawing import marks, panels
from mcstudy.report.parts import PageSection
from mcstudy.report.sweep import Sweep
from mcstudy.report.sweep_figures import distribution, metric, ranked, sensitivity
from mcstudy.results.statistics import ROUNDING
from mcstudy.results.tables import own_dims

_MOST_FIGURES = 24
_FEW_METRICS = 8
_MOST_SLICES = 4 * panels.MOST_PANELS
Drawing = tuple[str, str, Callable[[], Figure]]


def metrics_section(sweep: Sweep, tuned: str | None) -> PageSection:
    """Draw each metric that varies. Among many, a table shows two values as well as a figure."""
    summary = sweep.summary
    best_over = tuned if sweep.objective and summary[sweep.objective].ndim > 2 else None
    fewest = min(3, summary["members"].size) if len(sweep.metrics) > _FEW_METRICS else 2
    drawings = [
        (title, _sentence(values.attrs["long_name"]), function)
        for name in sweep.metrics
        if _varies(values := summary[name]) and values.size >= fewest
        for title, function in _views(sweep, name, best_over)
    ]
    return _drawn(PageSection("Metrics"), drawings)


def _varies(values: xr.DataArray) -> bool:
    return bool(values.max() - values.min() > ROUNDING * abs(values).max())


def _views(
    sweep: Sweep, name: str, best_over: str | None
) -> Iterator[tuple[str, Callable[[], Figure]]]:
    """Yield a metric's figures. Between them they show every cell of a small grid."""
    values, draw = sweep.summary[name], partial(metric, sweep, name)
    inputs = sweep.inputs(values.dims)
    along = ranked(values)[0]
    points = panels.slices(values, along, _MOST_SLICES) if values.ndim > 2 and not inputs else []
    if name == sweep.objective or not points:
        yield name, partial(draw, best_over=best_over)
        if name == sweep.metrics[0] or not sweep.objective:
            for dim in _unseen(values, best_over, list(inputs.values())):
                other = None if dim == best_over else best_over
                yield f"{name} along {dim}", partial(draw, along=dim, best_over=other)
    pages = -(-len(points) // panels.MOST_PANELS)
    for page in range(pages):
        title = name + " at every point" * (name == sweep.objective)
        part = points[page * len(points) // pages : (page + 1) * len(points) // pages]
        grid = partial(panels.grid, marks.ranges(sweep.summary, name), along, part)
        yield title + f", {page + 1} of {pages}" * (pages > 1), grid


def _unseen(values: xr.DataArray, best_over: str | None, sampled: Sequence[str]) -> list[str]:
    """Return the dimensions that a metric's first figure does not show."""
    if best_over and best_over in values.dims:
        return [best_over, *_unseen(values.isel({best_over: 0}), None, sampled)]
    if not sampled:
        return ranked(values)[2:]
    others = ranked(values, sampled[0])[1:]
    coloured = next((dim for dim in others if values.sizes[dim] <= len(COLOURS)), None)
    return [dim for dim in others if dim != coloured]


def members_section(sweep: Sweep) -> PageSection:
    """Draw the tail behind each quantile and, at a single point, each output's histogram."""
    histograms: dict[str, str] = {}
    summary, drawings = sweep.summary, []
    for name, definition in sweep.samples.metrics(sweep.metrics).items():
        if isinstance(definition, Quantile):
            caption = f"The dot marks the {definition.q:.15g} quantile of {definition.output}."
            drawings.append((f"The tail of {name}", caption, partial(distribution, sweep, name)))
        elif not (sweep.dims or own_dims(summary, name)) and f"{name}_members" in summary:
            histograms |= {definition.output: name} if summary[f"{name}_mcse"] > 0 else {}
    for output, name in histograms.items():
        meaning = _sentence(sweep.dataset[output].attrs["long_name"])
        drawings.append((output, meaning, partial(distribution, sweep, name)))
    return _drawn(PageSection("Members"), drawings)


def sensitivity_section(sweep: Sweep, names: Sequence[str]) -> PageSection:
    text = (
        "An input's first-order Sobol index is the share of a metric's variance over the sampled "
        "cases that it explains alone. Its total index adds what it explains together with others."
    )
    meanings = {name: _sentence(sweep.summary[name].attrs["long_name"]) for name in names}
    drawings = [(f"What decides {n}", meanings[n], partial(sensitivity, sweep, n)) for n in names]
    return _drawn(PageSection("Sensitivity", text), drawings)


def _drawn(section: PageSection, drawings: Sequence[Drawing]) -> PageSection:
    for drawing in drawings[:_MOST_FIGURES]:
        section.draw(*drawing)
    if rest := [title for title, *_ in drawings[_MOST_FIGURES:]]:
        section.lacking.append(f"{', '.join(rest)}: mcstudy.figures draws these on request.")
    return section


def _sentence(text: str) -> str:
    return f"{text[:1].upper()}{text[1:].rstrip('.')}."
