"""A store's ``zarr.json`` files and coordinates: reading them, and writing them safely.

The zarr library cannot sync a file to disk, nor hold a new shape back until the root commits it.
"""

import json
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from mcstudy.common.errors import InputError
from mcstudy.store.arrays import ENSEMBLE_DIMS, StoredArray, is_intact
from mcstudy.store.files import BOOKKEEPING, Files
from mcstudy.store.layout import Layout
from mcstudy.store.manifest import Manifest
from mcstudy.study.axes import Axis

ROOT = "zarr.json"
MARKER = f"{BOOKKEEPING}/zarr.json"
_NUMBERS_PER_FILE = 2**14
IGNORED_FILES = {".DS_Store", "Thumbs.db", "desktop.ini", "lost+found"}


def read_root(files: Files, key: str = ROOT) -> dict[str, Any] | None:
    """Return a group's metadata, or None if it is absent or unreadable."""
    with suppress(ValueError):
        root = json.loads(files.read(key) or b"")
        if isinstance(root, dict) and isinstance(root.get("attributes"), dict):
            return root
    return None


def find_manifest(files: Files) -> Manifest | None:
    """Return the manifest of a store that is to be written, or None if none was begun there."""
    entries = set(files.entries()) - IGNORED_FILES
    root = read_root(files) or read_root(files, MARKER)
    if root is not None and BOOKKEEPING in entries:
        return Manifest.from_attributes(root["attributes"], files.name)
    if entries - {BOOKKEEPING}:
        raise InputError(
            f"{files.name} already exists, and is not a store that mcstudy can add to. "
            "Nothing was changed. Give a new name, or an empty folder."
        )
    return None


def reshaped(files: Files, layout: Layout) -> Iterator[str]:
    """Name the arrays that a layout would store otherwise than a store has them."""
    stored = stored_arrays(files)
    stored = {name: array for name, array in stored.items() if name not in ENSEMBLE_DIMS}
    labels = {array.name: values for array, values in layout.coordinates()}
    given = {a.name: a for a in (*layout.arrays, *(array for array, _ in layout.coordinates()))}
    found = read_coordinates(files, labels)
    for name in stored | given if stored else ():
        if name not in stored or name not in given:
            yield f'the model {"no longer" if name in stored else "now"} stores "{name}"'
        elif _form(stored[name]) != _form(given[name]):
            yield f'the shape or the type of "{name}" has changed'
        elif name in found and found[name] != list(labels[name]):
            yield f'the labels of "{name}" have changed'


def read_coordinates(files: Files, names: Iterable[str]) -> dict[str, list[Any]]:
    """Return those of some coordinates that are stored, and intact."""
    stored = stored_arrays(files)
    arrays = [stored[name] for name in names if name in stored]
    contents = files.read_many([array.key(0) for array in arrays])
    return {
        array.name: array.decode(content).tolist()
        for array, content in zip(arrays, contents, strict=True)
        if is_intact(content)
    }


def stored_axes(files: Files, manifest: Manifest) -> list[Axis] | None:
    """Return a store's sweep, with its cases as they were drawn, or None if those are lost."""
    cases, axes = manifest.cases, []
    drawn = [name for each in cases.values() if each.sample for name in each.parameters]
    found = read_coordinates(files, drawn)
    if len(found) < len(drawn):
        return None
    for dim, labels in manifest.sweep.items():
        columns, seed = {dim: labels}, None
        if each := cases.get(dim):
            columns = {n: each.values(n, labels, found.get(n, ())) for n in each.parameters}
            seed = manifest.study["seed"] if each.sample else None
        axes.append(Axis(dim, manifest.study["sweep"][dim], labels, columns, seed))
    return axes


def stored_arrays(files: Files) -> dict[str, StoredArray]:
    nodes = (read_root(files) or {}).get("consolidated_metadata", {}).get("metadata", {})
    return {name: StoredArray.from_metadata(name, node) for name, node in nodes.items()}


def _form(array: StoredArray) -> tuple[Any, ...]:
    return array.dtype, *array.chunk_shape.items()


def write_metadata(files: Files, layout: Layout, manifest: Manifest) -> None:
    """Create, grow or repair a store's metadata. The root's file comes last, and commits it all."""
    ensemble = {"member": manifest.members}
    if layout.has_sums:
        ensemble["chunk"] = layout.chunking.count(manifest.members)
    attributes = manifest.attributes()
    # From here on the folder is known as this study's, whenever the driver is killed.
    _update(files, {MARKER: _json(group_metadata(attributes, {}))}, durable=True)
    nodes = {array.name: array.metadata(ensemble) for array in layout.arrays}
    contents = {}
    for array, labels in layout.coordinates():
        nodes[array.name] = array.metadata(ensemble)
        contents[array.key(0)] = array.encode(labels)
    for dim, size in ensemble.items():
        array = StoredArray(dim, {dim: _NUMBERS_PER_FILE}, "int64", {"long_name": dim})
        nodes[dim] = array.metadata(ensemble)
        contents |= _numbering(array, manifest.first_member or 0, size)
    contents |= {f"{name}/{ROOT}": _json(node) for name, node in nodes.items()}
    _update(files, contents)
    _update(files, {ROOT: _json(group_metadata(attributes, nodes))}, durable=True)


def group_metadata(attributes: Mapping[str, Any], nodes: Mapping[str, Any]) -> dict[str, Any]:
    """Return a group's ``zarr.json``, with that of its arrays, ``nodes``, if there are any."""
    group = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    consolidated = {"kind": "inline", "must_understand": False, "metadata": nodes}
    return group | {"consolidated_metadata": consolidated} if nodes else group


def numbering_keys(dim: str, size: int) -> list[str]:
    """Return the files of the coordinate ``member`` or ``chunk``."""
    return [f"{dim}/c/{place}" for place in range(-(-size // _NUMBERS_PER_FILE))]


def _numbering(array: StoredArray, first: int, size: int) -> Iterator[tuple[str, bytes]]:
    """Each file is full, also past the array's end, so that growth changes none."""
    for place, start in enumerate(range(first, first + size, _NUMBERS_PER_FILE)):
        yield array.key(place), array.encode(np.arange(start, start + _NUMBERS_PER_FILE))


def _update(files: Files, contents: Mapping[str, bytes], *, durable: bool = False) -> None:
    present = zip(contents, files.read_many(list(contents)), strict=True)
    if changed := {key: contents[key] for key, found in present if found != contents[key]}:
        files.write(changed, durable=durable)


def _json(node: Mapping[str, Any]) -> bytes:
    return json.dumps(node, indent=1).encode()
