"""Tuning a study: batches of trials, then the winner once more on fresh members."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import ExitStack
from functools import cache, partial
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
from mcstudy.tuning import notes
from mcstudy.tuning.folder import Folder
from mcstudy.tuning.holdout import hold_out
from mcstudy.tuning.journal import Journal
from mcstudy.tuning.problem import Problem
from mcstudy.tuning.recheck import score_again
from mcstudy.tuning.results import best_table, by_file, result_files
from mcstudy.tuning.scoring import Compute, paired_difference, score
from mcstudy.tuning.search import DefaultSearch, OwnSearch
from mcstudy.tuning.trials import Trial, ranking

if TYPE_CHECKING:
    from distributed import Client

    from mcstudy.tuning.workers.dispatch import TrialDispatcher
    from mcstudy.tuning.workers.tasks import Work


_ABORT_AFTER_TRIALS = 32


def tune(
    study: Study | str | os.PathLike[str],
    folder: str | os.PathLike[str],
    *,
    client: Client | None = None,
    workers: int | None = None,
    cluster: str | os.PathLike[str] | None = None,
    scheduler: str | None = None,
    dashboard: bool = False,
    sampler: BaseSampler | None = None,
    timeout: float | None = None,
    accept_changes: bool = False,
    progress: bool = True,
) -> dict[str, Any]:
    """Search a study's ``[tune.space]``, or resume that, and return the content of ``best.json``.

    Each of the result's ``notes`` is also a warning.

    Args:
        study: A `Study` with a ``tune`` table, or a study file.
        folder: Gets ``best.json``, ``tuned.toml``, ``optuna.journal``, ``trials.zarr`` and
            ``holdout.zarr``.
        client: Your own Dask client. Give at most one of this and the next three.
        workers: The number of local workers. By default there is one for each usable core.
        cluster: A cluster file.
        scheduler: The address of a running Dask scheduler.
        dashboard: Serve Dask's dashboard on loopback, and print its address.
        sampler: Your own Optuna sampler. With a seed, a resumed run equals an unbroken one.
        timeout: The seconds after which a member fails, in one stage of one trial.
        accept_changes: Go on with a folder that other code wrote, even if the results differ.
        progress: Show progress on standard error.
    """
    problem = Problem(as_study(study))
    where = ClusterChoice(client, workers, cluster, scheduler, dashboard)
    options = Options(where, timeout, accept_changes=accept_changes)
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
    if sampler is not None and not isinstance(sampler, BaseSampler):
        raise InputError(
            f"sampler must be an Optuna sampler, such as TPESampler(seed=1), not {sampler!r}."
        )
    check_cluster(problem.layout, options.where)
    folder = Folder(location, problem, options.accept_changes)
    search = DefaultSearch(problem) if sampler is None else OwnSearch(problem, sampler)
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
        if not folder.is_finished(len(journal.trials)):
            folder.use_versions(dispatcher().versions, is_empty=not journal.trials)
        recheck = partial(score_again, problem, journal.trials, compute, folder)
        folder.resume(len(journal.trials), recheck)
        if journal.trials:
            progress.say(f"{folder.files.name} holds {len(journal.trials):,} trials already.")
        if best := folder.conclusion(len(journal.trials)):
            return best
        with progress.counting(len(journal.trials), problem.trials, "trials") as advance:
            while len(journal.trials) < problem.trials:
                points = search.propose(journal.trials)
                known = journal.trials[folder.known_from :]
                batch = score(problem, compute, known, points)
                folder.claim.check()
                journal.extend(batch)
                advance(len(batch))
                if sum(bool(trial.metrics) for trial in journal.trials) >= _ABORT_AFTER_TRIALS:
                    _winner(problem, journal.trials)
        return _conclude(problem, journal.trials, compute, folder)


def _winner(problem: Problem, trials: Sequence[Trial]) -> int:
    """Return the number of the best trial, or raise if none has a value."""
    if ranked := ranking(problem, trials):
        return ranked[0]
    computed = [trial for trial in trials if trial.metrics]
    if not computed:
        raise InputError(
            f"The model refused all {len(trials):,} trials. {notes.why_failed(problem, trials[0])} "
            "Fix [tune.space], and give a new folder."
        )
    raise RunError(
        f"None of {len(trials):,} trials has a value of {problem.objective}. "
        f"{notes.why_failed(problem, computed[0])}"
    )


def _conclude(
    problem: Problem, trials: Sequence[Trial], compute: Compute, folder: Folder
) -> dict[str, Any]:
    # Values from before an accepted change cannot compete with those after it.
    valued = ranking(problem, trials)
    ranked = list(filter(folder.manifest.is_comparable, valued))
    winner = ranked[0] if ranked else _winner(problem, trials)
    best = trials[winner]
    probe = partial(score, problem, compute, trials[folder.known_from :])
    ridges = list(notes.ridges(problem, best, probe)) if ranked else []
    distant_ties = list(
        notes.distant_ties(problem, trials, ranked, partial(paired_difference, problem, compute))
    )
    holdout = hold_out(problem, best.params, compute, folder)
    messages = [
        *accepted_changes(folder.manifest, "trial"),
        *notes.earlier_code(len(ranked), len(valued)),
        *notes.lost_members(problem, best, holdout),
        *holdout.warnings,
        *notes.thin_tail(problem),
        *notes.failed_trials(problem, trials),
        *notes.no_effect(problem),
        *notes.late_metrics(problem, folder.metrics_from),
        *(ridges or distant_ties),
        *notes.edges(problem, trials, best),
    ]
    if by_file(resolved(problem.study).code) is None:
        messages.append('Before you run tuned.toml, name the model in it as "file.py:object".')
    table = best_table(problem, trials, winner, holdout, messages)
    folder.conclude(table, result_files(problem, trials, holdout, table, folder))
    return table
