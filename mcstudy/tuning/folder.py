"""A tuning folder belongs to one problem, and to one driver at a time."""

import json
import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

from mcstudy.common.errors import InputError
from mcstudy.store.claim import Claim
from mcstudy.store.files import BOOKKEEPING, Files, Location, before_any_work, open_files
from mcstudy.store.history import Change, Comparison, Compatibility, other_study, resumed
from mcstudy.store.manifest import Manifest
from mcstudy.store.metadata import IGNORED_FILES, MARKER, ROOT
from mcstudy.tuning.problem import Problem

BEST, TUNED, TRIALS, HOLDOUT = "best.json", "tuned.toml", "trials.zarr", "holdout.zarr"
OPTIMA, FRONT = "optima.zarr", "front.zarr"
IDENTITY = f"{BOOKKEEPING}/tuning.json"
_CONCLUSION = f"{BOOKKEEPING}/conclusion.json"


class Folder:
    """The output of a problem. Making one checks the folder, and writes nothing.

    Attributes:
        manifest: The study's, without the values that stand in for tuned ones.
        compat: What has changed in the code since the folder was last written.
        metrics_from: For each metric that was added or changed, the first trial that has it.
    """

    def __init__(self, location: Location, problem: Problem, accept_changes: bool = False) -> None:
        self.files: Files = open_files(location)
        if "://" in self.files.url:
            raise InputError(
                f"{self.files.name}: Optuna's journal needs a folder, not a URL. "
                "Only the driver has to reach it."
            )
        self.claim = Claim(self.files)
        self._problem, self._accept = problem, accept_changes
        self.manifest = self._given = _manifest_of(problem)
        self.compat = Compatibility(self.files.name, "folder", Change(), accept_changes)
        self.metrics_from: dict[str, int] = {}
        self._metrics = self._given.metrics
        with before_any_work():
            self.exists = self._match()

    @property
    def known_from(self) -> int:
        """The first trial whose values the present code and metrics would give again."""
        return max([self.comparable_from, *self.metrics_from.values()])

    @property
    def comparable_from(self) -> int:
        """The first trial since the last accepted change. Earlier values cannot compete."""
        return max([0, *(writer.first for writer in self.manifest.history if writer.accepted)])

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Claim the folder, and mark it as this problem's."""
        with self.claim:
            with before_any_work():
                self.files.remove(self.claim.temporaries)
                if not self._match():
                    self.files.write({IDENTITY: self._identity()}, durable=True)
            yield

    @property
    def versions(self) -> dict[str, str]:
        """Those that compute what is written now."""
        return self._given.versions

    def finished(self, trials: int) -> dict[str, Any] | None:
        """Return the content of ``best.json``, if it stands for a journal of so many trials.

        A mere upgrade leaves no work, though it may change the metrics of a built-in model.
        """
        change, is_same = self.compat.change, self._metrics == self._given.metrics
        is_harmless = (
            (is_same or not self._given.code) if change.is_upgrade else is_same and not change
        )
        results = (BEST, TUNED, f"{TRIALS}/{ROOT}", f"{HOLDOUT}/{ROOT}")
        if is_harmless and all(map(self.files.exists, results)):
            with suppress(ValueError, TypeError, KeyError, AttributeError):
                holdout, best = json.loads(self.files.read(_CONCLUSION) or b"")
                made = sum(search["trials"] for search in best.get("optima", [best]))
                if (holdout, made) == (len(self._problem.holdout), trials):
                    return dict(best)
        return None

    def use_versions(self, versions: Mapping[str, str], *, is_empty: bool) -> None:
        """Take the workers' versions for the present ones, in place of the driver's."""
        self._given = replace(self._given, versions=dict(versions))
        if is_empty:
            self.manifest = replace(self.manifest, versions=self._given.versions)
            self.files.write({IDENTITY: self._identity()}, durable=True)
        self._match()

    def redefined_from(self, trials: int) -> dict[str, int]:
        """Return what `metrics_from` is once the present metrics take over at some trial."""
        now = self._given.metrics
        return self.metrics_from | {k: trials for k in now if _redefined(k, self._metrics, now)}

    def resume(self, trials: int, check: Comparison) -> None:
        """Take the folder over for the present code and metrics from a trial on, or refuse it."""
        self.metrics_from = self.redefined_from(trials)
        writer, manifest = self.compat.admit(self._given, check, trials), self.manifest
        self.manifest = replace(
            manifest,
            history=manifest.history + [writer] * bool(writer.changes),
            warnings=sorted({*manifest.warnings, *check.warnings}),
        )
        self.claim.check()
        self.files.remove([_CONCLUSION])
        self.files.write({IDENTITY: self._identity()}, durable=True)

    def reopen(self) -> Files:
        """Withdraw any earlier conclusion, and return the place for a new holdout."""
        self.claim.check()
        self.files.remove([_CONCLUSION, BEST])
        for name in (HOLDOUT, TRIALS, OPTIMA, FRONT):
            with self.files.reporting("written"), suppress(FileNotFoundError):
                shutil.rmtree(os.path.join(self.files.url, name))
        return open_files(os.path.join(self.files.name, HOLDOUT))

    def conclude(self, best: Mapping[str, Any], results: Mapping[str, bytes]) -> None:
        self.claim.check()
        self.files.write(results)
        self.files.write({_CONCLUSION: json.dumps([len(self._problem.holdout), best]).encode()})

    def _match(self) -> bool:
        """Refuse any other folder than an empty one or this problem's, and tell if it is that."""
        name, entries = self.files.name, set(self.files.entries()) - IGNORED_FILES
        if (content := self.files.read(IDENTITY)) is None:
            if entries - {BOOKKEEPING} or self.files.exists(MARKER):
                raise InputError(
                    f"{name} already exists, and is not a tuning folder. Nothing was changed. "
                    "Give a new name, or an empty folder."
                )
            return False
        try:
            stored = json.loads(content)
            manifest = Manifest.from_attributes(stored["manifest"], name)
            differences = list(self._differences(stored["search"], manifest))
            chunk, self.metrics_from = int(stored["chunk"]), dict(stored.get("metrics_from", {}))
        except InputError:
            raise
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{name}/{IDENTITY} is damaged. Give a new folder.") from None
        if differences:
            fault = other_study(name, "trials", differences)
            raise InputError(f"{fault} Give a new folder, or undo the change.")
        self._problem.chunk = chunk
        self.compat = Compatibility(
            name, "folder", Change.between(manifest, self._given), self._accept
        )
        self.manifest = resumed(manifest, self._given)
        self._metrics = manifest.metrics
        return True

    def _differences(self, before: dict[str, Any], manifest: Manifest) -> Iterator[str]:
        now, problem = self._search(), self._problem
        for key in before | now:
            if before.get(key) != now.get(key):
                was, is_now = (each.get(key, "absent") for each in (before, now))
                yield f"{key} was {was}, and is {is_now}"
        yield from manifest.differences(self._given, problem.layout.plan.wiring.defaults())
        for name in problem.goals.metrics if before == now else ():
            if _redefined(name, manifest.metrics, self._given.metrics):
                kind = "objective" if name in problem.goals.directions else "bounded metric"
                yield f"the {kind}, {name}, is defined otherwise"

    def _search(self) -> dict[str, Any]:
        """Return what decides the trials. Their number, the starts and the holdout may change."""
        problem, table = self._problem, self._problem.table
        options = {"subject_to": table.subject_to, "over": table.over, "race": table.race}
        return {
            "members": len(problem.members),
            "[tune] batch": problem.batch,
            "the objective": " and ".join(f"to {how} {k}" for k, how in table.objectives.items()),
            **{f"[tune.space] {k}": json.dumps(v) for k, v in problem.space.table().items()},
            **{f"[tune] {k}": json.dumps(v, sort_keys=True) for k, v in options.items() if v},
        }

    def _identity(self) -> bytes:
        identity = {
            "manifest": self.manifest.attributes(),
            "search": self._search(),
            "chunk": self._problem.chunk,
            "metrics_from": self.metrics_from,
        }
        return json.dumps(identity).encode()


def _manifest_of(problem: Problem) -> Manifest:
    manifest = Manifest.of(problem.layout)
    sections = {
        section: {k: v for k, v in manifest.study[section].items() if k not in problem.table.space}
        for section in problem.study.model.sections
    }
    return replace(manifest, study=manifest.study | sections)


def _redefined(metric: str, stored: Mapping[str, Any], given: Mapping[str, Any]) -> bool:
    words = {"meaning": "", "caution": ""}
    return bool(stored.get(metric, {}) | words != given[metric] | words)
