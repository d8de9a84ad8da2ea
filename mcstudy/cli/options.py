"""The arguments and flags that commands share."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from mcstudy.common.errors import printable

if TYPE_CHECKING:
    from mcstudy.study.study import Study

StudyFile = Annotated[Path, Argument(metavar="STUDY", help="A study file.")]
StoreName = Annotated[str, Argument(metavar="STORE", help="A store's path or URL.")]
Settings = Annotated[
    list[str] | None,
    Option("--set", metavar="NAME=VALUE", help="Fix a parameter, swept or not. Repeatable."),
]
Members = Annotated[int | None, Option("--members", metavar="N", help="The size of the ensemble.")]
Member = Annotated[int, Option("--member", metavar="K", help="The member's number, from 0.")]
Workers = Annotated[
    int | None,
    Option("--workers", metavar="N", help="Local workers. By default, one for each usable core."),
]
Threads = Annotated[
    int | None,
    Option("--threads", metavar="N", help="Cores for each worker, for solvers that use several."),
]
Dashboard = Annotated[
    bool, Option("--dashboard", help="Serve Dask's dashboard on loopback, and print its address.")
]
Timeout = Annotated[
    float | None,
    Option("--timeout", metavar="SECONDS", help="Fail a member that takes longer in one stage."),
]
AcceptChanges = Annotated[
    bool,
    Option("--accept-changes", help="Go on although the code that wrote the results has changed."),
]
Cluster = Annotated[
    Path | None, Option("--cluster", metavar="FILE", help="Start workers as batch jobs.")
]
Scheduler = Annotated[
    str | None, Option("--scheduler", metavar="ADDRESS", help="Join a running Dask cluster.")
]


def early_workers(*, local: bool) -> AbstractContextManager[None]:
    """Within this, local workers share the libraries that the command loads."""
    from mcstudy.cluster.local import early_supervisor

    return early_supervisor() if local else nullcontext()


def running_model() -> AbstractContextManager[object]:
    """Within this, what a model prints goes to standard error, apart from the results."""
    return redirect_stdout(sys.stderr)


@contextmanager
def plain_warnings(lead: str = "") -> Iterator[None]:
    """Within this, a warning is a line on standard error, without the code that gave it."""

    def show(message: Warning | str, *place: object, **options: object) -> None:
        print(printable(f"{lead}{message}"), file=sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield


def load_study(path: Path, settings: Sequence[str] | None, members: int | None = None) -> Study:
    """Read a study file, with ``--set`` and ``--members`` laid over it."""
    from mcstudy.study.study import read_study

    with running_model():
        return read_study(path, settings or (), members)
