"""What has changed since a store or a tuning folder was last written, and whether it goes on."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

from mcstudy.common.errors import InputError
from mcstudy.model.code.fingerprint import BYTECODE, UNITS
from mcstudy.store.manifest import Manifest, Writer

_LISTED = 8
ACCEPT = "--accept-changes (in Python, accept_changes=True)"


@dataclass(frozen=True)
class Comparison:
    """What came of computing stored members again.

    Attributes:
        differing: The outputs, or the metrics of trials, that are not as stored.
        complete: Everything that is stored was computed again.
        inexact: Those that differ each time, or could not be compared member by member.
    """

    members: int = 0
    differing: Sequence[str] = ()
    complete: bool = False
    inexact: Sequence[str] = ()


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
        # A built-in model has no hashes of code, and its outputs change only with mcstudy.
        is_edited |= bool((logic or unclear) and (stored.code or given.code))
        if UNITS in logic:
            logic.remove(UNITS)
            versions.append("the units of an output have changed")
        if logic and stored.code == given.code:  # An object's hidden state may be a mere cache.
            versions, logic = [*versions, f"objects in {', '.join(logic)} have changed"], []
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
        changes = self.change.phrases()
        listed = "; ".join(changes)
        is_proof = check.complete and not check.inexact
        is_unproven = self.change.logic or (self.change.unclear and not is_proof)
        if check.differing and not self._accept:
            outputs = ", ".join(check.differing[:_LISTED])
            raise self._refusal(f"{listed}. Computed again, its members differ in {outputs}")
        if is_unproven and not self._accept:
            inexact = f"{', '.join(check.inexact[:_LISTED])} cannot be compared exactly"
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
    """Return what has surely changed, and what may have. Format 1 hashed whole files only."""
    edited = [name for name, whole in given.code.items() if stored.code.get(name) != whole]
    if stored.logic is None or stored.logic.get(BYTECODE) != (given.logic or {}).get(BYTECODE):
        data = [name for name in edited if name in stored.code and _is_data(name, given)]
        return data, [name for name in edited if not _is_data(name, given)]
    before, now = stored.logic, given.logic or {}
    return [name for name in before | now if before.get(name) != now.get(name)], []


def _is_data(name: str, given: Manifest) -> bool:
    """Only a file that is not code has the same hash for its logic as for its bytes."""
    return "." in name and (given.logic or {}).get(name) == given.code[name]
