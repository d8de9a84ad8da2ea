"""Metrics as data: a kind and the variable it reads, so a store defines its own summary."""

from dataclasses import dataclass
from numbers import Real
from typing import ClassVar

from mcstudy.common.errors import InputError


@dataclass(frozen=True)
class Metric:
    """A figure of merit, taken over the members from one output.

    Of an array, it is taken element by element.
    """

    kind: ClassVar[str]
    _reads: ClassVar[tuple[str, ...]] = ("output",)
    output: str
    meaning: str = ""

    @property
    def outputs(self) -> tuple[str, ...]:
        """All that it reads."""
        return tuple(getattr(self, field) for field in self._reads)


@dataclass(frozen=True)
class Mean(Metric):
    """The mean of an output."""

    kind = "mean"


@dataclass(frozen=True)
class Faults(Mean):
    """The mean of a count that should be zero. Where it is not, summaries give the ``caution``."""

    kind = "faults"
    caution: str = ""


@dataclass(frozen=True)
class RMS(Metric):
    """The root mean square of an output. With ``squared``, the output holds squares already."""

    kind = "rms"
    squared: bool = False


@dataclass(frozen=True)
class Proportion(Metric):
    """The share of members for which an output is true."""

    kind = "proportion"


@dataclass(frozen=True)
class StandardDeviation(Metric):
    """The standard deviation of an output, with n − 1 under the root."""

    kind = "standard_deviation"


@dataclass(frozen=True, init=False)
class Quantile(Metric):
    """The value below which a share ``q`` of an output lies, as `numpy.quantile` gives it."""

    kind = "quantile"
    q: float = 0.99

    def __init__(self, output: str, q: float = 0.99, meaning: str = "") -> None:
        if not (isinstance(q, Real) and 0 < q < 1):
            raise InputError(
                f'Quantile("{output}"): q = {q!r} must be one number between 0 and 1, such as '
                "0.99 for the 99th percentile."
            )
        super().__init__(output, meaning)
        object.__setattr__(self, "q", float(q))


@dataclass(frozen=True, init=False)
class Ratio(Metric):
    """The mean of one output over that of another, from the members that have both."""

    kind = "ratio"
    _reads = ("output", "denominator")
    denominator: str = ""

    def __init__(self, numerator: str, denominator: str, meaning: str = "") -> None:
        super().__init__(numerator, meaning)
        object.__setattr__(self, "denominator", denominator)


@dataclass(frozen=True)
class Nonuniformity(Metric):
    """The total-variation distance of a histogram from uniform.

    The output is summed. Its first dimension splits each chunk's members into groups, so that even
    a single chunk has a jackknife error; the other dimensions are the bins.
    """

    kind = "nonuniformity"
