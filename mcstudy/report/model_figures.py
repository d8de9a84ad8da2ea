"""The sections that a model brings to its report."""

import inspect
import sys
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mcstudy.common.errors import InputError
from mcstudy.common.warnings import warn
from mcstudy.model.code.loading import ModelCode
from mcstudy.model.model import Chapter, Drawing
from mcstudy.report.canvas import NotDrawn
from mcstudy.report.parts import PageSection
from mcstudy.report.sweep import Sweep
from mcstudy.report.trials import Trials


def model_sections(
    code: ModelCode | None, sweep: Sweep, trials: Trials | None = None
) -> list[PageSection]:
    """Draw a model's figures in their order. Those without a section share one."""
    if code is None:
        return []
    sections, loose = [], PageSection("Figures of the model")
    sweep.code = code
    with code.active():
        for entry in code.wiring.model.figures:
            if isinstance(entry, Chapter):
                sections += entry.sections(sweep, trials)
            elif callable(entry):
                sections += [] if loose else [loose]
                _draw(loose, [entry], sweep, trials)
            else:
                sections.append(PageSection(entry[0]))
                _draw(sections[-1], entry[1], sweep, trials)
    return sections


def best_along(code: ModelCode | None) -> list[str]:
    """Return the parameters at whose best value a model would have its sweeps shown."""
    entries = code.wiring.model.figures if code else ()
    return [each.best_along for each in entries if isinstance(each, Chapter) and each.best_along]


def _draw(
    section: PageSection, functions: Sequence[Drawing], sweep: Sweep, trials: Trials | None
) -> None:
    """A function's name gives the title, and its docstring the caption."""
    section.text = "The winner, on the holdout." * (trials is not None)
    for function in functions:
        named = getattr(function, "func", function)
        name = getattr(named, "__name__", "").strip("_").replace("<lambda>", "").replace("_", " ")
        title = name[:1].upper() + name[1:] or f"Figure {len(section.images) + 1}"
        caption = (inspect.getdoc(named) or "").partition("\n\n")[0]
        section.draw(title, caption, partial(_figure_of, function, title, sweep))


def _figure_of(function: Drawing, title: str, sweep: Sweep) -> Figure:
    """Run a user's function. What goes wrong in it costs only its own figure."""
    results, before = sweep.as_given(), _open_figures()
    try:
        drawn = function(results)
        if (figure := _figure_in(drawn)) is None:
            raise TypeError(f"it must return a matplotlib figure, not {type(drawn).__name__}")
        figure.draw_without_rendering()
    except Exception as error:
        reason = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        warn(f'The figure "{title}" is not drawn. {reason}', stacklevel=2)
        raise NotDrawn(reason) from error
    finally:  # Or the next function would draw on them.
        for number in _open_figures() - before:
            sys.modules["matplotlib.pyplot"].close(number)
    return figure


def _open_figures() -> set[int]:
    pyplot = sys.modules.get("matplotlib.pyplot")
    return set(pyplot.get_fignums()) if pyplot else set()


def _figure_in(drawn: Any) -> Figure | None:
    """Plotting functions also return axes, grids, lines, and lists or arrays of them."""
    if isinstance(drawn, list | tuple) or getattr(drawn, "dtype", None) == np.dtype(object):
        parts = drawn.flat if isinstance(drawn, np.ndarray) else drawn
        return next(filter(None, map(_figure_in, parts)), None)
    figure = getattr(drawn, "figure", None) or getattr(drawn, "fig", None)
    return figure if isinstance(figure, Figure) else None
