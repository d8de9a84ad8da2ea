"""Zarr version 3 arrays, written directly: a worker needs neither zarr nor xarray for a chunk."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeGuard

import google_crc32c
import numpy as np
from numcodecs import VLenUTF8, blosc

PENDING, DONE, FAILED, NOT_NEEDED = 0, 1, 2, 3
ENSEMBLE_DIMS = ("member", "chunk")
SUMMED = "member: sum"  # In the words of the CF conventions.
_LEVEL = 5
KEY_STYLES = (("default", "/"), ("v2", "/"), ("default", "."))
"""Zarr's ways to name the files of chunks, of which no two give the same name."""

_FILLS = {"float64": "NaN", "float32": "NaN", "string": "", "bool": False}


@dataclass(frozen=True)
class StoredArray:
    """An array that is cut into chunks along ``member`` or ``chunk`` only, if it has either.

    Attributes:
        chunk_shape: The shape of one chunk, by dimension.
        key_style: One of ``KEY_STYLES``.
    """

    name: str
    chunk_shape: Mapping[str, int]
    dtype: str
    attributes: Mapping[str, Any]
    key_style: tuple[str, str] = KEY_STYLES[0]

    @property
    def chunk_bytes(self) -> int:
        return math.prod(self.chunk_shape.values()) * np.dtype(self.dtype).itemsize

    @property
    def chunk_files(self) -> int:
        """A chunk's file, and a folder for each dimension after ``member`` or ``chunk``."""
        dims = list(self.chunk_shape)
        return len(dims) - next(n for n, dim in enumerate(dims) if dim in ENSEMBLE_DIMS)

    @property
    def folder(self) -> str:
        """Where all its chunks lie, if ``member`` or ``chunk`` is its last dimension."""
        return self.key(0).rpartition("/")[0]

    def key(self, chunk: int) -> str:
        places = (str(chunk if dim in ENSEMBLE_DIMS else 0) for dim in self.chunk_shape)
        encoding, separator = self.key_style
        return f"{self.name}/{separator.join([*['c'] * (encoding == 'default'), *places])}"

    def metadata(self, ensemble: Mapping[str, int]) -> dict[str, Any]:
        """Return its ``zarr.json``, given the sizes of ``member`` and ``chunk``."""
        return {
            "zarr_format": 3,
            "node_type": "array",
            "shape": [ensemble.get(dim, size) for dim, size in self.chunk_shape.items()],
            "dimension_names": list(self.chunk_shape),
            "data_type": self.dtype,
            "chunk_grid": _named("regular", chunk_shape=list(self.chunk_shape.values())),
            "chunk_key_encoding": _named(self.key_style[0], separator=self.key_style[1]),
            "fill_value": _FILLS.get(self.dtype, 0),
            "codecs": [*self._codecs(), {"name": "crc32c"}],
            "attributes": {
                k: _undated(v) if k == "units" else v for k, v in self.attributes.items()
            },
        }

    @classmethod
    def from_metadata(cls, name: str, metadata: Mapping[str, Any]) -> "StoredArray":
        sizes = metadata["chunk_grid"]["configuration"]["chunk_shape"]
        shape = dict(zip(metadata["dimension_names"], sizes, strict=True))
        keys = metadata["chunk_key_encoding"]
        style = keys["name"], keys.get("configuration", {}).get("separator", "/")
        return cls(name, shape, metadata["data_type"], metadata["attributes"], style)

    def encode(self, values: Any) -> bytes:
        """Return the file of one whole chunk."""
        if self.dtype == "string":
            body = bytes(VLenUTF8().encode(np.array(values, object)))
        else:
            array = np.ascontiguousarray(values, np.dtype(self.dtype).newbyteorder("<"))
            body = blosc.compress(array, b"lz4", _LEVEL, blosc.SHUFFLE)
        return body + google_crc32c.value(body).to_bytes(4, "little")

    def decode(self, content: bytes) -> Any:
        """Return the values in an intact file, in the shape of a chunk."""
        if self.dtype == "string":
            return VLenUTF8().decode(content[:-4])
        values = np.frombuffer(
            blosc.decompress(content[:-4]), np.dtype(self.dtype).newbyteorder("<")
        )
        return values.reshape(tuple(self.chunk_shape.values()))

    def blank(self) -> Any:
        """Return the values of a chunk that has no file."""
        dtype = object if self.dtype == "string" else self.dtype
        return np.full(tuple(self.chunk_shape.values()), _FILLS.get(self.dtype, 0), dtype)

    def _codecs(self) -> list[dict[str, Any]]:
        if self.dtype == "string":
            return [_named("vlen-utf8")]
        size = np.dtype(self.dtype).itemsize
        options = {"cname": "lz4", "clevel": _LEVEL, "shuffle": "shuffle", "blocksize": 0}
        return [_named("bytes", endian="little"), _named("blosc", typesize=size, **options)]


def dtype_of(labels: Sequence[Any]) -> str:
    """Return the data type in which some plain values are stored."""
    kind = np.asarray(labels).dtype.kind
    return {"b": "bool", "i": "int64", "U": "string"}.get(kind, "float64")


def checksum(content: bytes) -> int:
    """Return the checksum that a chunk's file ends with."""
    return int.from_bytes(content[-4:], "little")


def is_intact(content: bytes | None) -> TypeGuard[bytes]:
    """Tell whether a chunk's file is there, and matches the checksum that it ends with."""
    return bool(content and checksum(content) == google_crc32c.value(content[:-4]))


def _undated(units: Any) -> Any:
    """xarray takes any units with "since" in them for dates. To CF, "after" means the same."""
    return units.replace("since", "after") if isinstance(units, str) else units


def _named(name: str, **configuration: Any) -> dict[str, Any]:
    return {"name": name, "configuration": configuration}
