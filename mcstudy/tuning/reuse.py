"""A finished sweep as the beginning of a search."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mcstudy.common.errors import InputError
from mcstudy.model.metrics import Nonuniformity
from mcstudy.model.parameters import show
from mcstudy.results.samples import Samples
from mcstudy.store.arrays import DONE, FAILED
from mcstudy.store.files import Location, before_any_work, open_files
from mcstudy.store.history import Change, accepted_changes
from mcstudy.store.manifest import Manifest
from mcstudy.store.metadata import stored_axes
from mcstudy.store.reading import FIX
from mcstudy.study.axes import changes_of
from mcstudy.study.points import key_of
from mcstudy.study.tune_table import is_within
from mcstudy.tuning.goals import spread_out
from mcstudy.tuning.problem import Problem, Setting
from mcstudy.tuning.recheck import compare
from mcstudy.tuning.scoring import Compute
from mcstudy.tuning.space import Params, point_key
from mcstudy.tuning.stored import measured_in, status_at
from mcstudy.tuning.trials import REUSED, Trial

_WITHOUT = "Leave out --reuse"


class ReusedSweep:
    """The points of a store that lie in the search space, or else an `InputError`.

    Those that have the trials' very members become trials, at no cost. Otherwise values cannot be
    compared, and the best points are only tried first.

    Attributes:
        trials: For each setting, the points that can be taken over.
        why_not: What keeps any from that.
    """

    def __init__(self, location: Location, problem: Problem) -> None:
        self._problem = problem
        with before_any_work():
            self._store = store = Samples(location)
            self._points = self._stored_points(store.manifest)
        self.name, self.why_not = store.name, self._why_not_trials(store.manifest)
        plan = problem.layout.plan
        read = frozenset().union(*(node.depends for node in plan.variants))
        self._fixed = sorted(read.difference(problem.table.space))
        self._scored: dict[Setting, list[Trial]] = {}
        self.trials: dict[Setting, list[Trial]] = {}
        self._by_fixed: dict[Hashable, list[int]] = defaultdict(list)
        for place, values in enumerate(self._points):
            self._by_fixed[self._key(values)].append(place)
        for setting in problem.settings:
            self._score(setting)
        if not any(self._scored.values()):
            raise self._refusal(next(self._why_none()))

    def hints(self, setting: Setting) -> list[Params]:
        """Return the best points, as many as make a batch."""
        goals, trials = self._problem.goals, self._scored[setting]
        levels = np.array([trial.levels_of(goals).max(axis=1) for trial in trials]).reshape(
            -1, len(goals)
        )
        valued = np.flatnonzero(np.isfinite(levels).all(axis=1))
        if goals.split > 1:
            front = valued[goals.front(levels[valued])]
            best = front[spread_out(levels[front, : goals.split], self._problem.batch)]
        else:
            best = valued[np.lexsort((levels[valued, 0], goals.violation(levels[valued])))]
        return [trials[number].params for number in best[: self._problem.batch]]

    def check(self, compute: Compute) -> None:
        """Compute the first and the last of the trials again, and take none unless they agree."""
        taken = [(s, t) for s, trials in self.trials.items() for t in trials if not t.lost]
        found = compare(self._problem, taken[:1] + taken[1:][-1:], compute)
        if names := [*found.differing, *found.drifted]:
            self.why_not = f"computed again, they differ in {', '.join(names)}"
            self.trials = {setting: [] for setting in self.trials}

    def _stored_points(self, manifest: Manifest) -> list[dict[str, Any]]:
        problem, store = self._problem, self._store
        if manifest.model != (model := problem.study.model.name):
            raise self._refusal(f"the model was {show(manifest.model)}, and is {show(model)}")
        if store.counts["pending"].values.any():
            raise InputError(f"{store.name} is not finished. Run its study again. Or: {_WITHOUT}.")
        for output in (o for name in problem.goals.metrics for o in problem.metrics[name].outputs):
            if output not in store.source:
                raise self._refusal(f'it does not store "{output}"')
        if (axes := stored_axes(open_files(store.name), manifest)) is None:
            raise InputError(f"{store.name} has a missing or damaged coordinate. {FIX}")
        base = problem.wiring.defaults() | manifest.parameters
        return [base | change for change in changes_of(axes)]

    def _why_not_trials(self, old: Manifest) -> str:
        problem = self._problem
        change = Change.between(old, Manifest.of(problem.layout))
        if change.logic or change.unclear or any(accepted_changes(old)):
            return "other code computed them"
        if old.study["seed"] != problem.study.seed or old.first_member is not None:
            return "they have other members"
        has_sums = any(isinstance(problem.metrics[k], Nonuniformity) for k in problem.goals.metrics)
        if old.members < len(problem.members) or (has_sums and old.members > len(problem.members)):
            return f"they have {old.members:,} members, and the trials {len(problem.members):,}"
        return ""

    def _key(self, values: Mapping[str, Any]) -> Hashable:
        return tuple(key_of(values.get(name)) for name in self._fixed)

    def _score(self, setting: Setting) -> None:
        problem, store = self._problem, self._store
        found = [self._inside(setting, scenario) for scenario in problem.scenarios]
        keys = [key for key in found[0] if all(key in each for each in found)]
        places = np.array([[each[key] for each in found] for key in keys], int)
        points = [setting.space.point(dict(key)) for key in keys]
        members = store.manifest.members if self.why_not else len(problem.members)
        scored = measured_in(problem, store, points, places, members)
        self._scored[setting] = [replace(each.trial, origin=REUSED) for each in scored]
        status = status_at(store, places, members)
        self.trials[setting] = [
            trial
            for trial, own, states in zip(self._scored[setting], places, status, strict=True)
            if not self.why_not and np.isin(states, (DONE, FAILED)).all()
            if all(self._is_usual(self._points[place], trial.params) for place in own)
        ]

    def _inside(self, setting: Setting, scenario: Params) -> dict[tuple[Any, ...], int]:
        """Return the place of each point of the space that the store has in one scenario."""
        space, found = setting.space, dict[tuple[Any, ...], int]()
        for place in self._by_fixed[
            self._key({**self._problem.usual, **setting.values, **scenario})
        ]:
            if space.holds(values := self._points[place]):
                point = space.point(values)
                if point_key(point) not in found or self._is_usual(values, point):
                    found[point_key(point)] = place
        return found

    def _is_usual(self, values: Mapping[str, Any], point: Params) -> bool:
        """A trial has the study's own value of a parameter whose condition it does not meet."""
        unused = self._problem.table.space.keys() - point.keys()
        return all(values[name] == self._problem.usual[name] for name in unused)

    def _why_none(self) -> Iterator[str]:
        problem = self._problem
        wanted = [
            {**problem.usual, **s.values, **c} for s in problem.settings for c in problem.scenarios
        ]
        for name in self._fixed:
            was, now = (
                {key_of(v.get(name)): v.get(name) for v in each} for each in (self._points, wanted)
            )
            if lacking := [now[key] for key in now if key not in was]:
                yield f"it has no point with {name} = {show(lacking[0])}"
        for name, entry in problem.table.space.items():
            if not any(is_within(entry, values[name]) for values in self._points):
                yield f"its {name} lies outside [tune.space]"
        yield "none of its points lies in [tune.space] with the study's other values"

    def _refusal(self, reason: str) -> InputError:
        return InputError(
            f"{self._store.name} shares nothing with this search: {reason}. {_WITHOUT}, or undo "
            "the change."
        )
