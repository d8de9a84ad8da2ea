"""The forces that do not change: the pull towards the trap's centre, and the push of unseen dust.

Both add a constant to a particle's acceleration. That constant is what its track's mean
acceleration has beyond the mean of the forces that the filter can work out. A passing push
would count towards it, so where pieces of time disagree, their median is taken.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mcstudy.kernels.filtering.track_filter import AGE, AX, AY, VX, VY, Rows
from mcstudy.tracking.filtering.estimators.kalman import EKF, EKF_TRACKED
from mcstudy.tracking.filtering.run import TrackFilter

_SHORTEST_FRAMES = 10
_PIECE_FRAMES, _FEWEST_PIECES = 30, 4
_DISAGREEING = 5.0  # Median deviations of the pieces, over the root of their number.


class Steady(NamedTuple):
    by_track: np.ndarray  # (track, axis). NaN if it is too short.
    common: np.ndarray  # Over all tracks, where the errors of pair forces cancel.
    places: np.ndarray  # (track, axis): its mean position.


class SteadyFit(NamedTuple):
    steady: np.ndarray  # As in `Rows`.
    chosen: dict[str, Any]


def fit_steady(tuned: TrackFilter, rows: Rows) -> SteadyFit:
    """Only the filter's forces and its step count, so fitted noises can be given back."""
    asked, single = tuned.settings, EKF if tuned.estimator is EKF else EKF_TRACKED
    usual = dict.fromkeys(("sigma_q", "sigma_r", "process_noise"), "auto")
    pilot = tuned.changed(estimator=single.name, **usual).pilot()
    trap, particles, unseen = tuned.law.trap, tuned.law.particles, asked.unseen_force
    if unseen == "auto":
        counts = np.bincount(rows.tick)
        whole = abs(np.median(counts[counts > 0]) - particles) <= 0.002 * particles
        unseen = not whole or asked.force_scale != 1
    found = steady_forces(pilot, rows)
    centre = (_inner(found) if unseen else found.common) / trap if trap > 0 else np.zeros(2)
    given = asked.trap_x_px, asked.trap_y_px
    centre = np.array(
        [round(c, 3) if g == "auto" else g for c, g in zip(centre, given, strict=True)]
    )
    chosen: dict[str, Any] = {"unseen_force": bool(unseen)}
    if asked.force_scale != 1:
        chosen["force_scale"] = asked.force_scale
    if trap > 0 and np.isfinite(centre).all():
        chosen |= {"trap_x_px": float(centre[0]), "trap_y_px": float(centre[1])}
    steady = found.by_track[rows.number] if unseen else np.tile(trap * centre, (len(rows.tick), 1))
    return SteadyFit(np.add(steady, (trap * asked.centre_error_px, 0.0)), chosen)


def _inner(found: Steady) -> np.ndarray:
    """In a part of a crystal, trust the tracks far from its rim."""
    known = np.isfinite(found.by_track[:, 0])
    if not known.any():
        return np.full(2, np.nan)
    radii = np.linalg.norm(found.places[known] - found.places[known].mean(axis=0), axis=1)
    return np.median(found.by_track[known][radii <= np.quantile(radii, 0.1)], axis=0)


def steady_forces(tuned: TrackFilter, rows: Rows) -> Steady:
    results = tuned.run(rows)
    known = np.nan_to_num(results[[AX, AY]] - (tuned.damping or 0) * results[[VX, VY]])
    steady, places = _unexplained(rows, rows.number, known, results[AGE] > 1)
    turns = int(rows.tick[-1]) // _PIECE_FRAMES + 1
    piece, names = pd.factorize(rows.number * turns + rows.tick // _PIECE_FRAMES)
    pieces, spans = _unexplained(rows, piece, known, results[AGE] > 1)
    full = spans[:, 2] > _PIECE_FRAMES / 2
    pieces, (track, turn) = pd.DataFrame(pieces[full]), np.divmod(names[full], turns)
    long, common = np.isfinite(steady[:, 0]), np.full((1, 2), np.nan)
    if long.any():
        common[0] = np.average(steady[long], axis=0, weights=places[long, 2])
    moments = pieces.groupby(turn).mean()
    common = _unpushed(common, moments, np.zeros(len(moments), int))[0]
    return Steady(_unpushed(steady, pieces, track), common, places[:, :2])


def _unpushed(wholes: np.ndarray, pieces: pd.DataFrame, owner: np.ndarray) -> np.ndarray:
    """Keep each of the ``wholes``, which is more precise, unless its pieces' median disagrees."""
    counts = np.bincount(owner, minlength=len(wholes))
    enough = counts >= _FEWEST_PIECES
    if not enough.any():
        return wholes
    middle = pieces.groupby(owner).median().reindex(range(len(wholes))).to_numpy()
    scatter = np.median(np.abs(pieces.to_numpy() - middle[owner])[enough[owner]])
    pushed = np.abs(wholes - middle) * np.sqrt(counts)[:, None] > _DISAGREEING * scatter
    return np.where(pushed & enough[:, None], middle, wholes)


def _unexplained(
    rows: Rows, number: np.ndarray, known: np.ndarray, counted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For the rows that share a ``number``, return the mean acceleration beyond the ``known``.

    Also return their mean x, mean y and count.
    """

    def total(values: Any) -> np.ndarray:
        return np.bincount(number, values)

    length = np.maximum(total(None), 1)
    time = rows.tick - (total(rows.tick) / length)[number]
    spread = total(time**2) / length + 1e-9
    # The part of t² that no straight line shares: its coefficient is half the acceleration.
    bend = time**2 - spread[number] - (total(time**3) / length / spread)[number] * time
    # A parabola's fit averages the true acceleration with these weights.
    weight = np.maximum(1 - time**2 / (3 * spread[number]), 0) ** 2 * counted
    steady, places = np.empty((len(length), 2)), np.empty((len(length), 3))
    for axis, modelled in enumerate(known):
        places[:, axis] = total(rows.measured[:, axis]) / length
        offsets = rows.measured[:, axis] - places[number, axis]
        seen = 2 * total(bend * offsets) / (total(bend**2) + 1e-9)
        steady[:, axis] = seen - total(weight * modelled) / (total(weight) + 1e-9)
    steady[length < _SHORTEST_FRAMES], places[:, 2] = np.nan, length
    return steady, places
