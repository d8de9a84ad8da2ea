"""One member alone, in this process, with all its arrays."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING

from mcstudy.common.errors import InputError
from mcstudy.common.progress import Progress
from mcstudy.common.warnings import warn
from mcstudy.engine.faults import Failure
from mcstudy.engine.invoking import Invoker
from mcstudy.engine.scratch import Scratch
from mcstudy.results.status import warning_text
from mcstudy.store.chunking import Chunking
from mcstudy.store.files import Location, before_any_work, open_files
from mcstudy.store.layout import Layout
from mcstudy.store.manifest import Manifest
from mcstudy.store.metadata import find_manifest, write_metadata
from mcstudy.store.reading import open_store
from mcstudy.study.resolved import MAX_MEMBERS
from mcstudy.study.study import Study, as_study, resolved
from mcstudy.study.sweep import check_count

if TYPE_CHECKING:
    import xarray as xr


def replay(
    study: Study | str | os.PathLike[str],
    store: Location,
    *,
    member: int,
    scratch: str | os.PathLike[str] | None = None,
) -> xr.Dataset:
    """Compute one member at a single point, into a new store, and return that as a dataset.

    The member has the bits that it has in a run. If it fails, a warning gives the traceback.
    ``scratch`` names a new folder in which the stages' scratch folders are kept, by stage.
    """
    study = as_study(study)
    for failure in replay_member(study, store, member, scratch):
        warn(f"{failure}\n{failure.trace}".strip(), stacklevel=2)
    return open_store(store)


def replay_member(
    study: Study, location: Location, member: int, scratch: str | os.PathLike[str] | None = None
) -> list[Failure]:
    """Write the store of one member, and return its failures."""
    member = check_count(member, "member", 0, MAX_MEMBERS - 1)
    resolved(study).require_single()
    layout = Layout(study.replace(members=1), Chunking(1, 1), everything=True)
    layout.check_memory(1)
    layout.check_chunks()
    files = open_files(location)
    with before_any_work():
        if find_manifest(files) is not None:
            raise InputError(f"{files.name} already exists, and is left as it is. Give a new name.")
    invoker = Invoker(None if scratch is None else _kept(Path(scratch), layout))
    with Progress():
        contents, receipt = layout.compute(0, range(member, member + 1), invoker)
    with before_any_work():
        write_metadata(files, layout, Manifest.of(layout, member).with_warnings(receipt.warnings))
    files.write(contents)
    for warning, count in receipt.warnings.items():
        if not warning.on_result:
            warn(warning_text(warning.stage, warning.text, count), stacklevel=3)
    return receipt.failures


def _kept(folder: Path, layout: Layout) -> Scratch:
    if not any("scratch" in node.supplied for node in layout.plan.variants):
        raise InputError("No stage of the model takes scratch, so there are no files to keep.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if any(folder.iterdir()):
            raise InputError(f"{folder} holds files, and is left as it is. Give a new folder.")
    except OSError as error:
        raise InputError(f"{folder} cannot be made a folder: {error.strerror}.") from None
    return Scratch(folder, keep=True)
