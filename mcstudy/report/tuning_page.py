"""The page of a tuning run, for any model."""

from functools import partial
from typing import Any

import numpy as np

from mcstudy.model.code.loading import ModelCode
from mcstudy.report.canvas import BAND_ERRORS, point_text, with_units
from mcstudy.report.model_figures import model_sections
from mcstudy.report.parts import (
    MOST_ROWS,
    Page,
    PageSection,
    Table,
    counted,
    points_table,
    provenance,
    value_text,
)
from mcstudy.report.sweep import Sweep
from mcstudy.report.trials import Trials
from mcstudy.report.tuning_figures import tuning_history, tuning_slice
from mcstudy.report.tuning_results import tuning_feasible, tuning_front, tuning_optima
from mcstudy.results.tables import label, metric_names, with_error
from mcstudy.store.arrays import DONE
from mcstudy.study.sweep import SCALES
from mcstudy.tuning.folder import HOLDOUT
from mcstudy.tuning.printing import goal_text, parameter_text, winner_cells

_OPEN_ROWS = 20


def tuning_page(trials: Trials, code: ModelCode | None) -> Page:
    manifest, count = trials.manifest, trials.table.sizes["trial"]
    lead = (
        f"Model “{manifest.model}”, tuned for the "
        f"{goal_text(trials.objectives, trials.subject_to, trials.over)}, in "
        f"{counted(count, 'trial')} of {counted(int(trials.winner['members']), 'member')}"
        f"{' at each point of the sweep' * bool(trials.point)}."
    )
    sections = [
        _optima(trials),
        _front(trials),
        _winner(trials),
        _feasible(trials),
        _search(trials),
    ]
    if code is not None and code.wiring.model.figures:
        sections += model_sections(code, Sweep(trials.folder / HOLDOUT), trials)
    title = manifest.title or f"Tuning {manifest.model}"
    return Page(title, lead, trials.notes, [*filter(None, sections), provenance(manifest, "trial")])


def _optima(trials: Trials) -> PageSection:
    section = PageSection("An optimum for each point")
    if trials.optima is not None:
        section.text = (
            "Each point has its own search, on the same members. Metrics are of the holdout."
        )
        section.tables.append(_winners_table("Optima", trials, trials.best["optima"]))
        for name in (*trials.space, *_goals(trials)):
            what = f"The best {name}" if name in trials.space else f"{name} at each optimum"
            caption = f"Bars reach {BAND_ERRORS} standard errors."
            section.draw(what, caption, partial(tuning_optima, trials, name))
    return section


def _front(trials: Trials) -> PageSection:
    section = PageSection("The Pareto front")
    if trials.front is not None:
        searches = trials.best.get("optima", [trials.best])
        solutions = [search | each for search in searches for each in search["front"]]
        section.text = "No trial beats one of these in every objective. Metrics are of the holdout."
        section.tables.append(_winners_table("Solutions", trials, solutions))
        caption = f"Bars reach {BAND_ERRORS} standard errors."
        section.draw("The front", caption, partial(tuning_front, trials))
    return section


def _feasible(trials: Trials) -> PageSection:
    section = PageSection("The constraints", _at_point(trials))
    for name in trials.subject_to:
        caption = f"Which trials meet the constraints, and what the bound on {name} costs."
        section.draw(
            f"The feasible region of {name}", caption, partial(tuning_feasible, trials, name)
        )
    return section


def _winners_table(caption: str, trials: Trials, winners: list[dict[str, Any]]) -> Table:
    names = [*trials.point, *trials.space, *_goals(trials)]
    heads = [with_units(trials.table[name]) for name in names]
    rows = [winner_cells(each, trials.space, _goals(trials)) for each in winners[:MOST_ROWS]]
    caption += f": {MOST_ROWS} of {len(winners):,}" * (len(winners) > MOST_ROWS)
    heads.insert(len(trials.point), "trial")
    return Table(caption, heads, rows, folded=len(rows) > _OPEN_ROWS)


def _goals(trials: Trials) -> list[str]:
    return list(dict.fromkeys([*trials.objectives, *trials.subject_to]))


def _at_point(trials: Trials) -> str:
    return f"This is of the best point, {point_text(trials.point)}. " * bool(trials.point)


def _winner(trials: Trials) -> PageSection:
    winner = trials.winner
    tuned = [
        [
            with_units(winner[name]),
            parameter_text(trials.best, name, trials.space),
            _searched(entry),
        ]
        for name, entry in trials.space.items()
    ]
    scores = []
    for name in _metrics(trials):
        fresh = (trials.holdout.get(name + end, np.nan) for end in ("", "_mcse"))
        scores.append([with_units(winner[name]), with_error(*fresh), value_text(winner, name)])
    text = (
        f"{_at_point(trials)}Trial {winner['trial'].item()} "
        f"{'won' if trials.front is None else 'is the best compromise'}. It was scored again on "
        f"{counted(trials.holdout_members, 'fresh member')}, the holdout. Quote those "
        "values: the members that chose the winner flatter it."
    )
    tables = [
        Table("Tuned values", ["parameter", "value", "searched"], tuned),
        Table("Scores", ["metric", "holdout", "while tuning"], scores),
    ]
    return PageSection("The winner", text, tables)


def _search(trials: Trials) -> PageSection:
    values = trials.table[trials.objective].values
    may_win = trials.is_feasible(trials.table) & (trials.table["status"].values == DONE)
    order = np.lexsort((-values if trials.maximize else values, ~may_win))[:MOST_ROWS]
    caption = "Trials, best first" + f": {MOST_ROWS} of {len(values):,}" * (len(values) > MOST_ROWS)
    keys = ["trial", *trials.space]
    table = points_table(
        caption, trials.table.isel(trial=order), keys, _metrics(trials), ["members"]
    )
    failed = int(np.isnan(values).sum())
    text = _at_point(trials)
    text += "Every trial has the same members, so trials differ less by chance than their bars say."
    text += f" {counted(failed, 'trial')} failed, and no figure shows those." * bool(failed)
    section = PageSection("The search", text, [table])
    section.draw("History", "The objective of each trial.", partial(tuning_history, trials))
    for name in trials.space:
        caption = "The trials differ in the other tuned parameters too." * (len(trials.space) > 1)
        section.draw(f"Along {name}", caption, partial(tuning_slice, trials, name))
    return section


def _metrics(trials: Trials) -> list[str]:
    return sorted(metric_names(trials.table), key=lambda name: name not in _goals(trials))


def _searched(entry: Any) -> str:
    entry = {"choices": entry} if isinstance(entry, list) else entry
    parts = [*map(label, entry.get("choices", ()))]
    parts += [f"{' to '.join(map(label, entry[k]))}, {k}" for k in SCALES if k in entry]
    parts += [f"in steps of {label(entry['step'])}"] if "step" in entry else []
    conditions = entry.get("when", {}).items()
    parts += [f"when {name} is {' or '.join(map(label, values))}" for name, values in conditions]
    return ", ".join(parts)
