"""A tuning folder belongs to one problem, and to one driver at a time."""

import json
import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from typing import Any

from mcstudy.study.errors import InputError
from mcstudy.study.store.claim import Claim
from mcstudy.study.store.files import BOOKS, SCRATCH, Files, Location, before_any_work, open_files
from mcstudy.study.store.manifest import Manifest
from mcstudy.study.store.metadata import CLUTTER, FIRST, ROOT
from mcstudy.study.tuning.problem import Problem
from mcstudy.study.tuning.space import space_table

BEST, TUNED, TRIALS, HOLDOUT = "best.json", "tuned.toml", "trials.zarr", "holdout.zarr"
IDENTITY = f"{BOOKS}/tuning.json"
_CONCLUSION = f"{BOOKS}/conclusion.json"
_LISTED_DIFFERENCES = 8


class Folder:
    """The output of a problem. Making one checks the folder, and writes nothing."""

    def __init__(self, location: Location, problem: Problem) -> None:
        self.files: Files = open_files(location)
        if "://" in self.files.url:
            raise InputError(
                f"{self.files.name}: Optuna's journal needs a folder, not a URL. "
                "Only the driver has to reach it."
            )
        self.claim = Claim(self.files)
        self._problem = problem
        with before_any_work():
            self.exists = self._match()

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Claim the folder, and mark it as this problem's."""
        files = self.files
        with ExitStack() as stack:
            with before_any_work():
                drafts = files.entries(SCRATCH)
                stack.enter_context(self.claim)
                files.remove([f"{SCRATCH}/{name}" for name in drafts])
                if not self._match():
                    files.write({IDENTITY: json.dumps(self._identity()).encode()}, durable=True)
            yield

    def conclusion(self, trials: int) -> dict[str, Any] | None:
        """Return the content of ``best.json``, if a journal of so many trials leaves no work."""
        results = (BEST, TUNED, f"{TRIALS}/{ROOT}", f"{HOLDOUT}/{ROOT}")
        if trials >= self._problem.trials and all(map(self.files.exists, results)):
            with suppress(ValueError, TypeError):
                holdout, best = json.loads(self.files.read(_CONCLUSION) or b"")
                if (holdout, best["trials"]) == (len(self._problem.holdout), trials):
                    return dict(best)
        return None

    def reopen(self) -> Files:
        """Withdraw any earlier conclusion, and return the place for a new holdout."""
        self.claim.check()
        self.files.remove([_CONCLUSION, BEST])
        holdout = open_files(os.path.join(self.files.name, HOLDOUT))
        with self.files.reporting("written"), suppress(FileNotFoundError):
            shutil.rmtree(holdout.url)
        return holdout

    def conclude(self, best: Mapping[str, Any], results: Mapping[str, bytes]) -> None:
        self.claim.check()
        self.files.write(results)
        self.files.write({_CONCLUSION: json.dumps([len(self._problem.holdout), best]).encode()})

    def _match(self) -> bool:
        """Refuse any other folder than an empty one or this problem's, and tell if it is that."""
        name, entries = self.files.name, set(self.files.entries()) - CLUTTER
        if (content := self.files.read(IDENTITY)) is None:
            if entries - {BOOKS} or self.files.exists(FIRST):
                raise InputError(
                    f"{name} already exists, and is not a tuning folder. Nothing was changed. "
                    "Give a new name, or an empty folder."
                )
            return False
        try:
            stored = json.loads(content)
            differences, chunk = list(self._differences(stored)), int(stored["chunk"])
        except InputError:
            raise
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{name}/{IDENTITY} is damaged. Give a new folder.") from None
        if differences:
            raise InputError(
                f"{name} holds a different study, and trials are never mixed: "
                f"{'; '.join(differences[:_LISTED_DIFFERENCES])}. "
                "Give a new folder, or undo the change."
            )
        self._problem.chunk = chunk
        return True

    def _differences(self, stored: dict[str, Any]) -> Iterator[str]:
        manifest = Manifest.from_attributes(stored["manifest"], self.files.name)
        before, now = stored["search"], self._identity()["search"]
        for key in before | now:
            if before.get(key) != now.get(key):
                was, is_now = (each.get(key, "absent") for each in (before, now))
                yield f"{key} was {was}, and is {is_now}"
        yield from manifest.differences(self._manifest())
        if manifest.metrics != self._manifest().metrics:
            yield "the model's metrics have changed"

    def _identity(self) -> dict[str, Any]:
        """Return all that decides the trials. Their number, and the holdout's size, may change."""
        problem = self._problem
        search = {
            "members": len(problem.members),
            "[tune] batch": problem.batch,
            "the objective": f"to {problem.direction} {problem.objective}",
            **{f"[tune.space] {k}": json.dumps(v) for k, v in space_table(problem.space).items()},
        }
        return {"manifest": self._manifest().attributes(), "search": search, "chunk": problem.chunk}

    def _manifest(self) -> Manifest:
        """Return the study's manifest, without the values that stand in for tuned ones."""
        manifest, space = Manifest.of(self._problem.layout), self._problem.space
        sections = {
            section: {k: v for k, v in manifest.study[section].items() if k not in space}
            for section in self._problem.study.model.sections
        }
        return replace(manifest, study=manifest.study | sections)
