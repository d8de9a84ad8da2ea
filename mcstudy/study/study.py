"""A study: a model, its parameters, a sweep and an ensemble."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mcstudy.common.errors import InputError
from mcstudy.model.code.loading import ModelCode, load_model
from mcstudy.model.model import Model, Section
from mcstudy.model.parameters import parse_settings
from mcstudy.study.case_tables import with_tables_read
from mcstudy.study.display import study_html
from mcstudy.study.fixing import case_dims, fixing
from mcstudy.study.resolved import MAX_MEMBERS, ResolvedStudy
from mcstudy.study.studyfile import naming, read_arguments
from mcstudy.study.sweep import check_count, check_keys, check_table


class Study:
    """A checked study. The arguments are the keys of a study file.

    Args:
        model: A `Model`, or ``"dust"``, ``"module:object"`` or ``"file.py:object"``.
        members: The size of the ensemble.
        seed: Decides every member's random numbers.
        parameters: Values by bare name. What is left out takes its default.
        sweep: For each swept parameter its values, or a range such as
            ``{"log": [0.001, 10], "num": 25}``. Under any other name, cases that set several
            parameters: ``{LABEL: {NAME: VALUE}}``, a DataFrame or ``{"file": "cases.csv"}`` with a
            column for each parameter, or sampled ones such as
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
        sweep = with_tables_read(sweep, code.wiring, Path())
        self._adopt(ResolvedStudy(code, members, seed, parameters, sweep, keep, title, tune))
        self._resolved.grid.check()

    def _adopt(self, spec: ResolvedStudy) -> None:
        self._resolved, self.model = spec, spec.wiring.model
        self.members, self.seed, self.parameters = spec.members, spec.seed, spec.parameters
        self.sweep, self.keep, self.title, self.tune = spec.sweep, spec.keep, spec.title, spec.tune

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> "Study":
        """Read a study file."""
        return read_study(path)

    def replace(self, **changes: Any) -> "Study":
        """Return a copy with some of the arguments of `Study` changed.

        ``parameters`` are laid over the present ones. One that was swept is swept no longer.
        Among them, a dimension of cases with one of its labels chooses that case.
        """
        present = self._resolved.arguments()
        check_keys(changes, present, "A study")
        fixed = check_table(changes.pop("parameters", {}), "parameters")
        present["seed"] = changes.get("seed", self.seed)
        if "model" in changes:  # Its parameters may take other values.
            present["sweep"] = dict(self.sweep)
        return Study(**fixing(present, fixed, self._resolved.wiring) | changes)

    def point(self, *outputs: str) -> dict[str, Section]:
        """Return the sections at the study's only point, as far as some outputs can tell.

        A sweep that does not affect those outputs (by default all) stands at its first value.
        """
        self._resolved.require_single(outputs)
        return {name: self._resolved.grid.setting(0, name) for name in self.model.sections}

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self):
            raise AttributeError(f"A study cannot be changed. Use study.replace({name}=...).")
        super().__setattr__(name, value)

    def __reduce__(self) -> tuple[Any, ...]:
        return rebuilt, (self._resolved.arguments(),)

    def _repr_html_(self) -> str:
        return study_html(self._resolved)

    def __repr__(self) -> str:
        sweep = ", ".join(f"{axis.name}: {len(axis.labels)}" for axis in self._resolved.axes)
        return f"<Study of {self.model.name}: {self.members} members, sweep ({sweep})>"


def resolved(study: Study) -> ResolvedStudy:
    """Return what the rest of the package needs of a study, and its users do not."""
    return study._resolved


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
    study._adopt(ResolvedStudy(**arguments))
    return study
