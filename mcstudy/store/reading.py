"""Opening a store. Nothing here runs, or even imports, the code of its model."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from mcstudy.common.errors import InputError, scrub
from mcstudy.store.arrays import ENSEMBLE_DIMS, StoredArray, is_intact
from mcstudy.store.claim import is_claimed
from mcstudy.store.direct import table_in
from mcstudy.store.files import BOOKKEEPING, Files, Location, before_any_work, open_files
from mcstudy.store.labelled import LightDataset
from mcstudy.store.manifest import Manifest
from mcstudy.store.metadata import MARKER, numbering_keys, read_root, stored_arrays
from mcstudy.store.receipts import chunks_in

if TYPE_CHECKING:
    import xarray as xr

FIX = "Run the study again with the same store, which repairs it."


def describe_store(files: Files) -> tuple[Manifest, dict[str, StoredArray]]:
    """Return a store's manifest, and those of its arrays that are written chunk by chunk."""
    with before_any_work():
        entries, root = files.entries(), read_root(files)
        is_begun = entries == [BOOKKEEPING] or files.exists(MARKER)
        if root is None and is_begun and is_claimed(files):
            raise InputError(f"{files.name} is not fully created yet. A run is at work on it.")
    if not entries:
        raise InputError(f"{files.name}: there is no such store.")
    if root is None and is_begun:
        raise InputError(f"{files.name} is not fully created yet, or is damaged. {FIX}")
    manifest = Manifest.from_attributes(root["attributes"] if root else {}, files.name)
    try:
        nodes = (root or {})["consolidated_metadata"]["metadata"]
        arrays = {
            name: StoredArray.from_metadata(name, node)
            for name, node in nodes.items()
            if name not in ENSEMBLE_DIMS and {*ENSEMBLE_DIMS} & {*node.get("dimension_names", ())}
        }
    except (KeyError, TypeError, ValueError):
        raise InputError(f"{files.name} has damaged metadata. {FIX}") from None
    if "status" not in arrays or "member" not in arrays["status"].chunk_shape:
        raise InputError(f"{files.name} holds no members. Open it with xarray.open_zarr.")
    return manifest, arrays


def open_store(location: Location, **options: Any) -> "xr.Dataset":
    """Return a store as a lazy dataset. ``options`` go to `xarray.open_zarr`."""
    import xarray as xr

    files = open_files(location)
    manifest = _checked(files)
    with reading(files.name):
        dataset: xr.Dataset = xr.open_zarr(
            files.for_zarr(), consolidated=True, zarr_format=3, decode_times=False, **options
        )
        for name in manifest.set_by_cases:  # A lazy coordinate cannot select with `where`.
            if name in dataset.coords:
                dataset.variables[name].load(scheduler="synchronous")
    return dataset


def open_table(location: Location) -> LightDataset | None:
    """Return a store without xarray, or None if it takes xarray to read it."""
    files = open_files(location)
    _checked(files)
    with before_any_work():
        root = read_root(files)
    return table_in(files, root) if root else None


def _checked(files: Files) -> Manifest:
    manifest, arrays = describe_store(files)
    with before_any_work():
        if files.exists(MARKER):  # A copy that xarray wrote leaves out files that hold only NaN.
            _check_labels(files, manifest, arrays)
            _check_presence(files, manifest, arrays)
    return manifest


def _check_labels(files: Files, manifest: Manifest, arrays: Mapping[str, StoredArray]) -> None:
    """A coordinate that has lost its file would label every point as 0, false or NaN."""
    names = [*arrays["status"].chunk_shape, *manifest.set_by_cases]
    stored = stored_arrays(files) if manifest.case_twins else {}
    keys = [stored[n].key(0) if n in stored else f"{n}/c/0" for n in names if n != "member"]
    keys += numbering_keys("member", manifest.members)
    if any("chunk" in array.chunk_shape for array in arrays.values()):
        keys += numbering_keys("chunk", manifest.chunking.count(manifest.members))
    for key, content in zip(keys, files.read_many(keys), strict=True):
        if not is_intact(content):
            raise InputError(f"{files.name} has a missing or damaged file, {key}. {FIX}")


def _check_presence(files: Files, manifest: Manifest, arrays: Mapping[str, StoredArray]) -> None:
    """A missing file of a metric or a sum would read as NaN, and pass for members without it."""
    status = arrays["status"]
    finished = chunks_in(files, status.folder)
    tables = manifest.metrics.values()
    outputs = {table.get(key) for table in tables for key in ("output", "denominator")}
    for name, array in arrays.items():
        if name in outputs or "chunk" in array.chunk_shape:
            for chunk in finished - chunks_in(files, array.folder):
                # A listing can be stale on NFS, and a run may be clearing this chunk away.
                if not files.exists(array.key(chunk)) and files.exists(status.key(chunk)):
                    raise lacking_values(files.name, name)


def lacking_values(store: str, output: str) -> InputError:
    return InputError(f'{store} lacks values of "{output}" for members that are done. {FIX}')


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Report a chunk that cannot be decoded. One that is out of reach is not damaged."""
    try:
        with before_any_work():
            yield
    except InputError:
        raise
    except (ValueError, RuntimeError, OSError) as error:
        raise InputError(f"{name} has a damaged chunk ({scrub(str(error))[:80]}). {FIX}") from None
