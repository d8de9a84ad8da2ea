"""An unscented Kalman filter and a Gaussian-fit centroid, beside mcstudy's own. Needs filterpy."""

import numpy as np
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter
from scipy import ndimage, optimize

from mcstudy import Section, dust_model, parameter


class Own(Section):
    """The settings of the methods below."""

    window_px: int = parameter(4, "Reach of the pixels that a spot's fit takes", units="px", ge=2)
    ukf_alpha: float = parameter(0.5, "How far the sigma points spread", gt=0, le=1)


def gaussian_fit(image, threshold, window_px):
    """Fit a round Gaussian on a flat background to the pixels about each blob's centre."""
    labels, count = ndimage.label(image > threshold, np.ones((3, 3)))
    spots = []
    for y, x in ndimage.center_of_mass(image, labels, range(1, count + 1)):
        window = tuple(
            slice(max(round(c) - window_px, 0), round(c) + window_px + 1) for c in (y, x)
        )
        pixels = image[window]
        rows, columns = np.indices(pixels.shape).reshape(2, -1)
        data = columns + window[1].start, rows + window[0].start, pixels.ravel()
        guess = x, y, 1.5, np.ptp(pixels), pixels.min()
        fitted, *_ = optimize.leastsq(_residuals, guess, data, _slopes, full_output=True, xtol=1e-4)
        if np.hypot(fitted[0] - x, fitted[1] - y) < 1:  # A fit to mere noise wanders off.
            spots.append(fitted[:2])
    return spots


def _residuals(spot, columns, rows, counts):
    x, y, width, height, background = spot
    squares = (columns - x) ** 2 + (rows - y) ** 2
    return background + height * np.exp(-squares / (2 * width**2)) - counts


def _slopes(spot, columns, rows, counts):
    x, y, width, height, _ = spot
    dx, dy = (columns - x) / width, (rows - y) / width
    shape = np.exp(-(dx**2 + dy**2) / 2)
    steep = height * shape / width
    return np.c_[steep * dx, steep * dy, steep * (dx**2 + dy**2), shape, np.ones_like(shape)]


def unscented(measured, forces, sigma_q, sigma_r, ukf_alpha):
    """One filter for each particle, which feels its neighbours where they were last seen."""
    frames, particles, _ = measured.shape
    states = np.full((frames, particles, 4), np.nan)
    covariances = np.full((frames, particles, 2, 2), np.nan)
    filters, last_seen = {}, np.full((particles, 2), np.nan)

    def step(state, dt, particle):
        positions = last_seen.copy()
        positions[particle] = state[:2]
        push = forces(positions)[particle]
        return state + np.concatenate([state[2:] + push / 2, push])

    for frame, seen in enumerate(measured):
        found = np.isfinite(seen[:, 0])
        for particle, ukf in filters.items():
            ukf.predict(particle=particle)
            # filterpy would update with sigma points that lack this frame's process noise.
            ukf.sigmas_f = ukf.points_fn.sigma_points(ukf.x, ukf.P)
            ukf.update(seen[particle] if found[particle] else None)
        for particle in set(np.flatnonzero(found)) - filters.keys():
            points = MerweScaledSigmaPoints(4, alpha=ukf_alpha, beta=2, kappa=0)
            ukf = filters[particle] = UnscentedKalmanFilter(4, 2, 1, lambda s: s[:2], step, points)
            ukf.x, ukf.P = np.r_[seen[particle], 0, 0], np.diag([sigma_r**2, sigma_r**2, 1, 1])
            ukf.Q, ukf.R = np.diag([sigma_q**2, sigma_q**2, 0, 0]), sigma_r**2 * np.eye(2)
        for particle, ukf in filters.items():
            states[frame, particle], covariances[frame, particle] = ukf.x, ukf.P[:2, :2]
        last_seen[found] = seen[found]
    return {
        "position": states[..., :2],
        "velocity": states[..., 2:],
        "position_covariance": covariances,
    }


model = dust_model(
    sections={"own": Own}, centroids={"gaussian-fit": gaussian_fit}, estimators={"ukf": unscented}
)
