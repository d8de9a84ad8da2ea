"""The page of a tuning run, for any model."""

from functools import partial
from typing import Any

import numpy as np

from mcstudy.model.code.loading import ModelCode
from mcstudy.report.canvas import with_units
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
from mcstudy.results.tables import label, metric_names, with_error
from mcstudy.tuning.folder import HOLDOUT


def tuning_page(trials: Trials, code: ModelCode | None) -> Page:
    manifest, count = trials.manifest, trials.table.sizes["trial"]
    lead = (
        f"Model “{manifest.model}”, tuned for the {'greatest' if trials.maximize else 'least'} "
        f"{trials.objective} in {counted(count, 'trial')} of "
        f"{counted(int(trials.winner['members']), 'member')}."
    )
    sections = [_winner(trials), _search(trials)]
    if code is not None and code.wiring.model.figures:
        sections += model_sections(code, Sweep(trials.folder / HOLDOUT), trials)
    title = manifest.title or f"Tuning {manifest.model}"
    return Page(title, lead, trials.notes, [*sections, provenance(manifest, "trial")])


def _winner(trials: Trials) -> PageSection:
    winner = trials.winner
    tuned = [
        [with_units(winner[name]), label(winner[name].item()), _searched(entry)]
        for name, entry in trials.space.items()
    ]
    scores = []
    for name in _metrics(trials):
        fresh = (trials.holdout.get(name + end, np.nan) for end in ("", "_mcse"))
        scores.append([with_units(winner[name]), with_error(*fresh), value_text(winner, name)])
    text = (
        f"Trial {winner['trial'].item()} won. It was scored again on "
        f"{counted(trials.holdout_members, 'fresh member')}, the holdout. Quote those "
        "figures: the members that chose the winner flatter it."
    )
    tables = [
        Table("Tuned values", ["parameter", "value", "searched"], tuned),
        Table("Scores", ["metric", "holdout", "while tuning"], scores),
    ]
    return PageSection("The winner", text, tables)


def _search(trials: Trials) -> PageSection:
    values = trials.table[trials.objective].values
    order = np.argsort(-values if trials.maximize else values, kind="stable")[:MOST_ROWS]
    caption = "Trials, best first" + f": {MOST_ROWS} of {len(values):,}" * (len(values) > MOST_ROWS)
    keys = ["trial", *trials.space]
    table = points_table(caption, trials.table.isel(trial=order), keys, _metrics(trials))
    failed = int(np.isnan(values).sum())
    text = "Every trial has the same members, so trials differ less by chance than their bars say."
    text += f" {counted(failed, 'trial')} failed, and no figure shows those." * bool(failed)
    section = PageSection("The search", text, [table])
    section.draw("History", "The objective of each trial.", partial(tuning_history, trials))
    for name in trials.space:
        caption = "The trials differ in the other tuned parameters too." * (len(trials.space) > 1)
        section.draw(f"Along {name}", caption, partial(tuning_slice, trials, name))
    return section


def _metrics(trials: Trials) -> list[str]:
    return sorted(metric_names(trials.table), key=lambda name: name != trials.objective)


def _searched(entry: Any) -> str:
    if isinstance(entry, list):
        return ", ".join(map(label, entry))
    ((scale, (low, high)),) = entry.items()
    return f"{label(low)} to {label(high)}, {scale}"
