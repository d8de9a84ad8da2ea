"""Reading the files of a store as mcstudy wrote them, several times as fast as zarr does."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcstudy.store.arrays import ENSEMBLE_DIMS, StoredArray, is_intact
from mcstudy.store.files import Files, before_any_work
from mcstudy.store.labelled import LightDataset, Variable


def table_in(files: Files, root: Mapping[str, Any]) -> LightDataset | None:
    """Return a store's arrays, unread, or None if another program has written any of them."""
    variables, along_cases = {}, set()
    for name, node in root["consolidated_metadata"]["metadata"].items():
        if (array := _own(name, node)) is None:
            return None
        attributes = dict(array.attributes)
        along_cases.update(attributes.pop("coordinates", "").split())
        data = _Unread(files, array, tuple(node["shape"]))
        variables[name] = Variable(tuple(array.chunk_shape), data, attributes)
    coords = {n: v for n, v in variables.items() if v.dims == (n,) or n in along_cases}
    return LightDataset(
        {n: v for n, v in variables.items() if n not in coords}, coords, root["attributes"]
    )


def _own(name: str, node: Mapping[str, Any]) -> StoredArray | None:
    with suppress(KeyError, TypeError, ValueError):
        array = StoredArray.from_metadata(name, node)
        sizes = zip(array.chunk_shape, node["shape"], strict=True)
        ensemble = {dim: size for dim, size in sizes if dim in ENSEMBLE_DIMS}
        if len(ensemble) <= 1 and array.metadata(ensemble) == node:
            return array
    return None


@dataclass(frozen=True)
class _Unread:
    files: Files
    array: StoredArray
    shape: tuple[int, ...]

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        """Read the chunks that some slices touch. That of the ensemble has no step."""
        for axis, (dim, size) in enumerate(self.array.chunk_shape.items()):
            if dim in ENSEMBLE_DIMS:
                start, stop, _ = index[axis].indices(self.shape[axis])
                first = start // size
                chunks = self._read(range(first, max(-(-stop // size), first + 1)))
                within = slice(start - first * size, stop - first * size)
                return np.concatenate(chunks, axis)[(*index[:axis], within, *index[axis + 1 :])]
        return self._read(range(1))[0][index]

    def _read(self, chunks: range) -> list[np.ndarray]:
        keys = [self.array.key(chunk) for chunk in chunks]
        with before_any_work():
            contents = self.files.read_many(keys)
        for key, content in zip(keys, contents, strict=True):
            if content is not None and not is_intact(content):
                raise ValueError(f"{key} does not match its checksum")
        return [self.array.decode(each) if each else self.array.blank() for each in contents]
