"""Whether a study's plasma fits some tracks: it does not if other forces predict them better."""

from dataclasses import replace

import numpy as np

from mcstudy.kernels.filtering.track_filter import Rows
from mcstudy.tracking.filtering.excerpts import evenly
from mcstudy.tracking.filtering.noises import likeliest_noises
from mcstudy.tracking.filtering.run import Tuning
from mcstudy.tracking.filtering.steady import steady_forces

# What other forces must gain in log-likelihood: for each innovation, and in all.
_EACH, _IN_ALL = 0.004, 15.0
_SCALES = {"weaker forces": 0.75, "stronger forces": 1.3}


def plasma_faults(tuning: Tuning, rows: Rows, *, whole: bool) -> dict[str, str]:
    """A single filter's noises are fitted anew: any that were given are no fault of the plasma.

    Unless the ``whole`` crystal is seen, forces at the image's edge are wrong for any plasma, and
    need only do better than none.
    """
    if not (tuning.pushes and tuning.pushes.push_sigma):
        tuning = likeliest_noises(tuning, evenly(rows), True, True)[1]
    law = tuning.law
    assert law is not None

    def cost(trial: Tuning, steady: np.ndarray = rows.steady, *, refit: bool = False) -> float:
        return likeliest_noises(trial, evenly(rows._replace(steady=steady)), refit, refit)[0]

    rivals = {}
    if whole:
        for name, scale in _SCALES.items():
            scaled = law._replace(strength=scale * law.strength, trap=scale * law.trap)
            rivals[name] = cost(replace(tuning, law=scaled), scale * rows.steady)
        # A steady force for each track gains about 1 merely by being fitted.
        fitted = 2 * len(np.unique(rows.number)) / len(rows.tick)
        balanced = steady_forces(tuning, rows).by_track[rows.number]
        rivals["forces in another balance"] = cost(tuning, balanced) + fitted
    free = Tuning("kalman", tuning.sigma_q, tuning.sigma_r, "acceleration", tuning.memory, None)
    rivals["no forces"] = cost(free, refit=True)
    name = min(rivals, key=rivals.__getitem__)
    if not cost(tuning) > rivals[name] + _EACH + _IN_ALL / len(rows.tick):
        return {}
    return {
        "plasma": f"The study's plasma does not fit these tracks: {name} predict them better. "
        "Check its charge, mass, trap, frame_rate_hz and pixel_size_m. False tracks do "
        "this too, and particles that are missed for longer than memory_frames. Or do without the "
        'plasma: estimator = "adaptive".'
    }
