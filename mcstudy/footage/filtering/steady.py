"""The forces that do not change: the pull towards the trap's centre, and the push of unseen dust.

Both add a constant to a particle's acceleration. That constant is what its track's mean
acceleration has beyond the mean of the forces that the filter can work out. A passing push
would count towards it, so a track whose pieces disagree takes their median.
"""

from typing import Any

import numpy as np
import pandas as pd

from mcstudy.footage.filtering.run import Tuning, run_filter
from mcstudy.footage.settings import Filter
from mcstudy.kernels.filtering.track_filter import AGE, AX, AY, VX, VY, Rows

_SHORTEST_FRAMES = 10
_PIECE_ROWS, _FEWEST_PIECES = 30, 4
_DISAGREEING = 5.0  # Median deviations of a piece from the others of its track, over their root.


def fit_steady(tuning: Tuning, rows: Rows, asked: Filter) -> tuple[np.ndarray, dict[str, Any]]:
    """Return `Rows.steady`, and the settings that were chosen."""
    assert tuning.law is not None
    trap, particles, unseen = tuning.law.trap, tuning.law.particles, asked.unseen_force
    if unseen == "auto":
        counts = np.bincount(rows.tick)
        whole = abs(np.median(counts[counts > 0]) - particles) <= 0.002 * particles
        unseen = not whole or asked.force_scale != 1
    by_track, places = steady_by_track(tuning, rows)
    known = np.isfinite(by_track[:, 0])
    centre = (
        _centre(by_track[known] / trap, places[known], bool(unseen)) if trap > 0 else np.zeros(2)
    )
    given = asked.trap_x_px, asked.trap_y_px
    centre = np.array(
        [round(c, 3) if g == "auto" else g for c, g in zip(centre, given, strict=True)]
    )
    chosen: dict[str, Any] = {"unseen_force": bool(unseen)}
    if trap > 0 and np.isfinite(centre).all():
        chosen |= {"trap_x_px": float(centre[0]), "trap_y_px": float(centre[1])}
    steady = by_track[rows.number] if unseen else np.tile(trap * centre, (len(rows.tick), 1))
    return steady, chosen


def _centre(centres: np.ndarray, places: np.ndarray, unseen: bool) -> np.ndarray:
    """Over a whole crystal the pair forces cancel. In a part, trust the tracks far from its rim."""
    if not len(centres):
        return np.full(2, np.nan)
    if not unseen:
        return np.average(centres, axis=0, weights=places[:, 2])
    radii = np.linalg.norm(places[:, :2] - places[:, :2].mean(axis=0), axis=1)
    return np.median(centres[radii <= np.quantile(radii, 0.1)], axis=0)


def steady_by_track(tuning: Tuning, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Return each track's constant (NaN if it is too short), and its mean x, mean y and length."""
    results = run_filter(tuning, rows)
    known = np.nan_to_num(results[[AX, AY]] - (tuning.damping or 0) * results[[VX, VY]])
    ages = results[AGE].astype(int)
    steady, places = _unexplained(rows, rows.number, known, ages > 1)
    counts = np.maximum(places[:, 2] // _PIECE_ROWS, 1).astype(int)
    if counts.max() < _FEWEST_PIECES:
        return steady, places
    turn = (ages - 1) * counts[rows.number] // places[rows.number, 2].astype(int)
    pieces = _unexplained(rows, (np.cumsum(counts) - counts)[rows.number] + turn, known, ages > 1)[
        0
    ]
    owner = np.repeat(np.arange(len(counts)), counts)[: len(pieces)]
    middle = pd.DataFrame(pieces).groupby(owner).median().to_numpy()
    enough = counts >= _FEWEST_PIECES
    scatter = np.median(np.abs(pieces - middle[owner])[enough[owner]])
    pushed = np.abs(steady - middle) > _DISAGREEING * scatter / np.sqrt(counts)[:, None]
    return np.where(pushed & enough[:, None], middle, steady), places


def _unexplained(
    rows: Rows, number: np.ndarray, known: np.ndarray, counted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Do so for the runs of rows that share a ``number``, given the ``known`` accelerations."""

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
