"""The command that tunes a study."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any

from typer import Exit, Option

from mcstudy.cli import options
from mcstudy.common.errors import InputError, printable

if TYPE_CHECKING:
    from mcstudy.study.study import Study
    from mcstudy.tuning.problem import Problem


def tune(
    study: options.StudyFile,
    out: Annotated[str, Option("--out", metavar="DIR", help="A folder for the results.")],
    settings: options.Settings = None,
    members: options.Members = None,
    trials: Annotated[
        int | None, Option(metavar="N", min=1, help="The number of trials, in place of the file's.")
    ] = None,
    workers: options.Workers = None,
    threads: options.Threads = None,
    cluster: options.Cluster = None,
    scheduler: options.Scheduler = None,
    dashboard: options.Dashboard = False,
    timeout: options.Timeout = None,
    accept_changes: options.AcceptChanges = False,
    reuse: Annotated[
        str | None, Option(metavar="STORE", help="Start from the points of this finished sweep.")
    ] = None,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Show the job script, trials and time. Run nothing.")
    ] = False,
) -> None:
    """Search for the best parameters, then score them on fresh members."""
    is_local = not (cluster or scheduler or dry_run)
    with options.early_workers(local=is_local), options.running_model():
        from mcstudy.cluster.connect import ClusterChoice
        from mcstudy.common.progress import Progress
        from mcstudy.running.preparing import Options
        from mcstudy.study.studyfile import naming
        from mcstudy.tuning.forecast import forecast_lines
        from mcstudy.tuning.printing import result_lines
        from mcstudy.tuning.problem import Problem
        from mcstudy.tuning.tune import solve

        loaded = options.load_study(study, settings, members)
        with naming(study):
            problem = Problem(_overridden(loaded, settings or (), trials))
        where = ClusterChoice(None, workers, cluster, scheduler, dashboard, threads)
        chosen = Options(where, timeout, accept_changes=accept_changes, reuse=reuse)
        best = None if dry_run else solve(problem, out, chosen, Progress())
        lines = (
            result_lines(problem, best, out) if best else [*forecast_lines(problem, out, chosen)]
        )
    print(*map(printable, lines), sep="\n")
    if best and not all(_is_whole(problem, each) for each in best.get("optima", [best])):
        raise Exit(1)


def _is_whole(problem: "Problem", optimum: Mapping[str, Any]) -> bool:
    counts = optimum.get("members"), optimum.get("holdout_members")
    return counts == (len(problem.members), len(problem.holdout)) and optimum.get("feasible", True)


def _overridden(study: "Study", settings: Sequence[str], trials: int | None) -> "Study":
    """Lay ``--trials`` over the ``[tune]`` table. What ``--set`` fixes is tuned no longer."""
    from mcstudy.study.study import resolved
    from mcstudy.tuning.space import Space

    if study.tune is None or (table := resolved(study).tuning) is None:
        return study
    fixed = {setting.partition("=")[0].strip() for setting in settings}
    ruled_out = {
        name
        for name, condition in table.when.items()
        if any(k in fixed and study.parameters.get(k) not in condition[k] for k in condition)
    }
    space = Space(table.space, table.when).without(fixed, ruled_out)
    if not space:
        raise InputError("--set fixes every parameter of [tune.space]. Leave one to tune.")
    changes = {
        "space": {name: study.tune["space"][name] for name in space},
        "start": [{k: v for k, v in point.items() if k in space} for point in table.start],
        "over": {k: v for k, v in table.over.items() if k in study.sweep or not fixed & {k}},
    }
    return study.replace(tune={**study.tune, **changes, "trials": trials or table.trials})
