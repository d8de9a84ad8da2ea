"""Finding the files that the stages of several workers write over, from what each has noticed."""

from collections import Counter
from collections.abc import Hashable

from mcstudy.engine.file_watch import SURE, Rewrites

_MOST_FILES = 10_000  # A stage may give each member a file of its own.


class SharedFiles:
    def __init__(self) -> None:
        self._evidence: dict[str, Counter[Hashable]] = {}
        self._shared: dict[str, str] = {}  # The first such path of each stage.

    def add(self, thread: Hashable, rewrites: Rewrites) -> None:
        for (stage, path), evidence in rewrites.items():
            self._evidence[path] = by_thread = self._evidence.pop(path, Counter())
            by_thread[thread] += evidence
            if len(by_thread) > 1 and max(by_thread.values()) >= SURE:
                self._shared.setdefault(stage, path)
                del self._evidence[path]
            if len(self._evidence) > _MOST_FILES:
                del self._evidence[next(iter(self._evidence))]

    def warnings(self) -> list[str]:
        return [
            f"{stage}() uses the file {path} on several workers at once, so a member may have got "
            "another's values. Let the stage take the argument scratch, an empty folder of its "
            "own, and keep the file there."
            for stage, path in self._shared.items()
        ]
