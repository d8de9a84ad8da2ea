"""The settings of locating and tracking, and what a study says of them."""

import os
from collections.abc import Mapping
from typing import Any, Literal

from mcstudy.common.errors import InputError
from mcstudy.model.model import Section, declared, parameter
from mcstudy.model.parameters import build_section, find, parameters_of
from mcstudy.physics.parameters import Auto, Camera, Plasma
from mcstudy.study.fixing import swept_parameters
from mcstudy.study.study import Study, resolved
from mcstudy.study.studyfile import naming, read_arguments
from mcstudy.tracking import parameters as dust
from mcstudy.tracking.parameters import Centroid

StudyLike = Study | str | os.PathLike[str] | None
FORCED_ESTIMATORS = ("ekf", "ekf-tracked", "imm")


def _like(section: type[Section], name: str, default: Any = "auto", **limits: Any) -> Any:
    """Declare a parameter with the meaning and the limits that it has in a study."""
    info = section.model_fields[name]
    return parameter(default, info.description or name, **declared(info) | limits)


class Locate(Section):
    """How particles are found."""

    invert: bool | Auto = parameter("auto", "The particles are darker than the background")
    repair: bool = parameter(True, "Remove hot and dead pixels, and a stamp in an outer row")
    centroid: Centroid | Auto = _like(dust.Locate, "centroid")
    threshold: float | Auto = parameter(
        "auto", "A blob's pixels lie strictly above this", units="counts"
    )
    min_area_px: int = _like(dust.Locate, "min_area_px", 1)
    smooth_sigma_px: float | Auto = _like(dust.Locate, "smooth_sigma_px")
    background_sigma_px: float | Auto = _like(dust.Locate, "background_sigma_px")
    filtered_threshold: float | Auto = _like(dust.Locate, "filtered_threshold")
    split: float | Auto = parameter(
        "auto",
        "A spot is what lies above this share of its own peak; 0 takes whole blobs",
        ge=0,
        le=0.95,
    )


class Link(Section):
    """How detections become tracks."""

    gate_px: float | Auto = _like(dust.Link, "gate_px")
    memory_frames: int = _like(dust.Link, "memory_frames", dust.Link().memory_frames)
    flow_x_px: float | Auto = parameter(
        "auto", "A hint at the step in one frame, across", units="px", ge=-1e5, le=1e5
    )
    flow_y_px: float | Auto = parameter(
        "auto", "A hint at the step in one frame, down", units="px", ge=-1e5, le=1e5
    )


class Filter(Section):
    """How tracks are filtered."""

    estimator: Literal["auto", "adaptive", "kalman", "ekf", "ekf-tracked", "imm", "ptv"] = _like(
        dust.Filter, "estimator"
    )
    sigma_q: float | Auto = _like(dust.Filter, "sigma_q")
    sigma_r: float | Auto = _like(dust.Filter, "sigma_r", ge=1e-15)  # A table may be in metres.
    process_noise: Literal["auto", "position", "acceleration"] = parameter(
        "auto", "Where sigma_q acts"
    )
    motion: str = parameter("auto", "The adaptive filter's modes, as an earlier result gives them")
    smooth: bool = _like(dust.Filter, "smooth", False)
    force_scale: float = _like(dust.Filter, "force_scale", 1.0)
    prediction: Literal["auto", "paper", "verlet"] = _like(dust.Filter, "prediction")
    push_sigma: float | Auto = _like(dust.Filter, "push_sigma")
    push_on_chance: float | Auto = _like(dust.Filter, "push_on_chance")
    push_off_chance: float = _like(dust.Filter, "push_off_chance", dust.Filter().push_off_chance)
    trap_x_px: float | Auto = parameter("auto", "The trap's centre, across", units="px")
    trap_y_px: float | Auto = parameter("auto", "The trap's centre, down", units="px")
    unseen_force: bool | Auto = parameter(
        "auto", "Give each track a steady force, for the particles outside the image"
    )


class Scale(Section):
    """What turns a plasma's SI units into pixels and frames."""

    frame_rate_hz: float = _like(Camera, "frame_rate_hz", Camera().frame_rate_hz)
    pixel_size_m: float = _like(Camera, "pixel_size_m", Camera().pixel_size_m)


SECTIONS: dict[str, type[Section]] = {
    "locate": Locate,
    "link": Link,
    "filter": Filter,
    "plasma": Plasma,
    "camera": Scale,
}
_PARAMETERS = parameters_of(SECTIONS)
_PHYSICAL = {*Plasma.model_fields, *Scale.model_fields}


class Settings:
    """Checked settings. ``plasma`` is None unless a study or a setting describes one.

    A study's [locate] applies even at its defaults, so that its rendered frames give its own
    centroids. With ``any_camera``, one that it has not changed is left to the footage.
    """

    def __init__(
        self, study: StudyLike, given: Mapping[str, Any], *, any_camera: bool = False
    ) -> None:
        values = {k: find(_PARAMETERS, k, "").check(value, "") for k, value in given.items()}
        # What the study alone has set. Its lengths are in its own pixels, whatever a table's unit.
        self.inherited: dict[str, Any] = {}
        self.study_pixel_m = Scale().pixel_size_m
        self.stated = set(values)  # By the user, and not by a default. A `Study` states all.
        if study is not None:
            fixed, swept = _read_study(study)
            self.stated |= fixed.keys()
            own = _from_study(fixed, swept, values, any_camera)
            self.inherited = {name: own[name] for name in own.keys() - values.keys()}
            self.study_pixel_m = own.get("pixel_size_m", self.study_pixel_m)
            values = own | values
        self.locate: Locate = _build("locate", values)
        self.link: Link = _build("link", values)
        self.filter: Filter = _build("filter", values)
        self.scale: Scale = _build("camera", values)
        described = study is not None or not values.keys().isdisjoint(Plasma.model_fields)
        self.plasma: Plasma | None = _build("plasma", values) if described else None
        if self.plasma is None:
            _refuse_without_plasma(values)


def _build(section: str, values: Mapping[str, Any]) -> Any:
    return build_section(section, SECTIONS[section], values)


def _refuse_without_plasma(values: Mapping[str, Any]) -> None:
    forces = "force_scale", "trap_x_px", "trap_y_px", "unseen_force"
    pushes = "prediction", "push_sigma", "push_on_chance", "push_off_chance"
    idle = [name for name in (*forces, *pushes, *Scale.model_fields) if name in values]
    if values.get("estimator") in FORCED_ESTIMATORS:
        idle.insert(0, f'estimator = "{values["estimator"]}"')
    if idle:
        raise InputError(
            f"{idle[0]} is for a filter that knows the plasma's forces. Give a study that "
            "describes the plasma (--study FILE), or leave it out."
        )


def _from_study(
    fixed: Mapping[str, Any], swept: set[str], given: Mapping[str, Any], any_camera: bool
) -> dict[str, Any]:
    """Return what a study fixes. What it sweeps, or has not tuned, is left to the footage."""
    if open_names := sorted(swept & _PHYSICAL - given.keys()):
        raise InputError(
            f"The study sweeps {open_names[0]}, but footage has one plasma. "
            f"Choose it with --set {open_names[0]}=VALUE."
        )
    untuned = dust.Locate().model_dump() | dust.Link().model_dump() | dust.Filter().model_dump()
    values = untuned | dict(fixed)
    left_out = set(swept)
    noises = ["sigma_q", "sigma_r"]
    if "estimator" in swept or given.get("estimator") in ("auto", "adaptive"):
        left_out.update(noises)  # They suit one filter.
    groups = [["gate_px"], noises, ["push_sigma"], ["push_on_chance"], ["estimator", *noises]]
    for names in [*groups, list(dust.Locate.model_fields)] if any_camera else groups:
        if all(values[name] == untuned[name] for name in names):
            left_out.update(names)
    if given.get("centroid", "auto" if "centroid" in swept else "") == "auto":
        left_out.update(dust.Locate.model_fields)
    if values["estimator"] == "ekf-joint":  # It needs a fixed, small set of particles.
        values["estimator"] = "ekf-tracked"
    return {name: values[name] for name in _PARAMETERS if name in values.keys() - left_out}


def _read_study(study: Any) -> tuple[dict[str, Any], set[str]]:
    """A file is spared its simulation's checks, since a real crystal may outgrow the image."""
    if isinstance(study, Study):
        _require_dust(study.model.sections)
        fixed, swept = dict(study.parameters), swept_parameters(study.sweep, resolved(study).wiring)
    else:
        arguments = read_arguments(study)
        with naming(study):
            wiring = arguments["model"].wiring
            _require_dust(wiring.model.sections)
            given = arguments["parameters"].items()
            fixed = {name: wiring.parameters[name].check(value, "") for name, value in given}
            swept = swept_parameters(arguments.get("sweep", {}), wiring)
    return {name: fixed[name] for name in fixed.keys() - swept}, swept


def _require_dust(sections: Mapping[str, type[Section]]) -> None:
    if sections.get("plasma") is not Plasma:
        raise InputError('Footage needs a study of the model "dust".')


def rounded(value: float) -> float:
    """Keep three digits of a chosen value, so that what is printed is what was used."""
    return float(f"{value:.3g}")
