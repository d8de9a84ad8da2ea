"""What a store says about itself: its attributes, and which of them a resumed run must match."""

import json
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any

from mcstudy.common.errors import InputError
from mcstudy.engine.batch import StageWarning
from mcstudy.model.parameters import show
from mcstudy.model.wiring import STUDY_KEYS
from mcstudy.store.chunking import Chunking
from mcstudy.store.coordinates import Cases
from mcstudy.store.layout import Layout
from mcstudy.store.receipts import Receipt
from mcstudy.study.axes import labels_of
from mcstudy.study.study import resolved

FORMAT_VERSION = 3
_OF_FORMAT_3 = {"members_by_point", "case_twins"}  # A store with neither stays in format 2.
_UNSEEDED = (
    'The model makes "{}" with a generator that has no seed, so it differs from worker to worker. '
    "Give that a seed, or draw from rng."
)
_AS_JSON = ("study", "metrics", "code", "versions", "logic", "history", *_OF_FORMAT_3)
_WARNINGS = "doubts"  # Their attribute, which is JSON too.


@dataclass(frozen=True)
class Writer:
    """Code that took a store over, from member ``first`` on, or a tuning folder from that trial.

    Attributes:
        changes: How it differs from the code before it.
        checked: How many stored members it computed again.
        differing: The outputs in which those disagreed.
        accepted: It went on only because the user accepted the changes.
        kept: The first and the last of each span of later members that were stored already.
        reused: The changes are from the code of another store, whose points this one took over.
    """

    first: int
    versions: dict[str, str]
    changes: list[str] = field(default_factory=list)
    checked: int = 0
    differing: list[str] = field(default_factory=list)
    accepted: bool = False
    kept: list[list[int]] = field(default_factory=list)
    reused: bool = False

    def wrote(self, member: int) -> bool:
        """Tell whether a member is its work, or a later writer's."""
        return member >= self.first and not any(low <= member <= high for low, high in self.kept)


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
    logic: dict[str, str] | None = None
    history: list[Writer] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    members_by_point: list[int] | None = None
    case_twins: list[str] | None = None

    def with_warnings(self, warnings: Iterable[StageWarning]) -> "Manifest":
        """Return it with those of some warnings that are about results."""
        more = (f"{warning.stage}() {warning.text}" for warning in warnings if warning.on_result)
        return replace(self, warnings=sorted({*self.warnings, *more}))

    @property
    def writers(self) -> list[Writer]:
        """The code that began the store, and all that followed."""
        return [Writer(0, self.versions), *self.history]

    def is_comparable(self, member: int) -> bool:
        """Tell whether a member, or a trial, was computed since the last accepted change."""
        return all(writer.wrote(member) for writer in self.history if writer.accepted)

    @property
    def members(self) -> int:
        return int(self.study["members"])

    @property
    def sweep(self) -> dict[str, list[Any]]:
        """The labels along each dimension of the sweep."""
        return {name: labels_of(entry) for name, entry in self.study["sweep"].items()}

    @property
    def cases(self) -> dict[str, Cases]:
        """Those dimensions of the sweep that are cases."""
        tables = self.study["sweep"].items()
        return {name: Cases(entry) for name, entry in tables if isinstance(entry, Mapping)}

    @property
    def set_by_cases(self) -> dict[str, str]:
        """For each parameter that cases set, their dimension."""
        return {name: dim for dim, cases in self.cases.items() for name in cases.parameters}

    @property
    def parameters(self) -> dict[str, Any]:
        """The value of every parameter that is not swept, by its bare name."""
        sections = (table for key, table in self.study.items() if key not in STUDY_KEYS)
        return {name: value for table in sections for name, value in table.items()}

    @property
    def chunking(self) -> Chunking:
        return Chunking(self.members_per_chunk, self.members_per_batch)

    def finished_in(self, chunk: int, receipt: Receipt) -> int:
        """Return how many of a chunk's first members are there at every point that needs them."""
        first = chunk * self.members_per_chunk
        pairs = zip(receipt.counts, self.members_by_point or (), strict=False)
        return min((held for held, aim in pairs if first + held < aim), default=receipt.members)

    @classmethod
    def of(cls, layout: Layout, first_member: int | None = None) -> "Manifest":
        study, model = layout.study, layout.study.model
        return cls(
            title=study.title,
            model=model.name,
            model_version=str(model.version),
            study=resolved(study).tables(),
            metrics={name: {"kind": m.kind, **asdict(m)} for name, m in model.metrics.items()},
            objective=model.objective or "",
            code=resolved(study).code.hashes(),
            logic=resolved(study).code.logic(),
            warnings=[_UNSEEDED.format(name) for name in resolved(study).code.unseeded()],
            versions=resolved(study).code.versions(),
            members_per_chunk=layout.chunking.chunk,
            members_per_batch=layout.chunking.batch,
            first_member=first_member,
            case_twins=[*layout.case_twins] or None,
        )

    @classmethod
    def from_attributes(cls, attributes: Mapping[str, Any], name: str) -> "Manifest":
        """Read the attributes of a store or a dataset. ``name`` stands in an error."""
        version = attributes.get("format_version")
        if version is None or "study" not in attributes:
            raise InputError(f"{name} is not an mcstudy store, or has lost its attributes.")
        if version not in range(1, FORMAT_VERSION + 1):
            raise InputError(
                f"{name} has store format {version}, and this mcstudy reads formats "
                f"up to {FORMAT_VERSION}. Upgrade mcstudy."
            )
        try:
            values = {f.name: attributes[f.name] for f in fields(cls) if f.name in attributes}
            values.pop("warnings", None)  # A dataset may have a user's own.
            values |= {key: json.loads(values[key]) for key in _AS_JSON if key in values}
            values["history"] = [Writer(**writer) for writer in values.get("history", ())]
            return cls(**values, warnings=json.loads(attributes.get(_WARNINGS, "[]")))
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"{name} has damaged attributes ({error}).") from None

    def attributes(self) -> dict[str, Any]:
        """Tables are held as JSON text, so that a dataset can also be saved as netCDF."""
        values = {key: value for key, value in asdict(self).items() if value is not None}
        values[_WARNINGS] = json.dumps(values.pop("warnings"))
        tables = {key: json.dumps(values[key]) for key in _AS_JSON if key in values}
        version = 2 if _OF_FORMAT_3.isdisjoint(values) else FORMAT_VERSION
        return {"format_version": version} | values | tables

    def differences(self, other: "Manifest", defaults: Mapping[str, Any]) -> Iterator[str]:
        """Name whatever makes another study a different one, whichever code computes it.

        A parameter that the model has gained, and that stands at its default, belongs to the code.
        """
        stored, given = self._identity(), other._identity()
        for name in stored | given:
            is_new = name not in stored and other.parameters.get(name, ()) == defaults.get(name)
            if stored.get(name) != given.get(name) and not is_new:
                yield f"{name} was {stored.get(name, 'absent')}, and is {given.get(name, 'absent')}"
        before, now = self.study["sweep"], other.study["sweep"]
        if before.keys() == now.keys() and list(before) != list(now):
            yield f"the order of the sweep was {', '.join(before)}"
        for name in before.keys() & now.keys():
            if _ordered(before[name]) != _ordered(now[name]) and stored[name] == given[name]:
                yield f"the {'cases' if name in self.cases else 'values'} of {name} have changed"

    def _identity(self) -> dict[str, str]:
        return {
            "the model": show(self.model),
            "the seed": show(self.study["seed"]),
            "the keep list": show(self.study["keep"]),
            **{name: json.dumps(v, ensure_ascii=False) for name, v in self.parameters.items()},
            **{name: f"swept over {show(values)}" for name, values in self.sweep.items()},
            **{name: str(cases) for name, cases in self.cases.items()},
            **{name: f"set by {dim}" for name, dim in self.set_by_cases.items()},
        }


def _ordered(entry: Any) -> Any:
    """The order of cases counts, and that of sampled inputs. That within a case does not."""
    if not isinstance(entry, Mapping):
        return entry
    return list(entry.items()), list(entry.get("inputs", ()))
