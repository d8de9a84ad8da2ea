"""The commands that print what a store holds."""

import shutil
import sys
from collections import defaultdict
from typing import Annotated

from typer import Option

from mcstudy.cli import options
from mcstudy.common.errors import printable

_LISTED_ERRORS = 10
_LISTED_MEMBERS = 8
_ANALYSED_METRICS = 5


def status(store: options.StoreName) -> None:
    """Count done, failed and missing members, also during a run."""
    from mcstudy.results.status import status as read_status
    from mcstudy.results.status import warning_text

    found = read_status(store)
    state = "partial" if found.pending else "complete"
    print(f"{store} is {state}{', and a run is at work on it' * found.running}.")
    counts = {"done": found.done, "failed": found.failed, "missing": found.pending}
    for name, count in {"members": found.members, **counts}.items():
        print(f"{name:<8} {count}")
    alike = defaultdict(list)
    for failure in found.failures:
        alike[failure.stage, failure.error].append(failure)
    for first, *others in list(alike.values())[:_LISTED_ERRORS]:
        listed = ", ".join(str(failure.member) for failure in others[:_LISTED_MEMBERS])
        likewise = f" Likewise {listed}{', and more' * (len(others) > _LISTED_MEMBERS)}."
        print(printable(f"{first}{likewise * bool(others)}"))
    if len(alike) > _LISTED_ERRORS:
        print("There are more errors. In Python, mcstudy.status(STORE).failures lists them.")
    if alike:
        print("`mcstudy replay STUDY --member K --out STORE` runs one member alone.")
    for (stage, text), count in list(found.warnings.items())[:_LISTED_ERRORS]:
        print(printable(warning_text(stage, text, count)))
    if len(found.warnings) > _LISTED_ERRORS:
        print("There are more warnings. In Python, mcstudy.status(STORE).warnings counts them.")


def summary(
    store: options.StoreName,
    csv: Annotated[bool, Option("--csv", help="Print everything, at full precision.")] = False,
    metrics: Annotated[
        list[str] | None,
        Option("--metrics", metavar="NAME,NAME", help="Show just these. By default, all that fit."),
    ] = None,
) -> None:
    """Print each metric at each sweep point, with its standard error."""
    from mcstudy.results.printing import WIDTH, summary_text
    from mcstudy.results.samples import Samples
    from mcstudy.results.sensitivity import has_indices, indices_of
    from mcstudy.results.summary import summary_table
    from mcstudy.results.tables import csv_text, metric_names, notes

    names = [name for each in metrics or () for name in each.replace(",", " ").split()]
    samples = Samples(store)
    table = summary_table(samples, names)
    if csv:
        print(csv_text(table), end="")
        sys.stderr.writelines(f"{note}\n" for note in notes(table))
        return
    leading = sorted(metric_names(table), key=lambda name: name != samples.manifest.objective)
    analysed = names or leading[:_ANALYSED_METRICS]
    indices = indices_of(samples, analysed) if has_indices(samples) else None
    width = shutil.get_terminal_size((WIDTH, 0)).columns
    text = summary_text(table, indices, samples=samples, width=width, everything=bool(names))
    print(text, end="")
