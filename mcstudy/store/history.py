"""What has changed since a store or a tuning folder was last written, and whether it goes on."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

from mcstudy.common.errors import InputError
from mcstudy.model.code.logic import BYTECODE, UNITS
from mcstudy.store.manifest import Manifest, Writer

_LISTED = 8
ACCEPT = "--accept-changes (in Python, accept_changes=True)"
_IF_TIMING = " (if that is a timing, declare it with Output(repeatable=False))"
_UNSEEN = "something that the model uses has changed, such as a data file or a program"


@dataclass(frozen=True)
class Comparison:
    """What came of computing stored members again.

    Attributes:
        differing: The outputs, or the metrics of trials, that are not as stored.
        complete: Everything that is stored was computed again.
        inexact: Those that differ each time, or could not be compared member by member.
        drifted: Those of the inexact ones that are further off than that explains.
    """

    members: int = 0
    differing: Sequence[str] = ()
    complete: bool = False
    inexact: Sequence[str] = ()
    drifted: Sequence[str] = ()

    @property
    def warnings(self) -> list[str]:
        return [drift_warning(self.drifted)] if self.drifted else []

    def __add__(self, other: "Comparison") -> "Comparison":
        return Comparison(
            self.members + other.members,
            [*dict.fromkeys([*self.differing, *other.differing])],
            self.complete and other.complete,
            sorted({*self.inexact, *other.inexact}),
            sorted({*self.drifted, *other.drifted}),
        )


@dataclass(frozen=True)
class Change:
    """How the code that would write next differs from the code that wrote last.

    Attributes:
        versions: A phrase for each change that computing members again can clear.
        logic: The parts of the model whose logic or data has changed.
        unclear: Those that have changed in a way that the record cannot tell from a comment.
        is_upgrade: Only the versions of installed software differ, and nothing of the user's own.
    """

    versions: list[str] = field(default_factory=list)
    logic: list[str] = field(default_factory=list)
    unclear: list[str] = field(default_factory=list)
    is_upgrade: bool = False

    def __bool__(self) -> bool:
        return bool(self.versions or self.logic or self.unclear)

    @classmethod
    def between(cls, stored: Manifest, given: Manifest) -> "Change":
        before, now = stored.writers[-1].versions, given.versions
        implied = ["mcstudy source"] * (before.get("mcstudy") != now["mcstudy"])
        differ = [name for name in now if before.get(name) != now[name] and name not in implied]
        versions = [f"{n} was {before[n]}, and is {now[n]}" for n in differ if n in before]
        if unknown := ", ".join(f"{name} {now[name]}" for name in differ if name not in before):
            versions.append(f"it has no record of {unknown}")
        logic, unclear = _changed_code(stored, given)
        is_edited = any(_is_edited(name, before.get(name, ""), now[name]) for name in differ)
        is_edited |= bool(unclear)
        units = [(each.logic or {}).get(UNITS) for each in (stored, given)]
        if units[0] not in (None, units[1]):
            versions.append("the units of an output have changed")
            # A built-in model has no hashes of code, and its outputs change only with mcstudy.
            is_edited |= bool(stored.code or given.code)
        if stored.model_version != given.model_version:
            logic.append(f"its version (was {stored.model_version}, is {given.model_version})")
        return cls(versions, logic, unclear, bool(differ) and not (logic or is_edited))

    def phrases(self) -> list[str]:
        code = ", ".join((self.logic + self.unclear)[:_LISTED])
        return [f"the model's code has changed, in {code}"] * bool(code) + self.versions


class Compatibility:
    """Decides whether a store or a folder goes on after a change. ``kind`` says which it is.

    ``instead`` is the first fix that a refusal offers, unless that is a new one of the kind.
    """

    def __init__(
        self, name: str, kind: str, change: Change, accept: bool, *, instead: str = ""
    ) -> None:
        self.change = change
        self._name, self._instead, self._accept = name, instead or f"Give a new {kind}", accept
        if change.logic and not accept:
            raise self._refusal(Change(logic=change.logic).phrases()[0])

    @property
    def needs_all(self) -> bool:
        """Only computing everything again can clear a change that may be one of logic."""
        return bool(self.change.unclear) and not self._accept

    def admit(self, given: Manifest, check: Comparison, first: int) -> Writer:
        """Return the record of the writer from ``first`` on, or refuse it."""
        changes = self.change.phrases() or [_UNSEEN] * bool(check.differing)
        listed = "; ".join(changes)
        is_proof = check.complete and not check.inexact
        is_unproven = self.change.logic or (self.change.unclear and not is_proof)
        if check.differing and not self._accept:
            outputs = ", ".join(check.differing[:_LISTED])
            raise self._refusal(
                f"{listed}. Computed again, its members differ in {outputs}"
                + _IF_TIMING * (len(check.differing) == 1)
            )
        if is_unproven and not self._accept:
            inexact = f"{', '.join(check.inexact[:_LISTED])} cannot be compared exactly{_IF_TIMING}"
            raise self._refusal(
                f"{listed}. Its record cannot tell whether the logic has, and "
                f"{inexact if check.inexact else 'it is too large to compute again'}. Run it once "
                "with the earlier code, and it can"
            )
        accepted = bool(is_unproven or check.differing)
        return Writer(first, given.versions, changes, check.members, [*check.differing], accepted)

    def _refusal(self, reason: str) -> InputError:
        return InputError(
            f"{self._name} was written by other code, and results are never mixed unasked: "
            f"{reason}. {self._instead}, undo the change, or go on with {ACCEPT}."
        )


def drift_warning(outputs: Sequence[str]) -> str:
    """Say that outputs which differ each time have moved, which is too unsure for a refusal."""
    return (
        f"A later run gave other {', '.join(outputs)} when a member was computed again, by more "
        "than from one call to the next, so results of two kinds may be mixed. Declare a timing "
        "with Output(repeatable=False)."
    )


def other_study(name: str, mixed: str, differences: Sequence[str]) -> str:
    """Say that a store or a folder holds another study. ``mixed`` names what it holds."""
    listed = "; ".join(differences[:_LISTED])
    return f"{name} holds a different study, and {mixed} are never mixed: {listed}."


def resumed(stored: Manifest, given: Manifest) -> Manifest:
    """Return the manifest with which a store goes on: today's study, and its own past."""
    return replace(
        given,
        versions=stored.versions,
        history=stored.history,
        warnings=sorted({*stored.warnings, *given.warnings}),
        members_per_chunk=stored.members_per_chunk,
        members_per_batch=stored.members_per_batch,
        members_by_point=stored.members_by_point,
        case_twins=stored.case_twins,
    )


def accepted_changes(manifest: Manifest, unit: str = "member") -> Iterator[str]:
    """Yield a sentence for each change that only ``--accept-changes`` let through."""
    for writer in manifest.history:
        if writer.accepted:
            outcome = f"differed in {', '.join(writer.differing)}" if writer.differing else "agreed"
            check = f" Computed again, {writer.checked:,} earlier members {outcome}."
            spans = ", ".join(f"{low:,} to {high:,}" for low, high in writer.kept[:_LISTED])
            but = f" (but for {spans})" * bool(spans)
            which = f"From {unit} {writer.first:,} on{but}," if not writer.reused else "Reused"
            yield (
                f"{which} results come from other code, which was "
                f"accepted: {'; '.join(writer.changes)}.{check * bool(writer.checked)}"
            )


def _is_edited(name: str, before: str, now: str) -> bool:
    """Tell whether a library that differs is editable, or has changed and kept its number."""
    if name.endswith(" source"):
        return name != "mcstudy source"
    return "(" in before and before.partition("(")[0] == now.partition("(")[0]


def _changed_code(stored: Manifest, given: Manifest) -> tuple[list[str], list[str]]:
    """Return the edited parts that have surely changed the logic, and those that may have."""
    edited = [name for name, whole in given.code.items() if stored.code.get(name) != whole]
    before, now = ({**(each.logic or {}), UNITS: ""} for each in (stored, given))
    if before.get(BYTECODE) == now[BYTECODE]:
        return [*edited, *sorted(stored.code.keys() - given.code.keys())] * (before != now), []
    data = [name for name in edited if name in stored.code and name in now]
    return data, [name for name in edited if name not in now]
