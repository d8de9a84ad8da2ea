"""All that a run checks before it writes anything."""

import math
import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from itertools import count
from numbers import Real
from typing import Any

from mcstudy.cluster.connect import ClusterChoice
from mcstudy.common.errors import InputError
from mcstudy.model.parameters import show
from mcstudy.store.chunking import CHUNK_SECONDS, Timing
from mcstudy.store.files import Files, Location, StoreError, open_files
from mcstudy.store.layout import Layout
from mcstudy.store.reuse.source import ReuseSource
from mcstudy.store.writing import OtherStudy, Store
from mcstudy.study.study import Study
from mcstudy.study.sweep import check_count

_MOST_WORKERS = 100_000
_MOST_THREADS = 1024
_LARGEST_CHUNK = 2**24


@dataclass(frozen=True)
class Options:
    """The checked arguments of `run` that have these names, and where to run."""

    where: ClusterChoice

    timeout: float | None = None
    retry_failed: bool = False
    chunk_size: int | None = None
    accept_changes: bool = False
    reuse: Location | None = None

    def __post_init__(self) -> None:
        seconds: Any = self.timeout
        is_number = isinstance(seconds, Real) and not isinstance(seconds, bool)
        if seconds is not None and not (is_number and 0 < seconds < math.inf):
            raise InputError(f"timeout = {show(seconds)} must be a number of seconds above 0.")
        if self.chunk_size is not None:
            size = check_count(self.chunk_size, "chunk_size", 1, _LARGEST_CHUNK)
            object.__setattr__(self, "chunk_size", size)
        if not isinstance(self.reuse, str | os.PathLike | None):
            kind = type(self.reuse).__name__
            raise InputError(f"reuse must be the path or the URL of a store, not a {kind}.")


def _python_call(new: str, old: str) -> str:
    return f"mcstudy.run(study, {new!r}, reuse={old!r})"


def prepare(
    study: Study,
    location: Location,
    options: Options,
    command: Callable[[str, str], str] = _python_call,
) -> Store:
    """Check all that can be checked without writing, and return the store as it stands.

    ``command`` writes how the user would run the study into a new store, and reuse an old one.
    """
    layout, files = Layout(study).sized(options.chunk_size), open_files(location)
    accept, reuse = options.accept_changes, None
    if options.reuse is not None:
        reuse = ReuseSource(_apart(open_files(options.reuse), files), layout, accept_changes=accept)
        if layout.can_be_timed and not options.chunk_size:  # Its chunks tell what a member takes.
            timing = Timing(CHUNK_SECONDS / reuse.manifest.members_per_chunk)
            layout = layout.sized(None, timing)
        layout = layout.sized(reuse.chunk_size(layout.chunking.chunk, options.chunk_size))
    check_cluster(layout, options.where)
    layout.check_chunks()
    try:
        return Store(
            files, layout, accept_changes=accept, retry_failed=options.retry_failed, reuse=reuse
        )
    except OtherStudy as error:
        try:
            ReuseSource(files, layout, accept_changes=True)
            line = command(_free_name(files), files.name)
        except (InputError, StoreError):
            raise error from None
        raise InputError(
            f"{error.fault} Undo the change, or let a new store take over what the two share:"
            f"\n  {line}"
        ) from None


def check_cluster(layout: Layout, where: ClusterChoice) -> None:
    """Refuse more than one place to run, and a study too large for local workers."""
    given = where.given()
    if "workers" in given:
        check_count(where.workers, "workers", 1, _MOST_WORKERS)
    if where.threads is not None:
        check_count(where.threads, "threads", 1, _MOST_THREADS)
    if given in ([], ["workers"]):
        layout.check_memory(where.local_workers() if where.threads else where.workers)


def _apart(old: Files, new: Files) -> Files:
    outer, inner = (f.url if "://" in f.url else os.path.realpath(f.url) for f in (old, new))
    if f"{inner}/".replace(os.sep, "/").startswith(f"{outer}/".replace(os.sep, "/")):
        raise InputError(
            f"{old.name} is only read when it is reused, so the new store must lie elsewhere. "
            "Give that another name."
        )
    return old


def _free_name(files: Files) -> str:
    """Return a name beside a store's: a-2.zarr for a.zarr, and a-3.zarr for that."""
    name = files.url if os.path.basename(files.name) in ("", ".", "..") else files.name
    ending = ".zarr" * name.endswith(".zarr")
    stem = re.sub(r"-\d$", "", name.removesuffix(ending))
    names = (f"{stem}-{number}{ending}" for number in count(2))
    return next(each for each in names if not open_files(each).entries())
