"""Synthetic recordings with known particles, and scores against them. Benchmarks use them too."""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from scipy.special import erf

import mcstudy
from mcstudy.model.streams import Streams
from mcstudy.physics.motion import simulate_batch


def draw(points, shape, sigma=1.5, peak=100.0):
    """Return Gaussian spots at (x, y), integrated over each pixel."""
    points = np.reshape(points, (-1, 2))
    across, down = (
        np.diff(erf((np.arange(size + 1) - 0.5 - centres[:, None]) / (sigma * 2**0.5))) / 2
        for size, centres in zip(shape[::-1], points.T, strict=True)
    )
    return 2 * np.pi * sigma**2 * (down.T * peak) @ across


def film(paths, shape, sigma=1.5, peak=100.0, background=10.0, noise=3.0, seed=0):
    """Return float frames of paths (frame, particle, axis)."""
    frames = np.array([draw(points, shape, sigma, peak) for points in paths]) + background
    return frames + np.random.default_rng(seed).normal(0, noise, frames.shape)


def as_bytes(frames):
    return frames.round().clip(0, 255).astype(np.uint8)


def lattice(shape, spacing, jitter=0.1, margin=None, seed=0):
    """Return a hexagonal lattice that fills an image. ``jitter`` is in spacings."""
    margin = spacing / 2 if margin is None else margin
    ys = np.arange(margin, shape[0] - margin, spacing * 0.75**0.5)
    xs = np.arange(margin, shape[1] - margin - spacing / 2, spacing)
    points = np.array([(x + row % 2 * spacing / 2, y) for row, y in enumerate(ys) for x in xs])
    return points + np.random.default_rng(seed).uniform(-1, 1, points.shape) * jitter * spacing


def drift(points, frames=4, velocity=(0.37, 0.21)):
    return np.asarray(points) + np.arange(frames)[:, None, None] * np.array(velocity)


def vortex(points, frames, largest_step, core):
    """Return the paths of a Lamb-Oseen vortex round the points' centre."""
    centre = points.mean(axis=0) @ [1, 1j]
    arms = points @ [1, 1j] - centre
    radii = np.abs(arms) + 1e-9
    speeds = (1 - np.exp(-((radii / core) ** 2))) / radii
    turns = speeds * largest_step / speeds.max() / radii
    places = centre + arms * np.exp(1j * turns * np.arange(frames)[:, None])
    return np.stack([places.real, places.imag], axis=-1)


def swinging(points, frames, size, period):
    """Return the paths and velocities of a wave along x. Its sizes and periods may be arrays."""
    rate = 2 * np.pi / np.asarray(period)
    phase = rate * np.arange(frames)[:, None] - 0.04 * points[:, 0]
    shift, speed = size * np.sin(phase), size * rate * np.cos(phase)
    return points + shift[..., None] * [1, 0], speed[..., None] * [1, 0]


def detections(paths, noise=0.0, missed=0.0, seed=0):
    """Return a shuffled table of frame, x, y and the true ``identity``."""
    rng = np.random.default_rng(seed)
    frame, identity = np.indices(paths.shape[:2]).reshape(2, -1)
    x, y = (paths + rng.normal(0, noise, paths.shape)).reshape(-1, 2).T
    table = pd.DataFrame({"frame": frame, "x": x, "y": y, "identity": identity})
    return table.sample(frac=1 - missed, random_state=rng).dropna().reset_index(drop=True)


def match(table, paths, within=2.0):
    """Return the nearest true particle of each row, or -1, and the distance to it."""
    identity, distance = np.full(len(table), -1), np.full(len(table), np.inf)
    for frame, rows in table.groupby("frame").indices.items():
        distance[rows], identity[rows] = KDTree(paths[frame]).query(table[["x", "y"]].values[rows])
    return np.where(distance < within, identity, -1), distance


def f1_score(table, paths, within=2.0):
    identity, _ = match(table, paths, within)
    found = set(zip(table.frame[identity >= 0], identity[identity >= 0], strict=True))
    return 2 * len(found) / (len(table) + sum(map(len, paths)))


def correct_links(tracks):
    """Return the right links over the true or the made ones, whichever are more."""
    ordered = tracks.sort_values("frame")
    made = ordered.groupby("particle").identity.shift()
    right = ((made == ordered.identity) & (made >= 0)).sum()
    real = ordered[ordered.identity >= 0]
    return right / max(made.notna().sum(), len(real) - real.identity.nunique())


def wrong_links(tracks):
    """Return the share of the links made that join two different particles."""
    made = tracks.sort_values("frame").groupby("particle").identity.diff().dropna()
    return (made != 0).mean()


def crystal(**parameters):
    """Return a simulated study, its first member's frames, and its positions and velocities."""
    study = mcstudy.Study(parameters={"burn_in_frames": 0, "targets": "all"} | parameters)
    point = study.point()
    motion = simulate_batch(point["plasma"], point["camera"], Streams(0, np.array([0]), "simulate"))
    return study, mcstudy.render(study), motion["truth"][0], motion["truth_velocity"][0]


def rms_error(tracks, truth, columns=("x", "y")):
    """Return the radial RMS error of the rows whose ``identity`` is known."""
    known = tracks[tracks.identity >= 0]
    errors = known[list(columns)].values - truth[known.frame, known.identity]
    return np.sqrt(2 * np.nanmean(errors**2))
