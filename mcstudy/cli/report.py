"""The command that writes a report."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from mcstudy.cli import options


def report(
    store: Annotated[
        str, Argument(metavar="STORE", help="A store's path or URL, or a tuning run's folder.")
    ],
    out: Annotated[str, Option("--out", metavar="FILE.html", help="The page to write.")],
    study: Annotated[
        Path | None,
        Option("--study", metavar="FILE", help="Add the figures of this study's model."),
    ] = None,
) -> None:
    """Write one self-contained page of figures and tables."""
    from mcstudy.common.progress import Progress
    from mcstudy.report.page import write_report

    with Progress(), options.running_model(), options.plain_warnings():
        path = write_report(store, out, study=study)
    print(f"Wrote {path}.")
