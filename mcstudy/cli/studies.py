"""The commands that write and run studies."""

import shlex
import sys
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Exit, Option

from mcstudy.cli import options
from mcstudy.cli.results import summary
from mcstudy.common.errors import InputError, printable

if TYPE_CHECKING:
    from mcstudy.cluster.connect import ClusterChoice
    from mcstudy.store.writing import Store

Out = Annotated[str, Option("--out", metavar="STORE", help="A path, or a URL such as s3://...")]


def init(
    file: Annotated[Path, Argument(metavar="FILE", help="The study file to write.")],
    model: Annotated[
        str, Option("--model", metavar="MODEL", help="dust, file.py:object or module:object.")
    ] = "dust",
) -> None:
    """Write a commented study file, with every parameter."""
    from mcstudy.model.code.loading import load_model
    from mcstudy.study.starter import save_new, starter_text

    with options.running_model():
        save_new(file, starter_text(load_model(model, Path.cwd()), file.parent))
    command = shlex.join(["mcstudy", "run", str(file), "--out", str(file.with_suffix(".zarr"))])
    print(f"Wrote {file}. Next: {command}")


def run(
    study: options.StudyFile,
    out: Out,
    settings: options.Settings = None,
    members: options.Members = None,
    workers: options.Workers = None,
    threads: options.Threads = None,
    cluster: options.Cluster = None,
    scheduler: options.Scheduler = None,
    dashboard: options.Dashboard = False,
    until: Annotated[
        list[str] | None,
        Option(metavar="METRIC=MCSE", help="Add members until every point has this error, or 2%."),
    ] = None,
    each_point: Annotated[
        bool,
        Option("--each-point", help="With --until, stop each point when it is precise enough."),
    ] = False,
    max_members: Annotated[
        int | None, Option(metavar="N", help="The cap for --until. By default, a million.")
    ] = None,
    timeout: options.Timeout = None,
    retry_failed: Annotated[
        bool, Option("--retry-failed", help="Compute the members that have failed again.")
    ] = False,
    chunk_size: Annotated[
        int | None, Option(metavar="N", help="The members in each file of a new store.")
    ] = None,
    accept_changes: options.AcceptChanges = False,
    reuse: Annotated[
        str | None,
        Option(metavar="OLD", help="Take what this older store shares, and compute only the rest."),
    ] = None,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Show the job script, tasks, time and size. Run nothing.")
    ] = False,
) -> None:
    """Run, resume or grow a study, then print its summary."""
    with options.early_workers(local=not (cluster or scheduler or dry_run)):
        from mcstudy.cluster.connect import ClusterChoice
        from mcstudy.common.progress import Progress
        from mcstudy.running.precision import Precision
        from mcstudy.running.preparing import Options, prepare
        from mcstudy.running.run import execute, run_warnings

        loaded = options.load_study(study, settings, members)
        precision = Precision(dict(map(_target, until or [])), max_members, loaded, each_point)
        where = ClusterChoice(None, workers, cluster, scheduler, dashboard, threads)
        chosen = Options(where, timeout, retry_failed, chunk_size, accept_changes, reuse)
        flags = {"set": settings, "members": members, "until": until, "max_members": max_members}
        flags["each_point"] = each_point
        flags |= where._asdict() | vars(chosen) | {"where": None, "chunk_size": None}
        with options.running_model():
            store = prepare(loaded, out, chosen, partial(_command, study, flags))
        if dry_run:
            _print_forecast(store, where, chunk_size)
            return
        with options.running_model():
            shortfalls = execute(store, chosen, precision, Progress())
    summary(out)
    for sentence in (*run_warnings(store, precision), *shortfalls):
        print(printable(sentence), file=sys.stderr)
    if shortfalls:
        raise Exit(1)


def replay(
    study: options.StudyFile,
    member: options.Member,
    out: Out,
    settings: options.Settings = None,
    scratch: Annotated[
        Path | None, Option(metavar="DIR", help="Keep the stages' scratch folders in this new one.")
    ] = None,
) -> None:
    """Compute one member in this process, and store all its arrays."""
    from mcstudy.running.replay import replay_member

    with options.running_model(), options.plain_warnings():
        failures = replay_member(options.load_study(study, settings), out, member, scratch)
    summary(out)
    for failure in failures:
        print(printable(f"{failure}\n{failure.trace}".strip()), file=sys.stderr)
    if failures:
        raise Exit(1)


def _target(text: str) -> tuple[str, float | str]:
    name, _, value = (part.strip() for part in text.partition("="))
    try:
        return name, value if value.endswith("%") else float(value)
    except ValueError:
        raise InputError(
            f"--until {text}: write it as METRIC=MCSE, such as rms=1e-4 or rms=2%."
        ) from None


def _command(study: Path, flags: dict[str, Any], new: str, old: str) -> str:
    """Write the present command anew, so that it fills another store and reuses the old one."""
    words = ["mcstudy", "run", str(study)]
    for name, given in ({"out": new, "reuse": old} | flags | {"reuse": old}).items():
        flag = f"--{name.replace('_', '-')}"
        for value in given if isinstance(given, list) else [given]:
            if value is not None and value is not False:
                words += [flag] if value is True else [flag, str(value)]
    return shlex.join(words)


def _print_forecast(store: "Store", where: "ClusterChoice", chunk_size: int | None) -> None:
    from mcstudy.common.progress import duration_text
    from mcstudy.running.forecast import forecast
    from mcstudy.running.run import reuse_text
    from mcstudy.store.layout import size_text

    threads = where.local_workers()
    if where.cluster is not None:
        from mcstudy.cluster.queues.jobs import describe_jobs

        script, threads = describe_jobs(where.cluster, where.threads)
        print(script.rstrip(), end="\n\n")
    with options.running_model():
        work = forecast(store, threads, chunk_size)
    points = len(store.layout.plan.points)
    print(f"Members to compute  {work.members:,}, at {points:,} sweep point(s)")
    if store.reuse:
        print(printable(f"Of those, reused    {reuse_text(store)}"))
    print(f"Tasks               about {work.tasks:,}, for {work.chunks:,} chunk(s)")
    print(f"Estimated time      {duration_text(work.cpu_seconds)} of CPU", end="")
    print(f", or {duration_text(work.wall_seconds)} on {threads:,} worker thread(s)")
    print(f"Estimated size      up to {size_text(work.bytes)}, in {work.files:,} files and folders")
    print(f"Memory per thread   about {size_text(store.layout.process_bytes())}, plus libraries")
    changes = printable("; ".join(store.compat.change.phrases()))
    if store.held and store.needs_check():
        print(f"Stored members are checked first{f', since {changes}' * bool(changes)}.")
    elif changes:
        print(f"Nothing is left to compute. Only later work needs a check, since {changes}.")
