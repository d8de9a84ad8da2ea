"""Well-vectorised NumPy and OpenCV: whole recordings at once, and members along the last axis."""

import cv2
import numpy as np
from scipy.special import ndtr

from benchmarks.peers import study
from benchmarks.peers.study import DEBYE, FRAMES, PAIRS, PARTICLES, SIZE, STRENGTH, TRAP

cv2.setNumThreads(1)

# Takes particles to the offsets of their pairs. Its transpose sums the pairs' forces on each.
_INCIDENCE = np.eye(PARTICLES)[PAIRS[0]] - np.eye(PARTICLES)[PAIRS[1]]
_EDGES = np.arange(SIZE + 1, dtype=np.float32) - 0.5


def simulate(centre: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    shape = (2, PARTICLES, len(centre))
    q = study.LATTICE.T[..., None] + rng.normal(0, study.JITTER, shape)
    v = np.zeros(shape)
    truth = np.empty((FRAMES, *shape))
    for frame, kick in enumerate(rng.normal(0, study.KICK, truth.shape)):
        truth[frame] = q
        a1 = _accelerations(q)
        a2 = _accelerations(q + v / 2)
        a3 = _accelerations(q + v / 2 + a1 / 4)
        a4 = _accelerations(q + v + a2 / 2)
        q = q + v + (a1 + a2 + a3) / 6 + kick
        v = v + (a1 + 2 * (a2 + a3) + a4) / 6
    return np.ascontiguousarray(truth.transpose(3, 0, 2, 1)) + centre[:, None, None]


def _accelerations(q: np.ndarray) -> np.ndarray:
    offset = _INCIDENCE @ q
    r2 = offset[0] ** 2 + offset[1] ** 2
    r = np.sqrt(r2)
    push = STRENGTH * np.exp(-r / DEBYE) * (1 + r / DEBYE) / (r * r2)
    return _INCIDENCE.T @ (push * offset) - TRAP * q


def render(truth: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A Gaussian spot is a column times a row, so a frame's spots are one matrix product."""
    shares = np.diff(ndtr((_EDGES - truth[..., None].astype(np.float32)) / study.PSF_SIGMA))
    shares[shares < 1e-12] = 0  # Subnormal numbers would slow the product down.
    image = rng.standard_normal((FRAMES, SIZE, SIZE), dtype=np.float32)
    image *= study.READ_NOISE
    image += study.BACKGROUND
    image += (study.FLUX * shares[:, :, 1]).transpose(0, 2, 1) @ shares[:, :, 0]
    return np.clip(np.rint(image, out=image), 0, 255, out=image).astype(np.uint8)


def locate(frames: np.ndarray) -> np.ndarray:
    """Label all frames in one call, stacked with an empty row between them."""
    mask = np.zeros((FRAMES, SIZE + 1, SIZE), bool)
    np.greater(frames, study.THRESHOLD, out=mask[:, :SIZE])
    _, labels = cv2.connectedComponents(mask.view(np.uint8).reshape(-1, SIZE), connectivity=8)
    lit = np.flatnonzero(mask)
    frame, row, column = np.unravel_index(lit, mask.shape)
    value = frames[frame, row, column].astype(float)
    sums = (None, column, row), (value, value * column, value * row)
    return centroids(labels.ravel()[lit].astype(np.intp) - 1, frame, sums)


def centroids(label: np.ndarray, frame: np.ndarray, sums: tuple[tuple, tuple]) -> np.ndarray:
    """Gather labelled pieces into each frame's blobs, given (w, w·x, w·y) for each method."""
    totals = np.array([[np.bincount(label, terms) for terms in method] for method in sums])
    centres = (totals[:, 1:] / totals[:, :1]).swapaxes(1, 2)
    frame_of_blob = np.empty(centres.shape[1], int)
    frame_of_blob[label] = frame
    order = np.argsort(frame_of_blob, kind="stable")
    frames = frame_of_blob[order]
    slots = np.arange(len(order)) - np.searchsorted(frames, frames)
    kept = slots < study.MOST_BLOBS
    blobs = np.full((2, FRAMES, study.MOST_BLOBS, 2), np.nan)
    blobs[:, frames[kept], slots[kept]] = centres[:, order[kept]]
    return blobs


def link(blobs: np.ndarray, first: np.ndarray) -> np.ndarray:
    """Give each track its nearest blob. That is one to one, since no two gates overlap."""
    found = np.nan_to_num(blobs.view(complex).reshape(-1, FRAMES, study.MOST_BLOBS), nan=-SIZE)
    last = first.view(complex).reshape(-1, PARTICLES)
    measured = np.empty((len(found), FRAMES, PARTICLES), complex)
    for frame, most in enumerate((found.real > -SIZE).sum(axis=2).max(axis=0)):
        candidates = found[:, frame, : max(most, 1)]
        choice = np.abs(last[:, :, None] - candidates[:, None]).argmin(axis=2)
        nearest = np.take_along_axis(candidates, choice, axis=1)
        seen = np.abs(nearest - last) < study.GATE
        measured[:, frame] = np.where(seen, nearest, complex(np.nan, np.nan))
        last = np.where(seen, nearest, last)
    return measured.view(float).reshape(*blobs.shape[:3], PARTICLES, 2)


def estimate(measured: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """Run every method, sigma_q and member as one batch, on the last three axes."""
    z = np.ascontiguousarray((measured - centre[:, None, None]).transpose(2, 4, 3, 0, 1))
    z = z[..., None, :]  # frame, axis, particle, method, sigma_q, member
    batch = (2, len(study.SIGMA_Q), len(centre))
    state, covariance = np.zeros((4, *batch)), np.zeros((4, 4, *batch))
    state[:2], neighbours = z[0, :, 0], z[0, :, 1:]
    for entry, variance in enumerate([study.MEASUREMENT_VARIANCE] * 2 + [1] * 2):
        covariance[entry, entry] = variance
    estimated = np.empty((FRAMES, 2, *batch))
    estimated[0] = state[:2]
    for frame in range(1, FRAMES):
        state, covariance = _update(*_predict(state, covariance, neighbours), z[frame, :, 0])
        estimated[frame] = state[:2]
        neighbours = np.where(np.isnan(z[frame, :, 1:]), neighbours, z[frame, :, 1:])
    return estimated.transpose(2, 3, 4, 0, 1) + centre[:, None]


_EYE = np.eye(4)[..., None, None, None]


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("ij...,jk...->ik...", left, right)


def _predict(
    state: np.ndarray, covariance: np.ndarray, neighbours: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    q, v = state[:2], state[2:]
    offset = q[:, None] - neighbours
    r2 = offset[0] ** 2 + offset[1] ** 2
    r = np.sqrt(r2)
    s = r / DEBYE
    screened = STRENGTH * np.exp(-s) / (r * r2)
    push, bend = screened * (1 + s), screened * (3 + s * (3 + s)) / r2
    a = (push * offset).sum(axis=1) - TRAP * q
    jacobian = (push.sum(axis=0) - TRAP) * _EYE[:2, :2]
    jacobian -= _product(bend * offset, offset.swapaxes(0, 1))
    transition = np.empty_like(covariance)
    transition[:2, :2], transition[2:, :2] = _EYE[:2, :2] + jacobian / 2, jacobian
    transition[:2, 2:] = transition[2:, 2:] = _EYE[:2, :2]
    covariance = _product(_product(transition, covariance), transition.swapaxes(0, 1))
    covariance[:2, :2] += _EYE[:2, :2] * study.SIGMA_Q[:, None] ** 2
    return np.concatenate([q + v + a / 2, v + a]), covariance


def _update(
    state: np.ndarray, covariance: np.ndarray, z: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The Joseph form, using that the measurement picks the first two entries of the state."""
    (xx, xy), (_, yy) = covariance[:2, :2] + study.MEASUREMENT_VARIANCE * _EYE[:2, :2]
    inverse = np.array([[yy, -xy], [-xy, xx]]) * (~np.isnan(z[0]) / (xx * yy - xy * xy))
    gain = _product(covariance[:, :2], inverse)
    state = state + (gain * (np.nan_to_num(z) - state[:2])).sum(axis=1)
    half = covariance - _product(gain, covariance[:2])
    correction = study.MEASUREMENT_VARIANCE * gain - half[:, :2]
    return state, half + _product(correction, gain.swapaxes(0, 1))
