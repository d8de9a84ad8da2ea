"""What a store says about itself: its attributes, and which of them a resumed run must match."""

import json
import platform
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, fields
from importlib import metadata
from typing import Any

import mcstudy
from mcstudy.study.errors import InputError
from mcstudy.study.layout import Chunking, Layout
from mcstudy.study.parameters import show
from mcstudy.study.wiring import STUDY_KEYS

FORMAT_VERSION = 1
_AS_JSON = ("study", "metrics", "code", "versions")
_LIBRARIES = ("numpy", "numba", "scipy", "distributed", "numcodecs", "zarr", "xarray")


@dataclass(frozen=True)
class Manifest:
    """A store's attributes. docs/store-format.md describes each."""

    title: str
    model: str
    model_version: str
    study: dict[str, Any]
    metrics: dict[str, dict[str, Any]]
    objective: str
    code: dict[str, str]
    versions: dict[str, str]
    members_per_chunk: int
    members_per_batch: int
    first_member: int | None = None

    @property
    def members(self) -> int:
        return int(self.study["members"])

    @property
    def sweep(self) -> dict[str, list[Any]]:
        return dict(self.study["sweep"])

    @property
    def parameters(self) -> dict[str, Any]:
        """The value of every parameter that is not swept, by its bare name."""
        sections = (table for key, table in self.study.items() if key not in STUDY_KEYS)
        return {name: value for table in sections for name, value in table.items()}

    @property
    def chunking(self) -> Chunking:
        return Chunking(self.members_per_chunk, self.members_per_batch)

    @classmethod
    def of(cls, layout: Layout) -> "Manifest":
        study, model = layout.study, layout.study.model
        return cls(
            title=study.title,
            model=model.name,
            model_version=str(model.version),
            study=study._tables(),
            metrics={name: {"kind": m.kind, **asdict(m)} for name, m in model.metrics.items()},
            objective=model.objective or "",
            code=study._code.hashes(),
            versions=_versions(),
            members_per_chunk=layout.chunking.chunk,
            members_per_batch=layout.chunking.batch,
        )

    @classmethod
    def from_attributes(cls, attributes: Mapping[str, Any], name: str) -> "Manifest":
        """Read the attributes of a store or a dataset. ``name`` stands in an error."""
        version = attributes.get("format_version")
        if version is None or "study" not in attributes:
            raise InputError(f"{name} is not an mcstudy store, or has lost its attributes.")
        if version != FORMAT_VERSION:
            raise InputError(
                f"{name} has store format {version}, and this mcstudy reads format "
                f"{FORMAT_VERSION}. Upgrade mcstudy."
            )
        try:
            values = {f.name: attributes[f.name] for f in fields(cls) if f.name in attributes}
            return cls(**values | {key: json.loads(values[key]) for key in _AS_JSON})
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"{name} has damaged attributes ({error}).") from None

    def attributes(self) -> dict[str, Any]:
        """Tables are held as JSON text, so that a dataset can also be saved as netCDF."""
        values = {key: value for key, value in asdict(self).items() if value is not None}
        tables = {key: json.dumps(values[key]) for key in _AS_JSON}
        return {"format_version": FORMAT_VERSION} | values | tables

    def differences(self, other: "Manifest") -> Iterator[str]:
        """Name whatever would make another study's members unlike those stored here."""
        stored, given = self._identity(), other._identity()
        for name in stored | given:
            if stored.get(name) != given.get(name):
                yield f"{name} was {stored.get(name, 'absent')}, and is {given.get(name, 'absent')}"
        if self.sweep.keys() == other.sweep.keys() and list(self.sweep) != list(other.sweep):
            yield f"the order of the sweep was {', '.join(self.sweep)}"
        for name in self.sweep.keys() & other.sweep.keys():
            if self.sweep[name] != other.sweep[name] and stored[name] == given[name]:
                yield f"the values of {name} have changed"
        names = [
            name for name in self.code | other.code if self.code.get(name) != other.code.get(name)
        ]
        if names and self.model == other.model:
            yield f"the model's code has changed, in {', '.join(names)}"

    def _identity(self) -> dict[str, str]:
        return {
            "the model": f"{show(self.model)} (version {self.model_version})",
            "the seed": show(self.study["seed"]),
            "the keep list": show(self.study["keep"]),
            **{name: json.dumps(v, ensure_ascii=False) for name, v in self.parameters.items()},
            **{name: f"swept over {show(values)}" for name, values in self.sweep.items()},
        }


def _versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in _LIBRARIES}
    return {"mcstudy": mcstudy.__version__, "python": platform.python_version(), **libraries}
