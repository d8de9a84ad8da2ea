"""Growing an ensemble until its standard errors are small enough."""

import math
from collections.abc import Mapping
from contextlib import suppress
from numbers import Real
from typing import Any, NamedTuple

from mcstudy.common.errors import InputError, suggest
from mcstudy.model.metrics import Quantile
from mcstudy.model.parameters import show
from mcstudy.store.writing import Store
from mcstudy.study.resolved import MAX_MEMBERS
from mcstudy.study.study import Study
from mcstudy.study.sweep import check_count, check_table

_DEFAULT_CAP = 1_000_000
_TRUSTED_MEMBERS = 30  # A standard error from fewer may be small by luck.
_TRUSTED_TIES = 10_000  # Where other points do vary, and have set the scale.
_MARGIN = 1.05
_MOST_GROWTH = 10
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
        warnings: What qualifies a precision that counts as reached.
    """

    def __init__(
        self, targets: Mapping[str, float | str], max_members: int | None, study: Study
    ) -> None:
        self.targets = {}
        for name, target in check_table(targets, "until").items():
            if name not in study.model.metrics:
                hint = suggest(name, study.model.metrics)
                raise InputError(f'until: the model has no metric "{name}". {hint}')
            self.targets[name] = _read_target(name, target)
        cap = _DEFAULT_CAP if max_members is None else max_members
        self.max_members = check_count(cap, "max_members", 1, MAX_MEMBERS)
        self.warnings: list[str] = []

    def review(self, store: Store) -> tuple[int | None, list[str]]:
        """Return the size that a finished store should have next, and what it lacks now."""
        if not self.targets:
            return None, []
        from mcstudy.results.samples import Samples
        from mcstudy.results.statistics import ROUNDING
        from mcstudy.results.summary import summary_of
        from mcstudy.results.tables import own_dims

        summary = summary_of(Samples(store.files.url), list(self.targets))
        growth, unmet, self.warnings = 1.0, [], []
        for name, target in self.targets.items():
            values, errors = summary[name], summary[f"{name}_mcse"]
            # A quantile of tied values is exact, once enough members lie to either side of it.
            can_be_exact = isinstance(store.layout.study.model.metrics[name], Quantile)
            tied = (errors <= ROUNDING * abs(values)) & (not can_be_exact)
            # Some elements of an array may well be fixed, such as the start of a path.
            own = own_dims(summary, name)
            is_idle = (tied | errors.isnull()).all(own)
            tied, everywhere = tied.any(own) & is_idle, bool(is_idle.all())
            if target.is_relative:
                errors = (errors / abs(values)).where(errors != 0, 0)
            worst = float(errors.max()) if errors.notnull().any() else math.nan
            ties = (
                f"All {store.members:,} members have the same {name}"
                f"{'' if everywhere else f' at {int(tied.sum()):,} of {tied.size:,} points'}, "
                "which proves no precision: a rare one may differ."
            )
            if store.members < _TRUSTED_MEMBERS:
                growth = max(growth, _TRUSTED_MEMBERS / store.members)
                unmet.append(f"{store.members} members are too few to trust a standard error.")
            elif worst > target.size:
                growth = max(growth, min(worst / target.size, _MOST_GROWTH) ** 2 * _MARGIN)
                unmet.append(target.missed(name, worst))
            elif "too_few" in values.attrs:
                growth = max(growth, 2)
                unmet.append(values.attrs["too_few"])
            elif math.isnan(worst):
                unmet.append(f"{name} has no standard error at any point.")
            elif everywhere or (tied.any() and store.members < _TRUSTED_TIES):
                growth = max(growth, _MOST_GROWTH if everywhere else _TRUSTED_TIES / store.members)
                unmet.append(ties)
            elif tied.any():
                self.warnings.append(ties)
        if growth == 1:
            return None, unmet
        if store.members >= self.max_members:
            return None, [f"{unmet[0]} The cap of {self.max_members:,} members is reached."]
        chunking = store.layout.chunking
        members = math.ceil(store.members * min(growth, _MOST_GROWTH))
        if members > chunking.chunk:
            members = chunking.count(members) * chunking.chunk
        return min(members, self.max_members), unmet
