"""Metrics as data: a kind and the variable it reads, so a store defines its own summary."""

from dataclasses import dataclass
from typing import ClassVar


@dataclass(frozen=True)
class Metric:
    """A figure of merit, taken over the members from one output."""

    kind: ClassVar[str]
    output: str
    meaning: str = ""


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
class Nonuniformity(Metric):
    """The total-variation distance of a histogram from uniform.

    The output is summed. Its first dimension splits each chunk's members into groups, so that even
    a single chunk has a jackknife error; the other dimensions are the bins.
    """

    kind = "nonuniformity"
