"""The settings of locating and tracking footage, and what a study says of them.

They are the study's own parameters. Only their defaults differ: footage chooses what it can.
"""

import copy
import os
from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from mcstudy.common.errors import InputError
from mcstudy.model.code.loading import ModelCode, load_model
from mcstudy.model.code.versions import PACKAGE
from mcstudy.model.parameters import Parameter, build_section, find, parse_settings
from mcstudy.physics.parameters import Plasma
from mcstudy.study.fixing import MAX_SEED, swept_parameters
from mcstudy.study.study import Study, resolved
from mcstudy.study.studyfile import naming, read_arguments
from mcstudy.study.sweep import check_count
from mcstudy.tracking.filtering.estimator import AssumedForces
from mcstudy.tracking.filtering.estimators.adaptive import ADAPTIVE, AUTO
from mcstudy.tracking.filtering.estimators.imm import IMM, Pushes
from mcstudy.tracking.filtering.estimators.joint import JOINT
from mcstudy.tracking.filtering.run import TrackFilter
from mcstudy.tracking.linking.linkers import FLOW
from mcstudy.tracking.locating.centroids import LEVELS
from mcstudy.tracking.method import Context, Method

StudyLike = Study | str | os.PathLike[str] | None

SCALE = ("frame_rate_hz", "pixel_size_m")
_KINDS = {"locate": "centroid", "link": "linker", "filter": "estimator"}
_NOISES = ("sigma_q", "sigma_r")
_DEFAULTS = {
    **dict.fromkeys(("centroid", *LEVELS, "gate_px", "estimator", *IMM.fitted), "auto"),
    "linker": FLOW.name,
}
_OF_A_SIMULATION = {"targets", "neighbour_cutoff", "centre_error_px"}
_OF_A_SIMULATION |= {"charge_error", "debye_length_error", "confinement_error"}


class Settings:
    """Checked settings. ``plasma`` is None unless a study or a setting describes one.

    A study's [locate] applies even at its defaults, so that its rendered frames give its own
    centroids. With ``any_camera``, one that it has not changed is left to the footage. A ``live``
    tracker takes only methods that can run frame by frame.

    Attributes:
        parameters: Those that footage takes: see `footage_parameters`.
        inherited: What the study alone has set. Its lengths are in the study's own pixels.
        stated: The names that the user has set, and not a default. A `Study` states all.
    """

    def __init__(
        self,
        study: StudyLike,
        given: Mapping[str, Any],
        *,
        any_camera: bool = False,
        live: bool = False,
    ) -> None:
        self._code, self._seed, fixed, swept = _read_study(study)
        wiring, self.parameters = self._code.wiring, footage_parameters(self._code)
        given = {k: find(self.parameters, k, "").check(value, "") for k, value in given.items()}
        self.stated, values = {*given, *fixed}, dict[str, Any]()
        if study is not None:
            values = _from_study(self._code, fixed, swept, given, any_camera)
        self.inherited = {k: v for k, v in values.items() if k in self.parameters.keys() - given}
        self.study_pixel_m = values.get("pixel_size_m", wiring.defaults()["pixel_size_m"])
        values = _DEFAULTS | self.inherited | given
        used = {parameter.section for parameter in self.parameters.values()}
        self._sections: dict[str, Any] = {
            name: build_section(name, wiring.model.sections[name], values) for name in used
        }
        self._has_plasma = study is not None or not given.keys().isdisjoint(Plasma.model_fields)
        if not self._has_plasma:
            _refuse_without_plasma(given, self.filter.method)
        self._settle_methods(given, live)

    locate = property(lambda self: self._sections["locate"])
    link = property(lambda self: self._sections["link"])
    filter = property(lambda self: self._sections["filter"])
    camera = property(lambda self: self._sections["camera"])

    @property
    def plasma(self) -> Plasma | None:
        return self._sections["plasma"] if self._has_plasma else None

    @property
    def values(self) -> dict[str, Any]:
        return {name: value for section in self._sections.values() for name, value in section}

    def changed(self, **values: Any) -> "Settings":
        """Return a copy with other values, which are not checked."""
        other = copy.copy(self)
        other._sections = {
            name: section.model_copy(update={k: values[k] for k, _ in section if k in values})
            for name, section in self._sections.items()
        }
        return other

    def context(self, stride: int = 1) -> Context:
        """Return what methods know of a recording whose steps are ``stride`` frames long."""
        stepped = self.changed(frame_rate_hz=self.camera.frame_rate_hz / stride)
        # As in the study, which scored the filter that is chosen without a plasma.
        plasma = None if self.inherited.get("estimator") == AUTO.name else self.plasma
        return Context(plasma, stepped.camera, stepped.values | stepped._sections, self._seed)

    def track_filter(self, stride: int = 1) -> TrackFilter:
        return TrackFilter(self.filter, self.link.memory_frames, self.context(stride))

    def own_values(self, *sections: str) -> dict[str, Any]:
        """Return the parameters of users' own sections that the methods of some sections read."""
        wiring = self._code.wiring
        names = wiring.reach(k for name in sections for k in self._sections[name].method.asks)
        return {k: v for k, v in self.values.items() if k in names and k not in PARAMETERS}

    def active(self) -> AbstractContextManager[None]:
        """Within this, users' methods can import the modules beside their file."""
        return self._code.active() if self._code.bundle.paths else nullcontext()

    def _settle_methods(self, given: Mapping[str, Any], live: bool) -> None:
        """Refuse methods that cannot run. A study's joint filter gives way to its stand-in."""
        for name, kind in _KINDS.items():
            section, method = self._sections[name], self._sections[name].method
            try:
                if live and not method.live:
                    raise ValueError(
                        f'{kind} = "{method.name}" takes a whole recording, so it cannot run frame '
                        f"by frame. Use mcstudy.track, or give Tracker another {kind}."
                    )
                if name != "locate":  # A table needs no centroid, and a `Locator` checks its own.
                    method.check(section, self._sections["plasma"].particles)
            except ValueError as error:
                if method is not JOINT or kind in given:
                    raise InputError(str(error)) from None
                self._sections[name] = method.stand_in(section, self.context())


def footage_parameters(code: ModelCode) -> dict[str, Parameter]:
    """Return those of the tracker, the plasma and its scale, and what users' methods ask for."""
    wiring = code.wiring
    methods = (each for name in _KINDS for each in _section(code, name).methods.values())
    names = wiring.reach([*_KINDS, "plasma", *SCALE]) - _OF_A_SIMULATION
    names |= wiring.reach(name for method in methods for name in method.asks if name not in _KINDS)
    return {name: each for name, each in wiring.parameters.items() if name in names}


def parse_flags(study: StudyLike, flags: Iterable[str] | None) -> dict[str, Any]:
    """Turn each ``--set NAME=VALUE`` into a value. A study's model may have more names."""
    return parse_settings(flags, _read_study(study)[0].wiring.model.sections) if flags else {}


def _section(code: ModelCode, name: str) -> Any:
    return code.wiring.model.sections[name]


def _refuse_without_plasma(given: Mapping[str, Any], estimator: Any) -> None:
    idle = [k for k in (*AssumedForces.model_fields, *Pushes.model_fields, *SCALE) if k in given]
    if estimator.uses_forces:
        idle.insert(0, f'estimator = "{estimator.name}"')
    if idle:
        raise InputError(
            f"{idle[0]} is for a filter that knows the plasma's forces. Give a study that "
            "describes the plasma (--study FILE), or leave it out."
        )


def _from_study(
    code: ModelCode,
    fixed: Mapping[str, Any],
    swept: set[str],
    given: Mapping[str, Any],
    any_camera: bool,
) -> dict[str, Any]:
    """Return what a study fixes. What it sweeps, or has not tuned, is left to the footage.

    A user's method has no way to choose, so it gets even the study's defaults.
    """
    if open_names := sorted(swept & {*Plasma.model_fields, *SCALE} - given.keys()):
        raise InputError(
            f"The study sweeps {open_names[0]}, but footage has one plasma. "
            f"Choose it with --set {open_names[0]}=VALUE."
        )
    untuned, locating = code.wiring.defaults(), list(_section(code, "locate").model_fields)
    values, left_out = untuned | dict(fixed), set[str]()
    if "estimator" in swept or given.get("estimator") in (AUTO.name, ADAPTIVE.name):
        left_out.update(_NOISES)  # They suit one filter.
    groups = [["linker"], ["gate_px"], _NOISES, ["push_sigma"], ["push_on_chance"]]
    groups.append(["estimator", *_NOISES])
    if values["linker"] == FLOW.name:  # It has scored a tracker for footage, just as it stands.
        groups = []
    elif values["estimator"] in (AUTO.name, ADAPTIVE.name):
        groups.remove(_NOISES)
    for names in [*groups, *[locating] * any_camera]:
        if all(values[name] == untuned[name] for name in names):
            left_out.update(names)
    if given.get("centroid", "auto" if "centroid" in swept else "") == "auto":
        left_out.update(locating)
    elif given.get("centroid", values["centroid"]) == "auto":
        left_out.update(LEVELS)
    for name, kind in _KINDS.items():
        method: Method = _section(code, name).methods[given.get(kind, values[kind])]
        if kind in given or kind not in swept:
            left_out -= code.wiring.reach(method.asks)
    return {name: values[name] for name in values.keys() - left_out - swept}


def _read_study(study: Any) -> tuple[ModelCode, int, dict[str, Any], set[str]]:
    """Return its model and seed, what it fixes, and what it sweeps.

    A file is spared its simulation's checks, since a real crystal may outgrow the image.
    """
    if study is None:
        return _DUST, 0, {}, set()
    if isinstance(study, Study):
        code, seed, fixed = resolved(study).code, study.seed, dict(study.parameters)
        _require_dust(code)
        swept = swept_parameters(study.sweep, code.wiring)
    else:
        arguments = read_arguments(study)
        with naming(study):
            code, seed = (
                arguments["model"],
                check_count(arguments.get("seed", 0), "seed", 0, MAX_SEED),
            )
            _require_dust(code)
            given = arguments["parameters"].items()
            fixed = {name: code.wiring.parameters[name].check(value, "") for name, value in given}
            swept = swept_parameters(arguments.get("sweep", {}), code.wiring)
    return code, seed, {name: fixed[name] for name in fixed.keys() - swept}, swept


def _require_dust(code: ModelCode) -> None:
    if code.wiring.model.sections.get("plasma") is not Plasma:
        raise InputError('Footage needs a study of the model "dust", or of a dust_model().')


_DUST = load_model("dust", PACKAGE)
PARAMETERS = footage_parameters(_DUST)
