"""A study: a model, its parameters, a sweep and an ensemble."""

import copy
import os
import shlex
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import Any

from mcstudy.common.errors import InputError, suggest
from mcstudy.model.code.loading import ModelCode, load_model
from mcstudy.model.model import Model, Section
from mcstudy.model.parameters import parse_settings, show
from mcstudy.model.wiring import Wiring
from mcstudy.study.axes import Axis, changes_of, read_axes
from mcstudy.study.fixing import MAX_SEED, case_dims, fixing, read_values
from mcstudy.study.points import Points
from mcstudy.study.studyfile import naming, read_arguments
from mcstudy.study.sweep import check_count, check_keys, check_table, read_tuning

MAX_MEMBERS = 100_000_000


class Study:
    """A checked study. The arguments are the keys of a study file.

    Args:
        model: A `Model`, or ``"dust"``, ``"module:object"`` or ``"file.py:object"``.
        members: The size of the ensemble.
        seed: Decides every member's random numbers.
        parameters: Values by bare name. What is left out takes its default.
        sweep: For each swept parameter its values, or a range such as
            ``{"log": [0.001, 10], "num": 25}``. Under any other name, cases that set several
            parameters: ``{LABEL: {NAME: VALUE}}``, or sampled ones such as
            ``{"sample": "sobol", "num": 256, "inputs": {NAME: {"uniform": [0, 1]}}}``.
        keep: Arrays to store besides those that always are.
        title: Heads summaries and reports.
        tune: The ``[tune]`` table.
    """

    def __init__(
        self,
        model: Model | str | ModelCode = "dust",
        *,
        members: int = 100,
        seed: int = 0,
        parameters: Mapping[str, Any] | None = None,
        sweep: Mapping[str, Any] | None = None,
        keep: Sequence[str] = (),
        title: str = "",
        tune: Mapping[str, Any] | None = None,
    ) -> None:
        code = model if isinstance(model, ModelCode) else load_model(model, Path.cwd())
        self._read(code, members, seed, parameters, sweep, keep, title, tune)
        self._grid.check()

    def _read(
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
        self._code, wiring = model, model.wiring
        self.model = wiring.model
        self.members = check_count(members, "members", 1, MAX_MEMBERS)
        self.seed = check_count(seed, "seed", 0, MAX_SEED)
        self._values = read_values(parameters or {}, wiring)
        self._axes = read_axes({} if sweep is None else sweep, wiring, self.seed, self._values)
        self.sweep = MappingProxyType({axis.name: copy.deepcopy(axis.entry) for axis in self._axes})
        self.parameters = MappingProxyType(_unswept(self._values, self._axes, wiring))
        self.keep = _read_keep(keep, wiring)
        if not isinstance(title, str):
            raise InputError(f"title = {show(title)} must be text, in quotes.")
        self.title = title
        self.tune = copy.deepcopy(tune)
        self._tuning = None if tune is None else read_tuning(tune, wiring)
        first = {name: value for axis in self._axes for name, value in axis.case(0).items()}
        self._grid = Points(wiring, self.parameters | first, changes_of(self._axes))

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> "Study":
        """Read a study file."""
        return read_study(path)

    def replace(self, **changes: Any) -> "Study":
        """Return a copy with some of the arguments of `Study` changed.

        ``parameters`` are laid over the present ones. One that was swept is swept no longer.
        Among them, a dimension of cases with one of its labels chooses that case.
        """
        present = self._arguments()
        check_keys(changes, present, "A study")
        fixed = check_table(changes.pop("parameters", {}), "parameters")
        present["seed"] = changes.get("seed", self.seed)
        if "model" in changes:  # Its parameters may take other values.
            present["sweep"] = dict(self.sweep)
        return Study(**fixing(present, fixed, self._code.wiring) | changes)

    def point(self, *outputs: str) -> dict[str, Section]:
        """Return the sections at the study's only point, as far as some outputs can tell.

        A sweep that does not affect those outputs (by default all) stands at its first value.
        """
        self._require_single(outputs)
        return {name: self._grid.setting(0, name) for name in self.model.sections}

    def _require_single(self, outputs: Iterable[str] = (), *, but: Iterable[str] = ()) -> None:
        """Ask for ``--set`` on the swept names, other than ``but``, that affect some outputs."""
        producers = self._code.wiring.producers
        nodes = [producers[name] for name in outputs or producers]
        read = frozenset().union(*(node.depends for node in nodes)).difference(but)
        firsts = self._firsts(apart_from=read)
        if open_axes := [a for a in self._axes if len(a.labels) > 1 and a.name not in firsts]:
            names = " and ".join(axis.name for axis in open_axes)
            flags = " ".join(f"--set {shlex.quote(f'{a.name}={a.labels[0]}')}" for a in open_axes)
            raise InputError(
                f"This needs a single point, but the study sweeps {names}. "
                f"Choose one, for example with {flags}"
            )

    def _firsts(self, apart_from: Iterable[str] = ()) -> dict[str, Any]:
        """Return the first label of each dimension that sets none of some parameters."""
        names = set(apart_from)
        return {axis.name: axis.labels[0] for axis in self._axes if names.isdisjoint(axis.columns)}

    def _points(self, changes: Sequence[Mapping[str, Any]]) -> Points:
        """Return checked points that depart from the first point of the sweep."""
        points = Points(self._code.wiring, self._grid.base, changes)
        points.check()
        return points

    def _arguments(self) -> dict[str, Any]:
        """Sampled cases go as they were drawn, so that all machines have the same."""
        gridded = [axis.name for axis in self._axes if not axis.has_cases]
        return {
            "model": self._code,
            "members": self.members,
            "seed": self.seed,
            "parameters": {k: v for k, v in self._values.items() if k not in gridded},
            "sweep": {axis.name: axis.entry if axis.seed is None else axis for axis in self._axes},
            "keep": self.keep,
            "title": self.title,
            "tune": self.tune,
        }

    def _tables(self) -> dict[str, Any]:
        """Return the study as the keys and tables of its file, with every parameter."""
        return {
            "model": self._code.reference,
            "title": self.title,
            "members": self.members,
            "seed": self.seed,
            "keep": list(self.keep),
            **{
                name: {k: self.parameters[k] for k in kind.model_fields if k in self.parameters}
                for name, kind in self.model.sections.items()
            },
            "sweep": {a.name: a.entry if a.has_cases else list(a.entry) for a in self._axes},
        }

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self):
            raise AttributeError(f"A study cannot be changed. Use study.replace({name}=...).")
        super().__setattr__(name, value)

    def __reduce__(self) -> tuple[Any, ...]:
        return rebuilt, (self._arguments(),)

    def __repr__(self) -> str:
        sweep = ", ".join(f"{axis.name}: {len(axis.labels)}" for axis in self._axes)
        return f"<Study of {self.model.name}: {self.members} members, sweep ({sweep})>"


def read_study(
    path: str | os.PathLike[str], settings: Sequence[str] = (), members: int | None = None
) -> Study:
    """Read a study file, and lay the command line over it before the whole is checked."""
    arguments = read_arguments(path)
    wiring = arguments["model"].wiring
    with naming(path):
        dims = case_dims(arguments.get("sweep", {}), wiring)
    fixed = parse_settings(settings, wiring.model.sections, dims)
    if members is not None:
        arguments["members"] = check_count(members, "--members", 1, MAX_MEMBERS)
    with naming(path):
        return Study(**fixing(arguments, fixed, wiring))


def as_study(study: Study | str | os.PathLike[str]) -> Study:
    """Return a study that is given as such, or as a file."""
    if isinstance(study, str | os.PathLike):
        return Study.from_file(study)
    if not isinstance(study, Study):
        raise InputError(f"Give a mcstudy.Study or a study file, not a {type(study).__name__}.")
    return study


def rebuilt(arguments: dict[str, Any]) -> Study:
    """Return the study that gave some arguments. Checking many points again would take long."""
    study = Study.__new__(Study)
    study._read(**arguments)
    return study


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
