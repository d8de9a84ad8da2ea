"""Users' methods: copies of the built-in ones, and some that go wrong."""

import numpy as np
from scipy import ndimage, optimize
from scipy.spatial import distance_matrix

from mcstudy import Mean, Output, Section, dust_model, parameter, stage


class Mine(Section):
    alpha: float = parameter(0.5, "Gain on position", gt=0, le=1)
    offset_px: float = parameter(0.0, "Added to each centroid's x", units="px")
    fault: str = parameter("raise", "How the broken methods go wrong")


def moment(image, threshold, offset_px):
    labels, count = ndimage.label(image > threshold, np.ones((3, 3)))
    centres = np.reshape(ndimage.center_of_mass(image, labels, range(1, count + 1)), (-1, 2))
    return centres[:, ::-1] + [offset_px, 0]


def hungarian(detections, gate_px):
    numbers, issued = [], 0
    for frame, spots in enumerate(detections):
        own = np.full(len(spots), -1)
        if frame and len(spots) and len(before := detections[frame - 1]):
            distances = distance_matrix(before, spots)
            for old, new in zip(*optimize.linear_sum_assignment(distances), strict=True):
                own[new] = numbers[-1][old] if distances[old, new] < gate_px else -1
        new = np.flatnonzero(own < 0)
        own[new], issued = issued + np.arange(len(new)), issued + len(new)
        numbers.append(own)
    return numbers


def shuffling(detections, rng):
    return [rng.permutation(len(spots)) for spots in detections]


def kalman(measured, sigma_q, sigma_r):
    """A constant-velocity filter. Both axes have the same covariance."""
    frames, particles, _ = measured.shape
    step, process = np.array([[1.0, 1], [0, 1]]), sigma_q**2 * np.outer([0.5, 1], [0.5, 1])
    means = np.full((frames, particles, 2, 2), np.nan)
    variance, nis = np.full((2, frames, particles), np.nan)
    for particle in range(particles):
        mean = None
        for frame, z in enumerate(measured[:, particle]):
            if mean is not None:
                mean, p = step @ mean, step @ p @ step.T + process  # noqa: F821
                if np.isfinite(z).all():
                    size, innovation = p[0, 0] + sigma_r**2, z - mean[0]
                    nis[frame, particle] = innovation @ innovation / size
                    mean, p = (
                        mean + np.outer(p[0] / size, innovation),
                        p - np.outer(p[0], p[0]) / size,
                    )
            elif np.isfinite(z).all():
                mean, p = np.array([z, [0, 0]]), np.diag([sigma_r**2, 1])
            if mean is not None:
                means[frame, particle], variance[frame, particle] = mean, p[0, 0]
    return {
        "position": means[:, :, 0],
        "velocity": means[:, :, 1],
        "position_covariance": variance[..., None, None] * np.eye(2),
        "nis": nis,
    }


def alpha_beta(measured, mine):
    position, velocity = measured.copy(), np.zeros_like(measured)
    for frame in range(1, len(measured)):
        guess = position[frame - 1] + velocity[frame - 1]
        guess = np.where(np.isnan(guess), measured[frame], guess)
        error = np.nan_to_num(measured[frame] - guess)
        position[frame] = guess + mine.alpha * error
        velocity[frame] = velocity[frame - 1] + mine.alpha**2 / (2 - mine.alpha) * error
    return {"position": position, "velocity": velocity}


def pushes(measured, forces):
    """It gives the forces for velocities, to show them."""
    return {"position": measured, "velocity": np.array([forces(each) for each in measured])}


def jittered(measured, rng):
    return {"position": measured + rng.normal(0, 0.1, measured.shape), "velocity": 0 * measured}


def unlucky(measured, rng):
    if rng.random() < 0.5:
        raise ZeroDivisionError("bad luck")
    return {"position": measured, "velocity": 0 * measured}


def gives_up(measured, rng):
    return {"position": measured * (np.nan if rng.random() < 0.3 else 1), "velocity": 0 * measured}


def shows_noise(measured, sigma_q):
    return {"position": measured, "velocity": np.full_like(measured, sigma_q)}


def broken_estimator(measured, fault):
    good = {"position": measured, "velocity": np.zeros_like(measured)}
    covariance = np.ones((*measured.shape, 2)) * np.eye(2)
    return {
        "raise": lambda: 1 / 0,
        "shape": lambda: good | {"velocity": measured[1:]},
        "type": lambda: measured,
        "key": lambda: good | {"covariance": covariance},
        "nan": lambda: good | {"position": np.where(measured > 0, np.nan, 0)},
        "still": lambda: good | {"velocity": np.nan * measured},
        "negative": lambda: good | {"position_covariance": -covariance},
    }[fault]()


def broken_centroid(image, fault):
    wrong = {"shape": np.ones((2, 7)), "type": None, "nan": [[np.nan, 3]]}
    if fault == "raise":
        raise ZeroDivisionError
    return wrong[fault]


def broken_linker(detections, fault):
    wrong = {
        "shape": [np.arange(len(spots) + 1) for spots in detections],
        "type": None,
        "nan": [np.full(len(spots), np.nan) for spots in detections],
        "twice": [np.zeros(len(spots)) for spots in detections],
    }
    if fault == "raise":
        raise ZeroDivisionError
    return wrong[fault]


@stage({"worst_px": Output("Largest error of the first target", units="px")})
def worst(truth, estimate):
    return {"worst_px": np.nanmax(np.hypot(*(estimate[:, 0] - truth[:, 0]).T))}


model = dust_model(
    sections={"mine": Mine},
    centroids={"my-moment": moment, "broken": broken_centroid},
    linkers={"hungarian": hungarian, "shuffling": shuffling, "broken": broken_linker},
    estimators={
        "my-kalman": kalman,
        "Alpha beta": alpha_beta,
        "pushes": pushes,
        "jittered": jittered,
        "unlucky": unlucky,
        "gives up": gives_up,
        "shows noise": shows_noise,
        "broken": broken_estimator,
    },
)
with_stage = dust_model(
    sections={"mine": Mine},
    estimators={"Alpha beta": alpha_beta},
    stages=[worst],
    metrics={"worst": Mean("worst_px")},
)
