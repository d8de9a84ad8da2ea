"""What centroids, linkers and estimators have in common: each is a method that a section offers.

A method's declaration is cheap to import. Its kernels load when it first runs, so reading a study
does not load Numba.
"""

from collections.abc import Iterable, Mapping
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple, Self

from pydantic import create_model

from mcstudy.model.model import Section
from mcstudy.physics.parameters import Camera, Plasma


class Context(NamedTuple):
    """What a method may know of a recording, besides its own section. Never the truth."""

    plasma: Plasma | None = None
    camera: Camera = Camera()
    values: Mapping[str, Any] = MappingProxyType({})  # What users' methods ask for, by name.
    seed: int = 0
    member: int = 0


class Method:
    """One way to locate, link or filter.

    Attributes:
        name: By which a study chooses it.
        sections: Its parameters. They join the section that offers it.
        live: It can run frame by frame.
        asks: Only of a user's method: the sections and parameters that its function names.
    """

    name: str
    sections: tuple[type[Section], ...] = ()
    live = True
    asks: tuple[str, ...] = ()

    @cached_property
    def parameters(self) -> tuple[str, ...]:
        """The names of those that it reads, in the section that offers it."""
        return tuple(name for section in self.sections for name in section.model_fields)

    def check(self, settings: Any, particles: int) -> None:
        """Raise `ValueError` for settings that it cannot work with."""


class MethodSection(Section):
    """A section whose parameter ``kind`` chooses one of its ``methods``."""

    kind: ClassVar[str]
    methods: ClassVar[Mapping[str, Any]] = {}

    @property
    def method(self) -> Any:
        return self.methods[getattr(self, self.kind)]

    def changed(self, **values: Any) -> Self:
        return self.model_copy(update=values)

    @classmethod
    def offering(cls, name: str, methods: Iterable[Method]) -> type[Self]:
        """Return a section that also offers some methods, and has their parameters."""
        offered = {**cls.methods, **{method.name: method for method in methods}}
        sections = dict.fromkeys(each for method in offered.values() for each in method.sections)
        bases = [section for section in sections if not issubclass(cls, section)]
        choice: Any = {cls.kind: (Literal[tuple(offered)], cls.model_fields[cls.kind])}
        made = create_model(
            name,
            __base__=(*reversed(bases), cls),
            __module__="mcstudy.tracking.parameters",
            __doc__=cls.__doc__,
            **choice,
        )
        made.methods = offered
        return made

    if TYPE_CHECKING:  # Its methods' parameters join it at run time.

        def __getattr__(self, name: str) -> Any: ...


def rounded(value: float) -> float:
    """Keep three digits of a chosen value, so that what is printed is what was used."""
    return float(f"{value:.3g}")
