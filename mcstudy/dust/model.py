"""The dust model's declaration: simulate, observe, estimate and score.

The stages import their kernels, and the report its figures, when they first run. So reading a study
loads neither Numba nor matplotlib.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mcstudy.dust import checks, costs, routes
from mcstudy.dust.parameters import Score
from mcstudy.model.metrics import RMS, Faults, Mean, Nonuniformity
from mcstudy.model.model import Chapter, Model, Output, stage
from mcstudy.model.streams import Streams
from mcstudy.physics.parameters import NO_DRIVE, Camera, Drive, Optics, Plasma
from mcstudy.tracking.filtering.estimator import count_targets
from mcstudy.tracking.method import Context
from mcstudy.tracking.parameters import Filter, Link, Locate

Outputs = dict[str, Any]

_PATHS = ("frame", "particle", "axis")
_TARGET_PATHS = ("frame", "target", "axis")


def _by_frame(meaning: str, units: str = "1") -> Output:
    return Output(
        meaning, units=units, dims=("frame",), summed=True, allow_nan=True, dtype="float32"
    )


def _histogram(name: str) -> Output:
    meaning = f"Sub-pixel histogram of the targets' {name} positions"
    return Output(meaning, dims=("group", "bin_y", "bin_x"), summed=True, dtype="float32")


def _position_scores(name: str, adjective: str) -> dict[str, Output]:
    return {
        f"{name}_mse": Output(f"Mean squared error of the {adjective} position", units="px2"),
        f"{name}_count_by_frame": _by_frame(f"Number of {adjective} targets"),
        f"{name}_sse_by_frame": _by_frame(
            f"Sum of the {adjective} positions' squared errors", "px2"
        ),
        f"{name}_sse2_by_frame": _by_frame(f"Sum over members of their {name}_sse, squared", "px4"),
        f"{name}_subpixel": _histogram(adjective),
    }


@stage(
    {
        "truth": Output("True position", units="px", dims=_PATHS),
        "truth_velocity": Output("True velocity", units="px/frame", dims=_PATHS),
        "trap_centre": Output("Centre of the trap", units="px", dims=("axis",)),
    },
    batched=True,
    seconds=costs.simulate_seconds,
)
def simulate(plasma: Plasma, camera: Camera, streams: Streams, drive: Drive = NO_DRIVE) -> Outputs:
    from mcstudy.physics.motion import simulate_batch

    return simulate_batch(plasma, camera, streams, drive)


@stage({"truth_subpixel": _histogram("true")}, batched=True, seconds=costs.score_seconds)
def score_truth(
    truth: np.ndarray, particles: int, targets: int | str, score: Score, streams: Streams
) -> Outputs:
    from mcstudy.dust.scoring import count_true_subpixels, make_reference

    reference = make_reference(truth, score.burn_in_frames, count_targets(targets, particles))
    return {"truth_subpixel": count_true_subpixels(reference, streams.members)}


@stage(
    {
        "measured": Output("Measured position", units="px", dims=_PATHS, allow_nan=True),
        "lost_tracks": Output("Times that a particle's track ended"),
        "identity_swaps": Output("Times that a particle's track strayed by half a spacing"),
        "false_alarms": Output("Detections that belong to no particle's track", units="1/frame"),
        "linked_rows": Output(
            'All detections as linker = "flow" has linked them, false ones included',
            dims=("linked_row", "linked_column"),
            store="never",
            allow_nan=True,
        ),
    },
    batched=True,
    together=("locate", "link"),
    seconds=costs.observe_seconds,
    memory=costs.observe_bytes,
)
def observe(
    truth: np.ndarray,
    truth_velocity: np.ndarray,
    plasma: Plasma,
    camera: Camera,
    optics: Optics,
    locate: list[Locate],
    link: list[Link],
    streams: Streams,
    _values: Sequence[dict[str, Any]] = (),
) -> Iterator[Outputs]:
    from mcstudy.dust.observe import observe_batch

    contexts = _contexts(plasma, camera, streams, _values, len(locate))
    variants = list(zip(locate, link, contexts, strict=True))
    return observe_batch(truth, truth_velocity, (plasma, camera, optics), variants, streams)


observe = replace(
    observe, dims={"linked_row": routes.linked_rows_held, "linked_column": routes.LINKED_COLUMNS}
)


@stage(
    {
        **_position_scores("measured", "measured"),
        "missed": Output("Share of the targets' scored frames without a measurement"),
    },
    batched=True,
    seconds=costs.score_seconds,
)
def score_measured(
    truth: np.ndarray,
    measured: np.ndarray,
    particles: int,
    targets: int | str,
    score: Score,
    streams: Streams,
) -> Outputs:
    from mcstudy.dust.scoring import make_reference, score_measurements

    reference = make_reference(truth, score.burn_in_frames, count_targets(targets, particles))
    return score_measurements(reference, measured, streams.members)


@stage(
    {
        "estimate": Output("Estimated position", units="px", dims=_TARGET_PATHS, allow_nan=True),
        "estimate_velocity": Output(
            "Estimated velocity", units="px/frame", dims=_TARGET_PATHS, allow_nan=True
        ),
        **_position_scores("estimate", "estimated"),
        "velocity_mse": Output("Mean squared error of the estimated velocity", units="px2/frame2"),
        "bias_x": Output("Mean error of the estimated x", units="px"),
        "bias_y": Output("Mean error of the estimated y", units="px"),
        "nees": Output("Normalised estimation error squared, of position", allow_nan=True),
        "nis": Output("Normalised innovation squared", allow_nan=True),
        "nll": Output("Negative log-likelihood of the true position", allow_nan=True),
        "nees_sum_by_frame": _by_frame("Sum of the NEES"),
        "nis_sum_by_frame": _by_frame("Sum of the NIS"),
        "nis_count_by_frame": _by_frame("Number of innovations"),
    },
    batched=True,
    together=("filter",),
    seconds=costs.estimate_seconds,
    memory=costs.estimate_bytes,
)
def estimate(
    truth: np.ndarray,
    truth_velocity: np.ndarray,
    trap_centre: np.ndarray,
    measured: np.ndarray,
    missed: np.ndarray,
    plasma: Plasma,
    camera: Camera,
    filter: list[Filter],
    score: Score,
    streams: Streams,
    wanted: Collection[str],
    link: Link = routes.USUAL_LINK,
    linked_rows: np.ndarray | None = None,
    _values: Sequence[dict[str, Any]] = (),
) -> Iterator[Outputs]:
    """Estimating and scoring are one stage, so that no estimate is stored unless it is kept.

    It names ``missed`` only so that members whose target was never seen do not come here.
    """
    from mcstudy.dust.estimate import BatchInputs, estimate_batch
    from mcstudy.dust.scoring import make_reference
    from mcstudy.physics.kernel_arguments import frozen
    from mcstudy.tracking.filtering.run import TrackFilter

    seen = BatchInputs(
        link=link,
        measured=frozen(measured),
        linked_rows=linked_rows,
        trap_centre=trap_centre,
        members=streams.members,
        reference=make_reference(truth, score.burn_in_frames, plasma.particles, truth_velocity),
        keep="estimate" in wanted or "estimate_velocity" in wanted,
    )
    variants = zip(filter, _contexts(plasma, camera, streams, _values, len(filter)), strict=True)
    return estimate_batch(seen, [TrackFilter(f, link.memory_frames, c) for f, c in variants])


def _contexts(
    plasma: Plasma, camera: Camera, streams: Streams, values: Sequence[dict[str, Any]], count: int
) -> list[Context]:
    """Return each variant's. Only `dust_model` gives the ``values`` that users' methods ask for."""
    return [Context(plasma, camera, each, streams.seed) for each in values or [{}] * count]


def _report_sections(sweep: Any, trials: Any) -> list[Any]:
    from mcstudy.dust.figures.sections import sections

    return sections(sweep, trials)


_BIN_CENTRES = [round(tenth / 10 - 0.45, 2) for tenth in range(10)]

model = Model(
    "dust",
    sections={
        "plasma": Plasma,
        "drive": Drive,
        "camera": Camera,
        "optics": Optics,
        "locate": Locate,
        "link": Link,
        "filter": Filter,
        "score": Score,
    },
    stages=[simulate, score_truth, observe, score_measured, estimate],
    metrics={
        "measured_rms": RMS("measured_mse", "RMS error of the measured position", squared=True),
        "estimate_rms": RMS("estimate_mse", "RMS error of the estimated position", squared=True),
        "velocity_rms": RMS("velocity_mse", "RMS error of the estimated velocity", squared=True),
        "bias_x": Mean("bias_x", "Bias of the estimated x"),
        "bias_y": Mean("bias_y", "Bias of the estimated y"),
        "nees": Mean("nees", "Mean NEES of position; 2 if the filter is consistent"),
        "nis": Mean("nis", "Mean NIS; 2 if the filter is consistent"),
        "nll": Mean("nll", "Mean negative log-likelihood of the true position"),
        "missed": Mean("missed", "Share of frames without a measurement"),
        **{
            f"{name}_locking": Nonuniformity(f"{name}_subpixel", f"Pixel locking of the {what}")
            for name, what in [
                ("truth", "truth"),
                ("measured", "measurements"),
                ("estimate", "estimates"),
            ]
        },
        "lost_tracks": Faults(
            "lost_tracks",
            "Tracks lost in a recording",
            "the truth names a lost particle's next track, so its errors are optimistic.",
        ),
        "identity_swaps": Faults(
            "identity_swaps",
            "Identity swaps in a recording",
            "some errors are those of a wrong track, which only the truth then put right.",
        ),
        "false_alarms": Mean("false_alarms", "False alarms per frame"),
    },
    dims={
        "frame": lambda frames: frames,
        "particle": lambda particles: particles,
        "target": count_targets,
        "axis": ["x", "y"],
        "group": 8,
        "bin_y": _BIN_CENTRES,
        "bin_x": _BIN_CENTRES,
    },
    checks=[
        checks.plasma_can_be_filmed,
        checks.drive_acts,
        checks.some_frames_are_scored,
        checks.targets_exist,
        checks.methods_can_run,
        checks.levels_suit_the_camera,
    ],
    batch=costs.members_at_once,
    objective="estimate_rms",
    figures=[Chapter(_report_sections, best_along="sigma_q")],
    starter={
        "members": 1000,
        "seed": 2010,
        "sweep": {"centroid": ["threshold", "moment"], "sigma_q": {"log": [0.001, 10], "num": 25}},
    },
)
