"""The command that tunes a study."""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any

from typer import Exit, Option

from mcstudy.cli import options
from mcstudy.common.errors import InputError, printable

if TYPE_CHECKING:
    from mcstudy.study.study import Study


def tune(
    study: options.StudyFile,
    out: Annotated[str, Option("--out", metavar="DIR", help="A folder for the results.")],
    settings: options.Settings = None,
    members: options.Members = None,
    trials: Annotated[
        int | None, Option(metavar="N", min=1, help="The number of trials, in place of the file's.")
    ] = None,
    workers: options.Workers = None,
    cluster: options.Cluster = None,
    scheduler: options.Scheduler = None,
    dashboard: options.Dashboard = False,
    timeout: options.Timeout = None,
    accept_changes: options.AcceptChanges = False,
) -> None:
    """Search for the best parameters, then score them on fresh members."""
    with options.early_workers(local=not (cluster or scheduler)), options.running_model():
        from mcstudy.cluster.connect import ClusterChoice
        from mcstudy.common.progress import Progress
        from mcstudy.running.preparing import Options
        from mcstudy.study.studyfile import naming
        from mcstudy.tuning.problem import Problem
        from mcstudy.tuning.tune import solve

        loaded = options.load_study(study, settings, members)
        with naming(study):
            problem = Problem(_overridden(loaded, settings or (), trials))
        where = ClusterChoice(None, workers, cluster, scheduler, dashboard)
        best = solve(
            problem, out, Options(where, timeout, accept_changes=accept_changes), Progress()
        )
    print(*map(printable, _lines(best, out)), sep="\n")
    if best["members"] < len(problem.members) or best["holdout_members"] < len(problem.holdout):
        raise Exit(1)


def _overridden(study: "Study", settings: Sequence[str], trials: int | None) -> "Study":
    """Lay ``--trials`` over the ``[tune]`` table. What ``--set`` fixes is tuned no longer."""
    if study.tune is None:
        return study
    fixed = {setting.partition("=")[0].strip() for setting in settings}
    space = {name: entry for name, entry in study.tune["space"].items() if name not in fixed}
    if not space:
        raise InputError("--set fixes every parameter of [tune.space]. Leave one to tune.")
    return study.replace(
        tune={**study.tune, "space": space} | ({"trials": trials} if trials else {})
    )


def _lines(best: Mapping[str, Any], out: str) -> Iterator[str]:
    from mcstudy.model.parameters import show
    from mcstudy.results.tables import aligned

    extreme = "Least" if best["direction"] == "minimize" else "Greatest"
    yield (
        f"{extreme} {best['objective']} of {best['trials']:,} trials, on {best['members']:,} "
        f"members: {_value_text(best, 'value')}, in trial {best['trial']}."
    )
    yield ""
    yield from aligned(
        (name, f"{value:.5g}" if isinstance(value, float) else show(value))
        for name, value in best["params"].items()
    )
    yield ""
    yield f"Holdout, on {best['holdout_members']:,} fresh members, ± one standard error:"
    holdout = best["holdout"]
    yield from aligned((n, _value_text(holdout, n)) for n in holdout if f"{n}_mcse" in holdout)
    yield ""
    yield from (f"Note: {note}" for note in best["notes"])
    yield f"The study with these values is {os.path.join(out, 'tuned.toml')}."


def _value_text(table: Mapping[str, Any], name: str) -> str:
    from mcstudy.results.tables import with_error

    value, mcse = (math.nan if table[key] is None else table[key] for key in (name, f"{name}_mcse"))
    return with_error(value, mcse)
