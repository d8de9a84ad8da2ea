"""How a model is declared: sections of parameters, stages, their outputs, and metrics.

A function that a model declares (a stage, a check, a size, a cost) asks for what it needs by the
names of its arguments: a section, or one parameter. A stage may also name earlier outputs and:

- ``rng``: the member's `numpy.random.Generator` (stages that are not batched);
- ``streams``: the batch's `Streams` (batched stages);
- ``scratch``: an empty folder of its own, as a `pathlib.Path`, which is removed after the call;
- ``wanted``: the names of its outputs that will be read. It may leave out the others.

What a stage names is what it depends on, so it runs once per distinct value of just that.
"""

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ConfigDict, Field, ValidationInfo, field_validator
from pydantic.fields import FieldInfo

from mcstudy.common.errors import InputError, suggest
from mcstudy.model.metrics import Metric

LIMITS = {"gt": "above", "ge": "at least", "lt": "below", "le": "at most"}


class Section(BaseModel):
    """A table of the study file. Subclass it, and declare each field with `parameter`."""

    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, allow_inf_nan=False)

    @field_validator("*")
    @classmethod
    def _check_limits(cls, value: Any, info: ValidationInfo) -> Any:
        check_limits(cls.model_fields[str(info.field_name)], value)
        return value


def parameter(default: Any, meaning: str, *, units: str = "", **limits: float) -> Any:
    """Declare a parameter. ``limits`` are any of ``gt``, ``ge``, ``lt`` and ``le``.

    The limits bind numbers only, so they also suit a type such as ``float | Literal["auto"]``.
    """
    for name in limits.keys() - LIMITS.keys():
        raise InputError(f'parameter() has no option "{name}". {suggest(name, ["units", *LIMITS])}')
    return Field(default, description=meaning, json_schema_extra={"units": units, **limits})


def declared(info: FieldInfo) -> dict[str, Any]:
    """Return the units and the limits that `parameter` gave a field."""
    return info.json_schema_extra if isinstance(info.json_schema_extra, dict) else {}


def check_limits(info: FieldInfo, value: Any) -> None:
    """Raise `ValueError` for a number outside a parameter's limits."""
    if isinstance(value, int | float):
        for name, bound in declared(info).items():
            if name in LIMITS and not getattr(operator, name)(value, bound):
                raise ValueError(f"must be {LIMITS[name]} {bound:,.15g}")


@dataclass(frozen=True)
class Output:
    """One named result of a stage.

    Attributes:
        meaning: Becomes the variable's ``long_name``.
        units: Becomes its ``units``.
        dims: Its dimensions besides the member's. The model's ``dims`` gives their sizes.
        store: ``"always"``; ``"kept"``, when the study's ``keep`` names it; or ``"never"``, for
            what only later stages read. By default scalars, sums and whatever a metric reads are
            always stored, and other arrays when kept.
        summed: Store its sum over each chunk of members, along the dimension ``chunk``. A batched
            stage returns the sum over its batch, leaving out the members that it fails.
        allow_nan: NaN is a valid value. Otherwise a member with a value that is not finite fails.
        dtype: How it is stored: ``"float64"`` or ``"float32"``.
        repeatable: A member gets the same value each time. Give False for a timing.
    """

    meaning: str
    _: KW_ONLY
    units: str = "1"
    dims: tuple[str, ...] = ()
    store: str | None = None
    summed: bool = False
    allow_nan: bool = False
    dtype: str = "float64"
    repeatable: bool = field(default=True, repr=False)  # Stores hold a hash of the repr.


@dataclass(frozen=True)
class Stage:
    """A pure function with declared outputs. See `stage`.

    ``dims`` are sizes that it brings along, so that a model may borrow it without knowing them.
    """

    function: Callable[..., Any]
    outputs: Mapping[str, Output]
    batched: bool
    together: tuple[str, ...]
    seconds: float | Callable[..., float] | None
    memory: float | Callable[..., float] | None
    dims: Mapping[str, Any] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return getattr(self.function, "func", self.function).__name__  # A partial has no name.

    @property
    def _is_built_in(self) -> bool:
        """mcstudy's own stages are tested for what a run checks in others."""
        return getattr(self.function, "__module__", None) == "mcstudy.dust.model"

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.function(*args, **kwargs)


def stage(
    outputs: Mapping[str, Output],
    *,
    batched: bool = False,
    together: Sequence[str] = (),
    seconds: float | Callable[..., float] | None = None,
    memory: float | Callable[..., float] | None = None,
) -> Callable[[Callable[..., Any]], Stage]:
    """Make a function a stage. It returns a dict with an entry for each output.

    Args:
        outputs: What it returns.
        batched: It takes many members at once, and its arrays have the member axis first. It gets
            only members that have not failed. To fail some, it returns under ``"failed"`` a dict
            from their places in the batch to the reasons.
        together: Arguments (sections or parameters) whose swept values share work. Each arrives as
            a list with one entry per variant, and the stage yields one dict per variant, in order.
        seconds: Rough CPU time for one member and variant. It sizes the chunks.
        memory: Rough working bytes for one member, besides the declared outputs.
    """
    return lambda function: Stage(function, outputs, batched, tuple(together), seconds, memory)


@dataclass(frozen=True)
class Chapter:
    """Among a model's figures, sections that lay themselves out, with tables and text.

    Attributes:
        sections: Takes the report's `Sweep`, and its `Trials` or None, and returns its sections.
        best_along: The parameter at whose best value the report shows a sweep, if it is swept.
    """

    sections: Callable[[Any, Any], list[Any]]
    best_along: str | None = None


Drawing = Callable[[Any], Any]


@dataclass(frozen=True, eq=False)
class Model:
    """A chain of stages, with the parameters that they read and the metrics of their outputs.

    Attributes:
        name: Shown in summaries and reports.
        sections: The study file's tables, by name.
        stages: In the order in which they run.
        metrics: The summary's columns, by name.
        dims: For each dimension of an output: its size, its labels, or a function that gives one.
        checks: Functions that raise `ValueError` for parameters that cannot work together.
        batch: Members that a batched stage handles at the price of one. Chunks are a multiple.
        sources: Files and folders whose code decides the results, besides the stages' own files.
        version: Recorded in each store.
        objective: The metric that the model's users want small. Summaries show where it is least.
        starter: Keys of the study file that ``mcstudy init`` writes, such as ``members`` and
            ``sweep``.
        figures: For the report: functions from the results, as a dataset, to a matplotlib figure.
            An entry ``(title, functions)`` is a section of its own.
    """

    name: str
    _: KW_ONLY
    sections: Mapping[str, type[Section]]
    stages: Sequence[Stage]
    metrics: Mapping[str, Metric]
    dims: Mapping[str, Any] = field(default_factory=dict)
    checks: Sequence[Callable[..., None]] = ()
    batch: int | Callable[..., int] = 1
    sources: Sequence[Path] = ()
    version: str = "1"
    objective: str | None = None
    starter: Mapping[str, Any] = field(default_factory=dict)
    figures: Sequence[Drawing | tuple[str, Sequence[Drawing]] | Chapter] = ()
