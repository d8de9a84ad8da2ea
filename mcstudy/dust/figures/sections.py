"""The sections that the dust model adds to a page."""

import math
from functools import partial
from typing import Any

from mcstudy.dust import diagnostics
from mcstudy.dust.figures import accuracy, camera, driven, featuring
from mcstudy.dust.figures.landscape import is_fused, noise_landscape
from mcstudy.dust.frames import FILMED
from mcstudy.physics.parameters import Optics
from mcstudy.report.canvas import NotDrawn, point_text
from mcstudy.report.parts import PageSection, Table, counted, value_text
from mcstudy.report.sweep import Point, Sweep, at
from mcstudy.report.trials import Trials
from mcstudy.results.tables import label
from mcstudy.study.study import Study

_LANDSCAPE = (
    "Both noises",
    "The RMS error follows only the ratio of sigma_q to sigma_r, so its least values form a "
    "ridge. The negative log-likelihood (nll) also fixes their scale.",
)
_ACCURACY = [
    (
        "Error against process noise",
        "Solid lines are the estimates, and dashed levels the measurements. A filter with a large "
        "sigma_q trusts only the measurements, and so has their error.",
        accuracy.rms_against_sigma_q,
    ),
    (
        "A sample trajectory",
        "The first target of one member. Marks are measurements, and coloured lines estimates.",
        accuracy.trajectory,
    ),
    (
        "Error over time",
        "The RMS over the ensemble in each frame. Solid lines are the estimates.",
        accuracy.rms_over_time,
    ),
    (
        "Sub-pixel maps",
        "Where in its pixel a position lies, with x across, y down and the pixel's centre in the "
        "middle. Above each map is its locking score, the distance from uniform. A finite "
        "ensemble raises every score, so compare each with the truth's.",
        accuracy.subpixel_maps,
    ),
]
_DRIVE = [
    (
        "Velocity in space and time",
        "The mean velocity along x, in a strip through the middle of the crystal. A front is a "
        "slanted line: the flatter, the faster.",
        driven.velocity_map,
    ),
    (
        "Kinetic energy",
        "The mean over the targets. Noise in a velocity adds energy, and lag removes it.",
        driven.kinetic_energy,
    ),
    (
        "The Mach cone",
        "Each particle's velocity away from the source's path. A weak source at Mach M leaves a "
        "cone of half-angle arcsin(1/M). M is taken with the spacing where the wake has passed.",
        driven.mach_cone,
    ),
]
_MOST_FILMED = 2000


def sections(sweep: Sweep, trials: Trials | None) -> list[PageSection]:
    """Return the sections of a store, or of a tuning run with its holdout as ``sweep``."""
    if not featuring.is_dust(sweep.manifest):  # A user's model may have the name.
        return []
    try:
        points = featuring.featured(sweep)
    except NotDrawn as reason:
        return [PageSection("Accuracy", lacking=[str(reason)])]
    errors = PageSection("Accuracy", _choice(sweep, points), [_errors(sweep, points)])
    for title, caption, function in _ACCURACY:
        if "sigma_q" in sweep.dims or function is not accuracy.rms_against_sigma_q:
            errors.draw(title, caption, partial(function, sweep))
    if trials is not None:
        errors.text = "This section and the next show the winner on the holdout."
    consistency = _consistency(sweep, points)
    title, caption = _LANDSCAPE
    source = trials if trials and set(featuring.NOISES) <= set(trials.space) else sweep
    is_stored = source is not sweep or set(featuring.NOISES) <= set(sweep.dims)
    if not is_stored:
        caption += " The store does not sweep both: this small grid was computed for the page."
    if is_stored or any(is_fused(sweep.parameters(point)) for point in points):
        consistency.draw(title, caption, partial(noise_landscape, source))
    return [errors, consistency, *_drive(sweep), _experiment(sweep)]


def _drive(sweep: Sweep) -> list[PageSection]:
    kinds = set(driven.drive_kinds(sweep))
    if kinds.isdisjoint(driven.KINDS):
        return []
    section = PageSection("The drive", "One member, pushed by a force that no filter is told of.")
    try:
        motion = driven.Driven(sweep, None)
    except NotDrawn as reason:
        return [PageSection(section.title, lacking=[str(reason)])]
    for title, caption, function in _DRIVE:
        if "moving" in kinds or function is not driven.mach_cone:
            section.draw(title, caption, partial(function, motion))
    return [section]


def _experiment(sweep: Sweep) -> PageSection:
    """Show the camera's frames and the neighbours' weight, at the best point."""
    parameters = sweep.parameters(sweep.best())
    filmed = {name: v for name, v in parameters.items() if name in {*FILMED, "burn_in_frames"}}
    swept = {name: v for name, v in featuring.swept(sweep, sweep.best()).items() if name in FILMED}

    def frames() -> Any:
        if parameters["particles"] > _MOST_FILMED:
            raise NotDrawn("The crystal is too large to simulate here. mcstudy render films it.")
        return camera.sample_frames(Study(seed=sweep.manifest.study["seed"], parameters=filmed))

    def neighbours() -> Any:
        spacing = parameters["spacing_m"] / parameters["debye_length_m"]
        if spacing > diagnostics.WIDEST_SPACING:
            raise NotDrawn("The particles are too far apart to feel each other.")
        return camera.neighbour_ratio(spacing=spacing, force_law=parameters["force_law"])

    section = PageSection("The virtual experiment", f"At {point_text(swept)}." * bool(swept))
    section.draw(
        "Sample frames",
        "The first frame of member 0, with the study's optics and at another focus. Both hold "
        "the same light.",
        frames,
    )
    section.draw(
        "The weight of farther neighbours",
        "How much an error in a particle's position disturbs the force on the target, relative "
        "to a nearest neighbour. The second and third shells of the lattice are marked.",
        neighbours,
    )
    return section


def _choice(sweep: Sweep, points: list[Point]) -> str:
    noises = " and ".join(dim for dim in featuring.NOISES if dim in sweep.dims)
    shown = f"{counted(len(points), 'point')} of the sweep" + f", at the best {noises}" * bool(
        noises
    )
    return f"This section and the next show {shown}." * bool(sweep.dims)


def _errors(sweep: Sweep, points: list[Point]) -> Table:
    rows = []
    for point in points:
        found, parameters = at(sweep.summary, point), sweep.parameters(point)
        errors = [value_text(found, name) for name in ("measured_rms", "estimate_rms")]
        bound = diagnostics.cramer_rao_bound(**{n: parameters[n] for n in Optics.model_fields})
        rows.append([*map(label, point.values()), *errors, f"{bound:.3g}"])
    head = [*sweep.dims, "measured", "estimated", "Cramér–Rao bound of one frame"]
    return Table("RMS position error, in pixels", head, rows)


def _consistency(sweep: Sweep, points: list[Point]) -> PageSection:
    text = (
        "If a filter's covariance matches its errors, the normalised estimation error squared "
        "(NEES) and the normalised innovation squared (NIS) each have a mean of 2. It passes if at "
        f"least {diagnostics.PASSING_SHARE:.0%} of the scored frames lie inside the two-sided "
        f"{diagnostics.WINDOW:.0%} chi-squared window. If it fails although its mean over "
        "the frames is inside, it is consistent on average."
    )
    if any(sweep.parameters(point)["targets"] != 1 for point in points):
        text += (
            " The window takes a member's targets as independent. They are only nearly so, which "
            "makes it somewhat too narrow."
        )
    rows = []
    for point in points:
        found, test = at(sweep.summary, point), diagnostics.consistency(at(sweep.dataset, point))
        rows.append(list(map(label, point.values())))
        for name in ("nees", "nis"):
            inside = float(test[f"{name}_inside"])
            rows[-1] += [
                value_text(found, name),
                "-" if math.isnan(inside) else f"{inside:.0%}",
                test[f"{name}_verdict"].item(),
            ]
    head = [*sweep.dims, "NEES", "frames inside", "verdict", "NIS", "frames inside", "verdict"]
    section = PageSection("Consistency", text, [Table("Two-sided tests", head, rows)])
    section.draw(
        "NEES and NIS",
        "Above the window a filter is overconfident. Below it, it is better than it claims.",
        partial(accuracy.consistency, sweep),
    )
    return section
