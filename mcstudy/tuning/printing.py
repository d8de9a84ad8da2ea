"""The content of ``best.json``, as the command prints it."""

import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from mcstudy.results.tables import aligned, label, with_error
from mcstudy.tuning.folder import FRONT, OPTIMA, TUNED
from mcstudy.tuning.problem import Problem

Table = Mapping[str, Any]
_MOST_ROWS = 40
_RESOLUTION = 1e-4  # Of a range. No search is surer than that of a value with no error.


def result_lines(problem: Problem, best: Table, folder: str) -> Iterator[str]:
    goal = goal_text(problem.goals.directions, problem.goals.subject_to, problem.table.over)
    heading = f"{goal[0].upper()}{goal[1:]}{',' * (',' in goal)} of {best['trials']:,} trials"
    if "optima" in best or "front" in best:
        yield f"{heading}{' at each point' * ('optima' in best)}, on {best['members']:,} members."
        yield from _table_lines(problem, best, folder)
    else:
        yield (
            f"{heading}, on {best['members']:,} members: {_value_text(best, 'value')}, in trial "
            f"{best['trial']}."
        )
        yield ""
        yield from aligned(
            (name, parameter_text(best, name, problem.space.table())) for name in best["params"]
        )
        yield ""
        yield f"Holdout, on {best['holdout_members']:,} fresh members, ± one standard error:"
        holdout = best["holdout"]
        yield from aligned((n, _value_text(holdout, n)) for n in holdout if f"{n}_mcse" in holdout)
    yield ""
    yield from (f"Note: {note}" for note in best["notes"])
    yield f"The study with these values is {os.path.join(folder, TUNED)}."


def goal_text(directions: Mapping[str, str], subject_to: Table, over: Mapping[str, str]) -> str:
    """Write what was sought, as in "least loss, with risk at most 0.1"."""
    extremes = (
        f"{'least' if how == 'minimize' else 'greatest'} {k}" for k, how in directions.items()
    )
    parts = [" and ".join(extremes)]
    parts += [
        f"{'on average' if how == 'mean' else 'at worst'} over {k}" for k, how in over.items()
    ]
    for name, (low, high) in subject_to.items():
        span = f"from {low:.12g} to {high:.12g}"
        one_sided = f"at most {high:.12g}" if math.isinf(low) else f"at least {low:.12g}"
        parts.append(f"with {name} {one_sided if math.isinf(high - low) else span}")
    return ", ".join(parts)


def parameter_text(winner: Table, name: str, space: Table) -> str:
    """Write a tuned value to the digits that its error, or else its range, leaves it."""
    value, errors = (winner["params"] or {}).get(name), winner.get("params_mcse")
    entry = space[name] if isinstance(space[name], Mapping) else {}
    ends = entry.get("linear") or entry.get("log")
    if not isinstance(value, float):
        return "-" if value is None else label(value)
    if not ends or "step" in entry:
        return f"{value:.12g}"
    width = value * math.log10(ends[1] / ends[0]) if "log" in entry else ends[1] - ends[0]
    if errors and (errors.get(name) or 0) > _RESOLUTION * width / 100:
        return with_error(value, errors[name])
    return f"{round(value, -math.floor(math.log10(_RESOLUTION * width))) + 0.0:.12g}"


def winner_cells(winner: Table, space: Table, metrics: Iterable[str]) -> list[str]:
    """Write its point, its trial, the tuned values, and some metrics of its holdout."""
    return [
        *map(label, winner.get("point", {}).values()),
        str(winner.get("trial", "-")),
        *(parameter_text(winner, name, space) for name in space),
        *(_value_text(winner.get("holdout", {}), name) for name in metrics),
    ]


def _table_lines(problem: Problem, best: Table, folder: str) -> Iterator[str]:
    searches: Sequence[Table] = best.get("optima", [best])
    rows = [search | winner for search in searches for winner in search.get("front") or [{}]]
    names, metrics = problem.space.table(), problem.goals.metrics
    heads = [*(axis.name for axis in problem.axes), "trial", *names, *metrics]
    cells = (
        winner_cells(row, names, metrics) for row in rows[:: math.ceil(len(rows) / _MOST_ROWS)]
    )
    yield f"Metrics are of {len(problem.holdout):,} fresh members, ± one standard error."
    yield ""
    yield from aligned([heads, *cells])
    yield ""
    name, kind = (FRONT, "solutions") if "front" in best else (OPTIMA, "optima")
    yield f"{os.path.join(folder, name)} has all {len(rows):,} {kind}, with every metric."


def _value_text(table: Table, name: str) -> str:
    value, mcse = (table.get(key) for key in (name, f"{name}_mcse"))
    return with_error(*(math.nan if each is None else each for each in (value, mcse)))
