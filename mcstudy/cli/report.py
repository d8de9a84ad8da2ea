"""The command that writes a report."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option


def report(
    store: Annotated[
        str, Argument(metavar="STORE", help="A store's path or URL, or a tuning run's folder.")
    ],
    out: Annotated[Path, Option("--out", metavar="FILE.html", help="The page to write.")],
) -> None:
    """Write one self-contained page of figures and tables."""
    from mcstudy.common.progress import Progress
    from mcstudy.report.page import write_report

    with Progress():
        print(f"Wrote {write_report(store, out)}.")
