"""Signs that particles are not equal charges with Yukawa forces, in a trap and a heat bath."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mcstudy.inference.fitting.detections import MeasuredTracks, Points, neighbour_distances
from mcstudy.inference.fitting.fisher_scoring import ScoringResult
from mcstudy.inference.fitting.likelihood import Likelihood, Values, locking_rms, q_velocity
from mcstudy.inference.fitting.segments import Segment
from mcstudy.physics.lattice import Array
from mcstudy.tracking.points import kd_tree, pairs

_LAGS, _WINDOW_FRAMES = 12, 8
_MOST_CORRELATION = 0.06
_MOST_BY_PARTICLE, _MOST_BY_TIME, _MOST_COMMON_MODE = 5.0, 1.6, 2.0  # ratios of variances
_MOST_OFFSET = 0.001  # in spacings, beyond what the centroids' errors explain
_MOST_INFLATION = 3.0
_LEAST_MOTION = 100.0  # in chi-squared, with a degree of freedom for each lag
_FORCES = "strength", "debye_length", "trap"
_SIGMAS = 4.5  # By how much a statistic must pass its limit, so that chance is not blamed.


class NoFit(ValueError):
    """Why no plasma can be fitted."""


def require_repulsion(tracks: MeasuredTracks, spacing: float) -> None:
    """Charged particles keep their distance. Of particles placed at random, half do not."""
    if not spacing > 0:
        raise NoFit("no frame shows two particles apart")
    lasting = tracks.where(tracks.lengths() >= 4)
    if not len(lasting.frame):
        raise NoFit("no track lasts for four frames")
    nearest = [neighbour_distances(p, 1) for _, p in lasting.snapshots(16) if len(p) > 1]
    if nearest and (close := np.mean(np.concatenate(nearest) < spacing / 2)) > 0.25:
        raise NoFit(
            f"the particles do not keep apart as charges do: {close:.0%} have a neighbour within "
            "half the usual spacing"
        )


def require_motion(segments: Sequence[Segment]) -> None:
    """Noise alone is white, and any plasma would explain it. This is a Box-Pierce test."""
    lagged, count = np.zeros(_LAGS + 1), 0
    for each in segments:
        lagged += _lagged_products(pairs((each.path - each.sites) * each.seen))
        count += 2 * each.seen.sum()
        if lagged[0] > 1e-20 * np.vdot(each.path, each.path).real:
            # Taking out the sites leaves white noise a little anticorrelated.
            correlations = lagged[1:] / lagged[0] + 1 / len(each.path)
            if count * np.sum(correlations**2) > _LEAST_MOTION:
                return
    raise NoFit("no motion shows above the measurement noise, or the frames are too far apart")


def _lagged_products(z: Array) -> Array:
    """Return the sums of ``z[t] * z[t + lag]``, from a lag of 0 on."""
    z = z.astype(float, copy=False)
    return np.array([np.vdot(z[lag:], z[: len(z) - lag]) for lag in range(_LAGS + 1)])


def check_fit(
    likelihoods: Sequence[Likelihood], fit: ScoringResult, inflation: Mapping[str, float]
) -> tuple[list[str], dict[str, float]]:
    """Return what is wrong with a fit, and the statistics by which that is judged.

    Under the right model the innovations are white, and alike for all particles and at all times.
    """
    p, first = fit.plasma, likelihoods[0]
    segments = list(zip(likelihoods, fit.evaluations, strict=True))
    innovations = [Innovations.of(each, found.whitened) for each, found in segments]
    count = sum(each.expected.sum() for each in innovations)
    lagged = np.sum([_lagged_products(each.z) for each in innovations], axis=0)
    correlation = float(max(lagged[1:] / lagged[0], key=abs))
    by_time = max(each.excess_by_time() for each in innovations)
    by_particle = max(each.excess_by_particle() for each in innovations)
    common_mode = max(each.common_mode() for each in innovations)
    offset = float(np.median([_offset(each, found.steady, p) for each, found in segments]))
    error = math.hypot(p["noise"], locking_rms(p))
    tolerance = _MOST_OFFSET * first.spacing * (1 if first.view.whole else 2)
    heating = 0.0
    if "damping" in fit.parameters:
        std = fit.std("damping") * inflation["damping"]
        heating = -p["damping"] / (std * fit.parameters["damping"].derivative(math.inf))
    signs = {
        f"its prediction errors are correlated by {correlation:.2f} in time": (
            abs(correlation) > _MOST_CORRELATION + _SIGMAS / math.sqrt(count)
        ),
        f"some particles are predicted {math.sqrt(by_particle):.1f} times worse than most": (
            by_particle > _MOST_BY_PARTICLE
        ),
        f"at times the predictions are {math.sqrt(by_time):.1f} times worse than usual, as if the "
        "particles were pushed": by_time > _MOST_BY_TIME,
        "all particles shift together, as if the camera or the trap shook": (
            common_mode > _MOST_COMMON_MODE
        ),
        f"the particles rest {min(offset / first.spacing, 1):.1%} of a spacing from where equal "
        "charges in a round, parabolic trap would": offset > error / 3 + tolerance,
        "the particles gain energy faster than thermal noise can explain": heating > _SIGMAS,
        "the particles disagree about the forces": (
            max(inflation.get(name, 1) for name in _FORCES) > _MOST_INFLATION
        ),
        "the frames are too far apart for its fastest waves": first.top_frequency(p) > math.pi,
        "the search for the likeliest plasma did not converge": not fit.converged,
    }
    statistics = {"innovation_correlation": correlation, "offset_px": offset}
    return [sign for sign, shown in signs.items() if shown], statistics


class Innovations(NamedTuple):
    z: Array  # (frame, particle, axis): whitened, and zero where they do not count
    expected: Array  # (frame, particle): the sum of their squares

    @classmethod
    def of(cls, likelihood: Likelihood, whitened: Array) -> "Innovations":
        observed = likelihood.observed
        weight = (observed.scored & observed.seen) * observed.coverage[:, None]
        z = whitened * np.sqrt(weight, dtype="f")[..., None]
        return cls(z, 2 * (weight > 0) * likelihood.kept)

    def excess_by_particle(self) -> float:
        return _excess((self.z**2).sum((0, 2)), self.expected.sum(0))

    def excess_by_time(self) -> float:
        starts = np.arange(0, len(self.z), _WINDOW_FRAMES)
        squares, expected = (self.z**2).sum((1, 2)), self.expected.sum(1)
        return _excess(*(np.add.reduceat(each, starts) for each in (squares, expected)))

    def common_mode(self) -> float:
        """Return the power that all particles share, over that of independent ones."""
        chance = 1 + _SIGMAS / math.sqrt(max(int(np.sum(self.expected.any(1))), 1))
        return float((self.z.sum(1) ** 2).sum() / max((self.z**2).sum(), 1e-30) / chance)


def _excess(squares: Array, expected: Array) -> float:
    """Return the greatest mean square over the median one, less what chance can add."""
    enough = expected >= 10
    if not enough.any():
        return 1.0
    means = squares[enough] / expected[enough]
    return float(np.max(means / (1 + _SIGMAS * np.sqrt(2 / expected[enough]))) / np.median(means))


def _offset(likelihood: Likelihood, steady: Points, p: Values) -> float:
    """Return how far along an axis the unexplained steady forces would move a particle.

    The force of unseen particles is smooth, so in part of a crystal only what is rough counts.
    """
    view, residual = likelihood.view, steady - p["strength"] * likelihood.outside.resting_force
    if not view.whole:
        sites, residual = view.segment.sites[: view.free][view.scored], residual[view.scored]
        near = kd_tree(sites).query(pairs(sites), min(19, len(sites)))[1]
        x, y = np.moveaxis(pairs(sites[near] - sites[:, None]) / likelihood.spacing, -1, 0)
        basis = np.stack([x**0, x, y, x * x, x * y, y * y], axis=-1)
        residual = residual - np.sum(np.linalg.pinv(basis)[:, 0] * residual[near], axis=1)
    stiffness = likelihood.top_frequency(p) ** 2 / 2
    by_chance = (q_velocity(p) + stiffness * p["q_position"]) / len(view.segment.path)
    excess = np.mean(abs(residual) ** 2) / 2 - _SIGMAS * by_chance  # A mean force's variance.
    return float(math.sqrt(max(excess, 0)) / max(stiffness, 1e-30))
