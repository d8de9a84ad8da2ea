"""Takes an ensemble through a peer's stages, timing each, and scores it."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

from benchmarks.peers.study import BURN_IN, SIZE

STAGES = ("simulate", "render", "locate", "link", "estimate", "score")
BLOCK = 128


@dataclass(frozen=True)
class Result:
    """CPU seconds for each stage, and the target's mean squared errors in px²."""

    seconds: dict[str, float]
    measured_mse: np.ndarray  # member, method
    estimate_mse: np.ndarray  # member, method, sigma_q


def run(peer: ModuleType, members: int, seed: int) -> Result:
    """Run the paper's study. A peer that compiles does so first, untimed, in its `warm_up`."""
    sizes = [min(BLOCK, members - start) for start in range(0, members, BLOCK)]
    if hasattr(peer, "warm_up"):
        for size in set(sizes):
            peer.warm_up(size)
    rng = np.random.default_rng(seed)
    seconds = dict.fromkeys(STAGES, 0.0)
    blocks = [_run_block(peer, size, rng, seconds) for size in sizes]
    measured_mse, estimate_mse = map(np.concatenate, zip(*blocks, strict=True))
    return Result(seconds, measured_mse, estimate_mse)


def _run_block(
    peer: ModuleType, members: int, rng: np.random.Generator, seconds: dict[str, float]
) -> tuple[np.ndarray, np.ndarray]:
    def timed(stage: Callable[..., Any], *arguments: Any) -> Any:
        start = time.process_time()
        result = stage(*arguments)
        seconds[stage.__name__] += time.process_time() - start
        return result

    centre = (SIZE - 1) / 2 + rng.uniform(-0.5, 0.5, (members, 2))
    truth = timed(peer.simulate, centre, rng)
    # A member at a time, so that its frames are still in the cache when they are searched.
    blobs = np.stack([timed(peer.locate, timed(peer.render, one, rng)) for one in truth], axis=1)
    measured = timed(peer.link, blobs, _name_tracks(blobs[:, :, 0], truth[:, 0]))
    estimated = timed(peer.estimate, measured, centre)
    return timed(score, truth[:, :, 0], measured[:, :, :, 0], estimated)


def _name_tracks(blobs: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Return, for each particle, the first frame's detection from which its track starts."""
    distance = np.linalg.norm(blobs[:, :, None] - truth[:, :, None], axis=-1)
    return np.take_along_axis(blobs, np.nanargmin(distance, axis=-1)[..., None], axis=2)


def score(
    truth: np.ndarray, measured: np.ndarray, estimated: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    truth = truth[:, BURN_IN:]
    measured_mse = np.nanmean(np.sum((measured[:, :, BURN_IN:] - truth) ** 2, axis=-1), axis=-1)
    error = estimated[:, :, :, BURN_IN:] - truth
    estimate_mse = np.einsum("cqmfa,cqmfa->mcq", error, error) / truth.shape[1]
    return measured_mse.T, estimate_mse
