"""Growing an ensemble until its standard errors are small enough."""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mcstudy.common.errors import InputError, suggest
from mcstudy.engine.batch import Array
from mcstudy.model.metrics import Quantile
from mcstudy.model.parameters import show
from mcstudy.running.stopping import (
    LEAST_MEMBERS,
    MARGIN,
    MOST_GROWTH,
    bias_warning,
    members_wanted,
)
from mcstudy.store.writing import Store
from mcstudy.study.resolved import MAX_MEMBERS
from mcstudy.study.study import Study
from mcstudy.study.sweep import check_count, check_table

if TYPE_CHECKING:
    import xarray as xr

    from mcstudy.results.samples import Samples

_DEFAULT_CAP = 1_000_000
_TRUSTED_MEMBERS = 30  # A standard error from fewer may be small by luck.
_TRUSTED_TIES = 10_000  # Where other points do vary, and have set the scale.
_NEAR_ZERO = 0.5


class _Target(NamedTuple):
    """A standard error: in a metric's units, or as a share of its value."""

    size: float
    is_relative: bool

    def missed(self, name: str, worst: float) -> str:
        if not self.is_relative:
            found, aim = _distinguishable(worst, self.size, 2)
            return f"The standard error of {name} is {found}, above {aim}."
        found, aim = _distinguishable(100 * worst, 100 * self.size, 3)
        if worst > _NEAR_ZERO:
            return f"{name} cannot be told from zero, so its standard error is not {aim}% of it."
        return f"The standard error of {name} is {found}% of it, above {aim}%."


def _distinguishable(found: float, aim: float, least: int) -> tuple[str, str]:
    """Write two numbers, the first with as many digits as show that it is the greater."""
    target = f"{aim:.12g}"
    rounded = (float(f"{found:.{digits}g}") for digits in range(least, 17))
    shown = next((each for each in rounded if each > float(target)), found)
    return str(shown).removesuffix(".0"), target


def _read_target(name: str, given: Any) -> _Target:
    is_relative = isinstance(given, str) and given.strip().endswith("%")
    size = given if isinstance(given, Real) and not isinstance(given, bool) else math.nan
    if is_relative:
        with suppress(ValueError):
            size = float(given.strip()[:-1]) / 100
    if not 0 < float(size) < math.inf:
        raise InputError(
            f"until: the standard error of {name} must be a number above 0, or a share of its "
            f'value such as "2%", not {show(given)}.'
        )
    return _Target(float(size), is_relative)


class Precision:
    """The standard errors to reach, by metric, and the most members to spend on them.

    Attributes:
        each_point: A point gets no more members once it has reached them.
        warnings: What qualifies a precision that counts as reached.
    """

    def __init__(
        self,
        targets: Mapping[str, float | str],
        max_members: int | None,
        study: Study,
        each_point: bool = False,
    ) -> None:
        self.targets = {}
        for name, target in check_table(targets, "until").items():
            if name not in study.model.metrics:
                hint = suggest(name, study.model.metrics)
                raise InputError(f'until: the model has no metric "{name}". {hint}')
            self.targets[name] = _read_target(name, target)
        if each_point and not self.targets:
            raise InputError(
                "each_point stops a point when it is precise enough, so it needs a target. Give "
                "--until METRIC=MCSE (in Python, until={METRIC: MCSE})."
            )
        self.each_point = bool(each_point)
        cap = _DEFAULT_CAP if max_members is None else max_members
        self.max_members = check_count(cap, "max_members", 1, MAX_MEMBERS)
        self.warnings: list[str] = []

    def review(self, store: Store) -> tuple[int | Array | None, list[str]]:
        """Return what a finished store should grow to, if anything, and what it lacks now.

        That is a number of members for all points, or one for each.
        """
        if not self.targets:
            return None, []
        from mcstudy.results.samples import Samples
        from mcstudy.results.summary import summary_of

        samples, metrics = Samples(store.files.url), store.layout.study.model.metrics
        summary = summary_of(samples, list(self.targets))
        least = LEAST_MEMBERS if self.each_point else _TRUSTED_MEMBERS
        counts = store.counts
        if counts is None:
            counts = np.full(len(store.layout.plan.points), store.members)
        reviews = [
            _Review(summary, name, target, isinstance(metrics[name], Quantile), counts)
            for name, target in self.targets.items()
        ]
        verdicts = [review.verdict(least) for review in reviews]
        unmet = [sentence for growth, sentence in verdicts if growth is not None]
        self.warnings = [sentence for growth, sentence in verdicts if growth is None and sentence]
        if self.each_point:
            shares = ((name, t.size) for name, t in self.targets.items() if t.is_relative)
            self.warnings += filter(None, (bias_warning(n, metrics[n], s) for n, s in shares))
        wanted: Any = counts
        if self.each_point or store.counts is not None:
            wanted = np.max([review.by_point(samples, least) for review in reviews], axis=0)
            if not self.each_point and (wanted > counts).any():
                wanted = wanted[wanted > counts].max()
        elif (growth := max(growth or 1 for growth, _ in verdicts)) > 1:
            chunking = store.layout.chunking
            wanted = math.ceil(store.members * min(growth, MOST_GROWTH))
            if wanted > chunking.chunk:
                wanted = chunking.count(wanted) * chunking.chunk
        if ((capped := np.minimum(wanted, self.max_members)) > counts).any():
            return capped, unmet
        if (wanted > counts).any() and unmet:
            return None, [f"{unmet[0]} The cap of {self.max_members:,} members is reached."]
        return None, unmet


class _Review:
    """How a metric stands against its target, with ``counts`` members at the points."""

    def __init__(
        self, summary: xr.Dataset, name: str, target: _Target, can_be_exact: bool, counts: Array
    ) -> None:
        from mcstudy.results.statistics import ROUNDING
        from mcstudy.results.tables import own_dims

        self._name, self._target, self._grid = name, target, summary["members"]
        values, errors = summary[name], summary[f"{name}_mcse"]
        self._values, self._own = values, own_dims(summary, name)
        # A quantile of tied values is exact, once enough members lie to either side of it.
        tied = (errors <= ROUNDING * abs(values)) & (not can_be_exact)
        # Some elements of an array may well be fixed, such as the start of a path.
        is_idle = (tied | errors.isnull()).all(self._own)
        self._tied, self._all_tied = tied.any(self._own) & is_idle, bool(is_idle.all())
        self._errors = (
            (errors / abs(values)).where(errors != 0, 0) if target.is_relative else errors
        )
        # Points that differ only in what the metric does not depend on share their members.
        at_points = self._grid.copy(data=counts.reshape(self._grid.shape))
        self._counts = at_points.max([dim for dim in at_points.dims if dim not in values.dims])

    def verdict(self, least: int) -> tuple[float | None, str]:
        """Return the growth that its worst point calls for, or None if it is met, and why."""
        name, target, tied, fewest = self._name, self._target, self._tied, int(self._counts.min())
        worst = float(self._errors.max()) if self._errors.notnull().any() else math.nan
        if fewest < least:
            return least / fewest, f"{fewest} members are too few to trust a standard error."
        if worst > target.size:
            return min(worst / target.size, MOST_GROWTH) ** 2 * MARGIN, target.missed(name, worst)
        if "too_few" in self._values.attrs:
            return 2, self._values.attrs["too_few"]
        if math.isnan(worst):
            return 1, f"{name} has no standard error at any point."
        if not tied.any():
            return None, ""
        members = int(self._counts.where(tied).min())
        where = "" if self._all_tied else f" at {int(tied.sum()):,} of {tied.size:,} points"
        ties = (
            f"All {members:,} members have the same {name}{where}, which proves no precision: a "
            "rare one may differ."
        )
        if self._all_tied:
            return MOST_GROWTH, ties
        return (_TRUSTED_TIES / members if members < _TRUSTED_TIES else None), ties

    def by_point(self, samples: Samples, least: int) -> Array:
        """Return the members that each point should have next, or 0 if it has enough.

        One whose members all agree has no error to go by, so it keeps up with the others.
        """
        from mcstudy.results.statistics import estimate

        values, is_unreliable = (
            self._values,
            self._values.copy(data=np.zeros(self._values.shape, bool)),
        )
        if "too_few" in values.attrs:
            metric = samples.metrics([self._name])[self._name]
            flags = estimate(metric, partial(samples.slabs, metric)).unreliable
            is_counted = values.notnull() | values.isnull().all(self._own)
            is_unreliable = is_counted & np.broadcast_to(flags, values.shape)
        counts, errors, are_few, tied = (
            each.broadcast_like(self._grid).transpose(*self._grid.dims).values.ravel()
            for each in (
                self._counts,
                self._errors.fillna(0).max(self._own),
                is_unreliable.any(self._own),
                self._tied,
            )
        )
        ties = MOST_GROWTH * counts if self._all_tied else max(_TRUSTED_TIES, counts.max())
        floor = np.where(tied, ties, least)
        wanted = members_wanted(counts, errors / self._target.size, are_few, floor)
        return np.where(wanted > counts, wanted, 0)
