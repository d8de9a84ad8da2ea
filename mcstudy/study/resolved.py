"""A study as the rest of the package sees it: its code loaded, and its sweep spelt out."""

import copy
import shlex
from collections.abc import Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any

from mcstudy.common.errors import InputError, suggest
from mcstudy.model.code.loading import ModelCode
from mcstudy.model.parameters import show
from mcstudy.model.wiring import Wiring
from mcstudy.study.axes import Axis, changes_of, read_axes
from mcstudy.study.fixing import MAX_SEED, read_values
from mcstudy.study.points import Points
from mcstudy.study.sweep import check_count
from mcstudy.study.tune_table import read_tuning

MAX_MEMBERS = 100_000_000


class ResolvedStudy:
    """What a `Study` holds besides its public attributes. The arguments are those of `Study`."""

    def __init__(
        self,
        model: ModelCode,
        members: Any,
        seed: Any,
        parameters: Any,
        sweep: Any,
        keep: Any,
        title: Any,
        tune: Any,
    ) -> None:
        self.code = model
        self.wiring = wiring = model.wiring
        self.members = check_count(members, "members", 1, MAX_MEMBERS)
        self.seed = check_count(seed, "seed", 0, MAX_SEED)
        self.values = read_values(parameters or {}, wiring)
        self.axes = read_axes({} if sweep is None else sweep, wiring, self.seed, self.values)
        self.sweep = MappingProxyType({axis.name: copy.deepcopy(axis.entry) for axis in self.axes})
        self.parameters = MappingProxyType(_unswept(self.values, self.axes, wiring))
        self.keep = _read_keep(keep, wiring)
        if not isinstance(title, str):
            raise InputError(f"title = {show(title)} must be text, in quotes.")
        self.title = title
        self.tune = copy.deepcopy(tune)
        self.tuning = None if tune is None else read_tuning(tune, wiring)
        first = {name: value for axis in self.axes for name, value in axis.case(0).items()}
        self.grid = Points(wiring, self.parameters | first, changes_of(self.axes))

    def require_single(self, outputs: Iterable[str] = (), *, but: Iterable[str] = ()) -> None:
        """Ask for ``--set`` on the swept names, other than ``but``, that affect some outputs."""
        producers = self.wiring.producers
        nodes = [producers[name] for name in outputs or producers]
        read = frozenset().union(*(node.depends for node in nodes)).difference(but)
        firsts = self.firsts(apart_from=read)
        if open_axes := [a for a in self.axes if len(a.labels) > 1 and a.name not in firsts]:
            names = " and ".join(axis.name for axis in open_axes)
            flags = " ".join(f"--set {shlex.quote(f'{a.name}={a.labels[0]}')}" for a in open_axes)
            raise InputError(
                f"This needs a single point, but the study sweeps {names}. "
                f"Choose one, for example with {flags}"
            )

    def firsts(self, apart_from: Iterable[str] = ()) -> dict[str, Any]:
        """Return the first label of each dimension that sets none of some parameters."""
        names = set(apart_from)
        return {axis.name: axis.labels[0] for axis in self.axes if names.isdisjoint(axis.columns)}

    def points(self, changes: Sequence[Mapping[str, Any]]) -> Points:
        """Return checked points that depart from the first point of the sweep."""
        points = Points(self.wiring, self.grid.base, changes)
        points.check()
        return points

    def arguments(self) -> dict[str, Any]:
        """Sampled cases go as they were drawn, so that all machines have the same."""
        gridded = [axis.name for axis in self.axes if not axis.has_cases]
        return {
            "model": self.code,
            "members": self.members,
            "seed": self.seed,
            "parameters": {k: v for k, v in self.values.items() if k not in gridded},
            "sweep": {axis.name: axis.entry if axis.seed is None else axis for axis in self.axes},
            "keep": self.keep,
            "title": self.title,
            "tune": self.tune,
        }

    def tables(self) -> dict[str, Any]:
        """Return the study as the keys and tables of its file, with every parameter."""
        return {
            "model": self.code.reference,
            "title": self.title,
            "members": self.members,
            "seed": self.seed,
            "keep": list(self.keep),
            **{
                name: {k: self.parameters[k] for k in kind.model_fields if k in self.parameters}
                for name, kind in self.wiring.model.sections.items()
            },
            "sweep": {a.name: a.entry if a.has_cases else list(a.entry) for a in self.axes},
        }


def _unswept(values: Mapping[str, Any], axes: Sequence[Axis], wiring: Wiring) -> dict[str, Any]:
    """Return the value of every parameter that is not swept."""
    swept = {name for axis in axes for name in axis.columns}
    for name, parameter in wiring.parameters.items():
        if name not in values and name not in swept:
            raise InputError(f"[{parameter.section}] {name} has no default. Give it a value.")
    return {name: value for name, value in values.items() if name not in swept}


def _read_keep(keep: Any, wiring: Wiring) -> tuple[str, ...]:
    if isinstance(keep, str | Mapping) or not isinstance(keep, Iterable):
        raise InputError(f"keep = {show(keep)} must be a list of names.")
    names = [str(name) for name in keep]
    optional = [name for name in wiring.outputs if wiring.storage(name) == "kept"]
    for name in names:
        if name not in wiring.outputs or wiring.storage(name) == "never":
            hint = suggest(name, optional)
            raise InputError(f'keep: the model has no array "{name}" to keep. {hint}'.strip())
    return tuple(name for name in optional if name in names)
