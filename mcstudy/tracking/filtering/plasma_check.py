"""Whether a study's plasma fits some tracks: it does not if other forces predict them better."""

import numpy as np

from mcstudy.kernels.filtering.track_filter import Rows
from mcstudy.tracking.filtering.criterion import penalty
from mcstudy.tracking.filtering.estimators.adaptive import ADAPTIVE
from mcstudy.tracking.filtering.estimators.imm import IMM
from mcstudy.tracking.filtering.estimators.kalman import KALMAN
from mcstudy.tracking.filtering.excerpts import evenly
from mcstudy.tracking.filtering.noises import likeliest_noises
from mcstudy.tracking.filtering.run import TrackFilter
from mcstudy.tracking.filtering.steady import steady_forces

_NEGLIGIBLE = 0.004  # A gain in log-likelihood for each row: errors smaller by 0.2%.
_RIVAL_PARAMETERS = 3  # Two noises, and the forces' scale.
_SCALES = {"weaker forces": 0.75, "stronger forces": 1.3}


def plasma_faults(tuned: TrackFilter, rows: Rows, *, whole: bool) -> dict[str, str]:
    """A single filter's noises are fitted anew: any that were given are no fault of the plasma.

    Unless the ``whole`` crystal is seen, forces at the image's edge are wrong for any plasma, and
    need only do better than none.
    """
    if tuned.estimator is not IMM or not tuned.settings.push_sigma:
        tuned = likeliest_noises(tuned, evenly(rows), True, True)[1]

    def cost(trial: TrackFilter, steady: np.ndarray = rows.steady, *, refit: bool = False) -> float:
        return likeliest_noises(trial, evenly(rows._replace(steady=steady)), refit, refit)[0]

    rivals = {}
    if whole:
        for name, scale in _SCALES.items():
            scaled = tuned.changed(force_scale=scale * tuned.settings.force_scale)
            rivals[name] = cost(scaled, scale * rows.steady)
        # A steady force for each track gains about 1 merely by being fitted.
        fitted = 2 * len(np.unique(rows.number)) / len(rows.tick)
        balanced = steady_forces(tuned, rows).by_track[rows.number]
        rivals["forces in another balance"] = cost(tuned, balanced) + fitted
    free = tuned.changed(estimator=KALMAN.name, process_noise="acceleration")
    rivals["no forces"] = cost(free, refit=True)
    name = min(rivals, key=rivals.__getitem__)
    by_chance = penalty(_RIVAL_PARAMETERS, 2 * len(rows.tick)) / len(rows.tick)
    if not cost(tuned) > rivals[name] + _NEGLIGIBLE + by_chance:
        return {}
    return {
        "plasma": f"The study's plasma does not fit these tracks: {name} predict them better. "
        "Check its charge, mass, trap, frame_rate_hz and pixel_size_m. False tracks do "
        "this too, and particles that are missed for longer than memory_frames. Or do without the "
        f'plasma: estimator = "{ADAPTIVE.name}".'
    }
