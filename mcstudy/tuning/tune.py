"""Tuning a study: batches of trials, then the winners once more on fresh members."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import ExitStack
from functools import cache
from typing import TYPE_CHECKING, Any

from optuna.samplers import BaseSampler

from mcstudy.cluster.connect import ClusterChoice, connect
from mcstudy.common.errors import InputError, RunError
from mcstudy.common.progress import Progress
from mcstudy.common.warnings import warn
from mcstudy.model.code.random_state import keeping_random_state
from mcstudy.pool.context import Payload
from mcstudy.running.preparing import Options, check_cluster
from mcstudy.store.history import accepted_changes
from mcstudy.study.study import Study, as_study, resolved
from mcstudy.tuning.diagnosis import diagnose
from mcstudy.tuning.folder import Folder
from mcstudy.tuning.holdout import hold_out, tuned_study
from mcstudy.tuning.journal import Journal
from mcstudy.tuning.notes import notes_on, why_failed
from mcstudy.tuning.problem import Problem
from mcstudy.tuning.recheck import score_again
from mcstudy.tuning.results import best_table, by_file, result_files
from mcstudy.tuning.reuse import ReusedSweep
from mcstudy.tuning.scoring import Compute, together
from mcstudy.tuning.search.samplers import check_sampler
from mcstudy.tuning.searching import Search
from mcstudy.tuning.space import point_key
from mcstudy.tuning.trials import History, Trial
from mcstudy.tuning.winners import Outcome

if TYPE_CHECKING:
    from distributed import Client

    from mcstudy.pool.pool import TaskPool
    from mcstudy.tuning.workers.dispatch import TrialDispatcher
    from mcstudy.tuning.workers.tasks import Work


def tune(
    study: Study | str | os.PathLike[str],
    folder: str | os.PathLike[str],
    *,
    client: Client | None = None,
    workers: int | None = None,
    threads: int | None = None,
    cluster: str | os.PathLike[str] | None = None,
    scheduler: str | None = None,
    dashboard: bool = False,
    sampler: BaseSampler | None = None,
    timeout: float | None = None,
    accept_changes: bool = False,
    reuse: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> dict[str, Any]:
    """Search a study's ``[tune.space]``, or resume that, and return the content of ``best.json``.

    Each of the result's ``notes`` is also a warning.

    Args:
        study: A `Study` with a ``tune`` table, or a study file.
        folder: Gets ``best.json``, ``tuned.toml``, ``optuna.journal``, ``trials.zarr``,
            ``optima.zarr`` and ``holdout.zarr``, and with several objectives ``front.zarr``.
        client: Your own Dask client. Give at most one of this and the next three.
        workers: The number of local workers. By default there is one for each usable core.
        cluster: A cluster file.
        scheduler: The address of a running Dask scheduler.
        threads: The cores for each local or batch worker, for solvers that use several.
        dashboard: Serve Dask's dashboard on loopback, and print its address.
        sampler: Your own Optuna sampler. With a seed, a resumed run equals an unbroken one.
        timeout: The seconds after which a member fails, in one stage of one trial.
        accept_changes: Go on with a folder that other code wrote, even if the results differ.
        reuse: A finished sweep, whose points the search starts from.
        progress: Show progress on standard error.
    """
    problem = Problem(as_study(study))
    where = ClusterChoice(client, workers, cluster, scheduler, dashboard, threads)
    options = Options(where, timeout, accept_changes=accept_changes, reuse=reuse)
    with keeping_random_state():
        best = solve(problem, folder, options, Progress(progress), sampler)
    for note in best["notes"]:
        warn(note, stacklevel=2)
    return best


def solve(
    problem: Problem,
    location: str | os.PathLike[str],
    options: Options,
    progress: Progress,
    sampler: BaseSampler | None = None,
) -> dict[str, Any]:
    """Finish a tuning folder."""
    if sampler is not None:
        check_sampler(sampler)
    check_cluster(problem.layout, options.where)
    folder = Folder(location, problem, options.accept_changes)
    sweep = None if options.reuse is None else ReusedSweep(options.reuse, problem)
    payload = Payload.pack(problem.study)
    with progress, ExitStack() as stack:
        start_cluster = cache(lambda: stack.enter_context(connect(**options.where._asdict())))

        @cache
        def dispatcher() -> TrialDispatcher:
            client = start_cluster()
            from mcstudy.tuning.workers.dispatch import open_dispatcher

            opened = open_dispatcher(client, problem.study, payload, progress, options.timeout)
            return stack.enter_context(opened)

        def compute(work: Work, chunks: Sequence[range]) -> list[Any]:
            return dispatcher().compute(work, chunks)

        if not folder.exists:  # So that a cluster that cannot start leaves no folder behind.
            start_cluster()
        stack.enter_context(folder.writing())
        journal = Journal(folder.files, problem)
        if len(journal):
            progress.say(f"{folder.files.name} holds {len(journal):,} trials already.")
        searches = [Search(each, journal.waiting[each], sampler) for each in journal.histories]
        has_work = any(search.lacking for search in searches) or bool(_new_in(sweep, journal))
        if has_work or not (best := folder.finished(len(journal))):
            folder.use_versions(dispatcher().versions, is_empty=not len(journal))
            check = score_again(journal.histories, compute, folder)
            folder.resume(max(map(len, journal.histories)), check)
            for history in journal.histories:
                history.restrict(folder.comparable_from, folder.known_from)
            if sweep is not None:
                _reuse(sweep, searches, journal, compute, progress)
            _search(problem, searches, journal, compute, folder, progress)
            best = _conclude(problem, journal.histories, compute, folder, dispatcher().pool)
        return best | {"notes": [*journal.dropped, *best["notes"]]}


def _new_in(sweep: ReusedSweep | None, journal: Journal) -> dict[History, list[Trial]]:
    found = {
        each: [t for t in sweep.trials[each.setting] if point_key(t.params) not in each.numbers]
        for each in journal.histories
        if sweep is not None
    }
    return {history: trials for history, trials in found.items() if trials}


def _reuse(
    sweep: ReusedSweep,
    searches: Sequence[Search],
    journal: Journal,
    compute: Compute,
    progress: Progress,
) -> None:
    if _new_in(sweep, journal):
        sweep.check(compute)
    if trials := _new_in(sweep, journal):
        journal.extend(trials)
        progress.say(f"{sweep.name} gives {sum(map(len, trials.values())):,} trials.")
    elif sweep.why_not:
        progress.say(f"The best points of {sweep.name} are scored anew, since {sweep.why_not}.")
    for search in searches:
        search.begin_with(sweep.hints(search.history.setting))


def _search(
    problem: Problem,
    searches: Sequence[Search],
    journal: Journal,
    compute: Compute,
    folder: Folder,
    progress: Progress,
) -> None:
    total = len(journal) + sum(search.lacking for search in searches)
    with progress.counting(len(journal), total, "trials") as advance:
        while going := [search for search in searches if search.lacking]:
            batches = together(problem, compute, [search.next_trials() for search in going])
            folder.claim.check()
            journal.extend({each.history: b for each, b in zip(going, batches, strict=True)})
            advance(sum(map(len, batches)))


def _conclude(
    problem: Problem, histories: Sequence[History], compute: Compute, folder: Folder, pool: TaskPool
) -> dict[str, Any]:
    outcomes = [Outcome(history) for history in histories]
    if not (winners := [winner for outcome in outcomes for winner in outcome.winners]):
        raise _no_winner(problem, [trial for history in histories for trial in history.trials])
    probed = [each for each in winners if problem.goals.split == 1 and each.history.front]
    jobs = [diagnose(winner.history, winner.number) for winner in probed]
    for winner, diagnosis in zip(probed, together(problem, compute, jobs), strict=True):
        winner.diagnosis = diagnosis
    tuned = tuned_study(problem, {winner.label: winner.values for winner in winners})
    holdout = hold_out(problem, tuned, [winner.values for winner in winners], compute, folder)
    for winner, fresh in zip(winners, holdout.winners, strict=True):
        winner.holdout = fresh
    notes = [
        *accepted_changes(folder.manifest, "trial"),
        *notes_on(outcomes, holdout, folder.metrics_from),
        *folder.manifest.warnings,
        *pool.shared_files.warnings(),
    ]
    if by_file(resolved(problem.study).code) is None:
        notes.append('Before you run tuned.toml, name the model in it as "file.py:object".')
    table = best_table(outcomes, list(dict.fromkeys(notes)))
    folder.conclude(table, result_files(outcomes, tuned, holdout, table, folder))
    return table


def _no_winner(problem: Problem, trials: Sequence[Trial]) -> Exception:
    if computed := [trial for trial in trials if trial.metrics]:
        return RunError(
            f"None of {len(trials):,} trials has a value of {' and '.join(problem.goals.metrics)}. "
            f"{why_failed(problem, computed[0])}"
        )
    return InputError(
        f"The model refused all {len(trials):,} trials. {why_failed(problem, trials[0])} "
        "Fix [tune.space], and give a new folder."
    )
