"""Signs that particles are not equal charges with Yukawa forces, in a trap and a heat bath."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.spatial import KDTree

from mcstudy.dust.analysis import bonds
from mcstudy.dust.analysis.climb import Summit, Values
from mcstudy.dust.analysis.detections import Tracks, neighbour_distances, xy
from mcstudy.dust.analysis.likelihood import LOCKING, Likelihood
from mcstudy.dust.lattice import Array

_LAGS = 12
_SIGMAS = 4.5  # By how much a figure must pass its limit, so that chance is not blamed.


class NoFit(ValueError):
    """Why no plasma can be fitted."""


def require_repulsion(tracks: Tracks, spacing: float) -> None:
    """Charged particles keep their distance. Of particles strewn at random, half do not."""
    if not spacing > 0:
        raise NoFit("no frame shows two particles apart")
    lasting = tracks.where(np.bincount(tracks.particle)[tracks.particle] >= 4)
    if not len(lasting.frame):
        raise NoFit("no track lasts for four frames")
    nearest = [neighbour_distances(p, 1) for _, p in lasting.snapshots(16) if len(p) > 1]
    if nearest and (close := np.mean(np.concatenate(nearest) < spacing / 2)) > 0.25:
        raise NoFit(
            f"the particles do not keep apart as charges do: {close:.0%} have a neighbour within "
            "half the usual spacing"
        )


def examine(parts: Sequence[Likelihood], summit: Summit, widening: Mapping[str, float]):
    p = summit.plasma
    figures = {"reached": summit.reached, "widening": max(widening.get(n, 1) for n in ("strength", "debye_length", "trap", "damping"))}
    lagged, count = np.zeros(_LAGS + 1), 0
    by_particle, by_frame, common = [], [], []
    for part, verdict in zip(parts, summit.verdicts, strict=True):
        e = part.evidence
        used = e.scored & e.seen
        z = verdict.whitened * (used * np.sqrt(e.shares[:, None]) * np.sqrt(e.shares[:, None]) ** 0).astype(np.float32)[..., None]
        z *= np.sqrt(e.shares[:, None, None]).astype(np.float32) ** 0
        lagged += [np.vdot(z[lag:], z[: len(z) - lag]) for lag in range(_LAGS + 1)]
        count += 2 * used.sum()
        squares = (z**2).sum(2)
        by_particle.append((squares.sum(0) / np.maximum(2 * used.sum(0), 1))[used.sum(0) > 10])
        by_frame.append((squares.sum(1) / np.maximum(2 * used.sum(1), 1))[used.sum(1) > 0])
        common.append((z.sum(1) ** 2).sum() / squares.sum())
    rho = lagged[1:] / lagged[0]
    figures["rho"] = rho[np.argmax(abs(rho))]
    figures["rho_sum"] = rho.sum()
    figures["nis"] = lagged[0] / count
    bp = np.concatenate(by_particle); bf = np.concatenate(by_frame)
    figures["particle"] = bp.max() / np.median(bp)
    figures["frame"] = np.convolve(bf, np.ones(10) / 10, "valid").max() / np.median(bf)
    figures["common"] = max(common)
    figures["offset"] = _offset(parts[0], summit.verdicts[0].steady, p)
    figures["m"] = len(parts[0].outside.blind)
    figures["noise"] = p["noise"]
    figures["h"] = np.trace(parts[0].outside.hold[parts[0].view.scored], axis1=1, axis2=2).mean() / 2 / parts[0].mean_square
    figures["lock"] = np.sqrt(sum(p[n] ** 2 for n in LOCKING) / 2)
    return [], figures


def _offset(part: Likelihood, steady: np.ndarray, p: Values) -> float:
    view = part.view
    sites, left = view.stretch.sites[: view.free], steady - p["strength"] * part.outside.push
    if view.sheet is not None:
        sites, left = sites[view.scored], left[view.scored]
        near = KDTree(xy(sites)).query(xy(sites), min(19, len(sites)))[1]
        arms = xy(sites[near] - sites[:, None]) / part.spacing
        x, y = arms[..., 0], arms[..., 1]
        basis = np.stack([x**0, x, y, x * x, x * y, y * y], axis=-1)
        left = left - np.sum(np.linalg.pinv(basis)[:, 0] * left[near], axis=1)
    return float(np.sqrt(np.mean(abs(left) ** 2) / 2) / (p["strength"] * part.mean_square + p["trap"]))
