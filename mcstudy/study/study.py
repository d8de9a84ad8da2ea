"""A study: a model, its parameters, a sweep and an ensemble."""

import copy
import itertools
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import Any

from mcstudy.common.errors import InputError, suggest
from mcstudy.model.code.loading import ModelCode, load_model
from mcstudy.model.model import Model, Section
from mcstudy.model.parameters import find, parse_settings, show
from mcstudy.model.wiring import Wiring
from mcstudy.study.points import Points
from mcstudy.study.studyfile import naming, read_arguments
from mcstudy.study.sweep import check_count, check_keys, check_table, read_sweep, read_tuning

MAX_MEMBERS = 100_000_000


class Study:
    """A checked study. The arguments are the keys of a study file.

    Args:
        model: A `Model`, or ``"dust"``, ``"module:object"`` or ``"file.py:object"``.
        members: The size of the ensemble.
        seed: Decides every member's random numbers.
        parameters: Values by bare name. What is left out takes its default.
        sweep: For each swept parameter its values, or a range such as
            ``{"log": [0.001, 10], "num": 25}``.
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
        self._code = model if isinstance(model, ModelCode) else load_model(model, Path.cwd())
        wiring = self._code.wiring
        self.model = wiring.model
        self.members = check_count(members, "members", 1, MAX_MEMBERS)
        self.seed = check_count(seed, "seed", 0, 2**63 - 1)
        self.sweep = MappingProxyType(read_sweep({} if sweep is None else sweep, wiring))
        self.parameters = MappingProxyType(_read_parameters(parameters or {}, self.sweep, wiring))
        self.keep = _read_keep(keep, wiring)
        if not isinstance(title, str):
            raise InputError(f"title = {show(title)} must be text, in quotes.")
        self.title = title
        self.tune = copy.deepcopy(tune)
        self._tuning = None if tune is None else read_tuning(tune, wiring)
        combinations = itertools.product(*self.sweep.values())
        self._grid = self._points([dict(zip(self.sweep, c, strict=True)) for c in combinations])

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> "Study":
        """Read a study file."""
        return read_study(path)

    def replace(self, **changes: Any) -> "Study":
        """Return a copy with some of the arguments of `Study` changed.

        ``parameters`` are laid over the present ones. One that was swept is swept no longer.
        """
        present = self._arguments()
        check_keys(changes, present, "A study")
        fixed = changes.pop("parameters", {})
        return Study(**_fixing(present, fixed) | changes)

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
        open_names = [
            name
            for name, values in self.sweep.items()
            if len(values) > 1 and name not in but and any(name in n.depends for n in nodes)
        ]
        if open_names:
            flags = " ".join(f"--set {name}={self.sweep[name][0]}" for name in open_names)
            raise InputError(
                f"This needs a single point, but the study sweeps {' and '.join(open_names)}. "
                f"Choose one, for example with {flags}"
            )

    def _points(self, changes: Sequence[Mapping[str, Any]]) -> Points:
        """Return checked points that depart from the first point of the sweep."""
        first = {name: values[0] for name, values in self.sweep.items()}
        points = Points(self._code.wiring, self.parameters | first, changes)
        points.check()
        return points

    def _arguments(self) -> dict[str, Any]:
        return {
            "model": self._code,
            "members": self.members,
            "seed": self.seed,
            "parameters": dict(self.parameters),
            "sweep": dict(self.sweep),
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
            "sweep": {name: list(values) for name, values in self.sweep.items()},
        }

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self):
            raise AttributeError(f"A study cannot be changed. Use study.replace({name}=...).")
        super().__setattr__(name, value)

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuilt, (self._arguments(),)

    def __repr__(self) -> str:
        sweep = ", ".join(f"{name}: {len(values)}" for name, values in self.sweep.items())
        return f"<Study of {self.model.name}: {self.members} members, sweep ({sweep})>"


def read_study(
    path: str | os.PathLike[str], settings: Sequence[str] = (), members: int | None = None
) -> Study:
    """Read a study file, and lay the command line over it before the whole is checked."""
    arguments = read_arguments(path)
    fixed = parse_settings(settings, arguments["model"].wiring.model.sections)
    if members is not None:
        arguments["members"] = check_count(members, "--members", 1, MAX_MEMBERS)
    with naming(path):
        return Study(**_fixing(arguments, fixed))


def as_study(study: Study | str | os.PathLike[str]) -> Study:
    """Return a study that is given as such, or as a file."""
    if isinstance(study, str | os.PathLike):
        return Study.from_file(study)
    if not isinstance(study, Study):
        raise InputError(f"Give a mcstudy.Study or a study file, not a {type(study).__name__}.")
    return study


def _rebuilt(arguments: dict[str, Any]) -> Study:
    return Study(**arguments)


def _fixing(arguments: dict[str, Any], fixed: Mapping[str, Any]) -> dict[str, Any]:
    sweep = check_table(arguments.get("sweep", {}), "[sweep]")
    return arguments | {
        "parameters": {**arguments["parameters"], **fixed},
        "sweep": {name: values for name, values in sweep.items() if name not in fixed},
    }


def _read_parameters(
    given: Mapping[str, Any], sweep: Mapping[str, Any], wiring: Wiring
) -> dict[str, Any]:
    """Return the value of every parameter that is not swept."""
    for name in check_table(given, "parameters"):
        find(wiring.parameters, name, "")
    values = {}
    for name, parameter in wiring.parameters.items():
        where = f"[{parameter.section}] "
        if name in given:
            values[name] = parameter.check(given[name], where)
        elif not parameter.info.is_required():
            values[name] = parameter.check(parameter.default, f"{where}the model's default ")
        elif name not in sweep:
            raise InputError(f"{where}{name} has no default. Give it a value.")
    return {name: value for name, value in values.items() if name not in sweep}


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
