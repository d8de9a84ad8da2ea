"""mcstudy's CPU time for each stage of a study, in this process.

Run alone, it prints the paper's results as JSON, so that they can be had for another instruction
set.
"""

import json
import pkgutil
import time
from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import Any
from unittest.mock import patch

import numpy as np

import mcstudy
import mcstudy.dust
import mcstudy.physics
import mcstudy.tracking.filtering
from benchmarks.cases import PAPER
from benchmarks.peers.driver import Result
from mcstudy.cluster.serving import keep_freed_memory
from mcstudy.engine.evaluate import evaluate
from mcstudy.engine.plan import Plan
from mcstudy.study.study import resolved
from mcstudy.tracking.parameters import Locate

CHUNK = 256
SCORES = ("measured_mse", "estimate_mse", "velocity_mse", "nees")

# The stage to which each folder of kernels belongs.
_STAGE_OF = {
    "motion": "simulate",
    "camera": "render and locate",
    "locating": "render and locate",
    "linking": "link",
    "filtering": "estimate and score",
}
_spent = dict.fromkeys(_STAGE_OF.values(), 0.0)
STAGES = tuple(_spent)


def kernel_seconds() -> dict[str, float]:
    """Return the CPU time spent in kernels since the last call. The first call starts timing."""
    _time_kernels()
    spent = dict(_spent)
    _spent.update(dict.fromkeys(STAGES, 0.0))
    return spent


@cache
def _time_kernels() -> None:
    """Time each function that the model imports from the kernels, but those that make room."""
    packages = mcstudy.dust, mcstudy.physics, mcstudy.tracking.filtering
    names = [m.name for p in packages for m in pkgutil.iter_modules(p.__path__, f"{p.__name__}.")]
    for module in [import_module(name) for name in names]:
        for name, value in list(vars(module).items()):
            if callable(value) and not isinstance(value, type) and not name.startswith("make_"):
                home = str(getattr(value, "__module__", "")).removeprefix("mcstudy.kernels.")
                if stage := _STAGE_OF.get(home.partition(".")[0]):
                    setattr(module, name, _timed(stage, value))


def _timed(stage: str, kernel: Callable[..., Any]) -> Callable[..., Any]:
    def timed(*arguments: Any, **options: Any) -> Any:
        start = time.thread_time()
        result = kernel(*arguments, **options)
        _spent[stage] += time.thread_time() - start
        return result

    return timed


def run(study: mcstudy.Study, members: range) -> Result:
    """Compute all that a run stores, in memory. What the kernels do not take is "Python".

    The first call for a study also loads its kernels and relaxes its crystal.
    """
    keep_freed_memory()  # As a worker does.
    wiring = resolved(study).wiring
    plan = Plan(
        resolved(study).grid, [name for name in wiring.outputs if wiring.storage(name) == "always"]
    )
    kernel_seconds()
    start = time.process_time()
    arrays = evaluate(plan, study.seed, members, batch=CHUNK).arrays
    total, seconds = time.process_time() - start, kernel_seconds()
    seconds["Python"] = total - sum(seconds.values())
    return Result(seconds, {name: arrays[name].T for name in SCORES})


def whole_frame_seconds(members: int) -> dict[str, float]:
    """Time the drawing of every pixel, as in `mcstudy.render`, and locating in such frames."""
    from numba import njit

    from mcstudy.kernels.camera import render as camera
    from mcstudy.kernels.locating import blobs as blob_kernels
    from mcstudy.kernels.vector.jit import step

    study, threshold = mcstudy.Study(), Locate().threshold
    marks, blobs = blob_kernels.make_marks(64, 64), blob_kernels.make_blobs(64, 64)
    frames = mcstudy.render(study).astype(np.float32)
    found = np.empty((2, blob_kernels.most_blobs(64, 64) + 1))

    kernel_seconds()
    with patch.object(camera, "draw_frames", _timed("render and locate", camera.draw_frames)):
        for member in range(members):
            mcstudy.render(study, member=member)
    drawing = kernel_seconds()["render and locate"]

    @step
    def locate_one(image: np.ndarray, marks: np.ndarray, blobs: Any, found: np.ndarray) -> None:
        blob_kernels.mark_above(image, 64, threshold, marks)
        count = blob_kernels.find_blobs(image, marks, blobs)
        for method in range(2):
            blob_kernels.blob_centroids(blobs, count, method, threshold, 1, found[0], found[1])

    @njit
    def locate(frames: np.ndarray, marks: np.ndarray, blobs: Any, found: np.ndarray) -> None:
        for _ in range(members):
            for frame in range(len(frames)):
                locate_one(frames[frame], marks, blobs, found)

    locate(frames, marks, blobs, found)
    start = time.process_time()
    locate(frames, marks, blobs, found)
    return {"render": drawing, "locate": time.process_time() - start}


if __name__ == "__main__":
    rounds = (run(PAPER.study(), range(PAPER.members)) for _ in range(PAPER.rounds + 1))
    result = min(rounds, key=lambda each: sum(each.seconds.values()))
    print(json.dumps([result.seconds, {name: a.tolist() for name, a in result.scores.items()}]))
