"""mcstudy's CPU time for each stage of the paper's study, in this process.

Run alone, it prints its results as JSON, so that they can be had for another instruction set.
"""

import json
import time
from collections import Counter
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

import mcstudy
from benchmarks.peers.driver import Result
from mcstudy.cluster.serving import keep_freed_memory
from mcstudy.dust.parameters import Locate
from mcstudy.engine.evaluate import evaluate
from mcstudy.engine.plan import Plan

PAPER = Path(__file__).parents[1] / "experiments" / "paper.toml"
CHUNK = 256

# Where each stage's kernel is called, and under which name.
KERNELS = {
    "simulate": [("mcstudy.dust.simulate", "integrate")],
    "render and locate": [("mcstudy.dust.observe", "detect")],
    "link": [("mcstudy.dust.observe", "follow")],
    "estimate and score": [
        ("mcstudy.dust.estimate", "run_filters"),
        ("mcstudy.kernels.filtering.scored_runs", "_score_raw"),
    ],
}
_spent: Counter[str] = Counter()


def kernel_seconds() -> dict[str, float]:
    """Return the CPU time spent in kernels since the last call. The first call starts timing."""
    if not _spent:
        for stage, places in KERNELS.items():
            for module, name in ((import_module(module), name) for module, name in places):
                setattr(module, name, _timed(stage, getattr(module, name)))
    spent = {stage: float(_spent[stage]) for stage in KERNELS}
    for stage in KERNELS:
        _spent[stage] = 0
    return spent


def _timed(stage: str, kernel: Callable[..., Any]) -> Callable[..., Any]:
    def timed(*arguments: Any) -> Any:
        start = time.thread_time()
        result = kernel(*arguments)
        _spent[stage] += time.thread_time() - start
        return result

    return timed


def run(members: int, **parameters: Any) -> Result:
    """Compute the study in memory. What the kernels do not take goes under "Python"."""
    keep_freed_memory()  # As a worker does.
    study = mcstudy.Study.from_file(PAPER).replace(parameters=parameters)
    wiring = study._code.wiring
    plan = Plan(study._grid, [name for name in wiring.outputs if wiring.storage(name) == "always"])
    evaluate(plan, study.seed, range(1))
    kernel_seconds()
    start = time.process_time()
    arrays = evaluate(plan, study.seed, range(members), batch=CHUNK).arrays
    total, seconds = time.process_time() - start, kernel_seconds()
    seconds["Python"] = total - sum(seconds.values())
    estimate_mse = arrays["estimate_mse"].T.reshape(members, 2, -1)
    return Result(seconds, arrays["measured_mse"].T, estimate_mse)


def whole_frame_seconds(members: int) -> dict[str, float]:
    """Time drawing every pixel, and locating in a frame of which every pixel was drawn."""
    from numba import njit

    from mcstudy.dust.kernel_arguments import sensor_of
    from mcstudy.kernels.camera.render import draw_whole, make_canvas
    from mcstudy.kernels.camera.sensor import Shot
    from mcstudy.kernels.locating import blobs as blob_kernels
    from mcstudy.kernels.vector.jit import step

    study = mcstudy.Study()
    point = study.point()
    camera, threshold = sensor_of(point["camera"], point["optics"], 0), Locate().threshold
    truth = evaluate(Plan(study._grid, ["truth"]), 0, range(members)).arrays["truth"][0]
    canvas, marks, blobs = (
        make_canvas(camera, 7),
        blob_kernels.make_marks(64, 64),
        blob_kernels.make_blobs(64, 64),
    )
    frames, found = (
        mcstudy.render(study).astype(np.float32),
        np.empty((2, blob_kernels.most_blobs(64, 64) + 1)),
    )

    @njit
    def draw(canvas: Any, truth: np.ndarray) -> None:
        for member, path in enumerate(truth):
            for frame in range(len(path)):
                draw_whole(camera, canvas, Shot(member, frame), path[frame], path[frame])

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

    seconds = {}
    for name, call in (
        ("render", lambda: draw(canvas, truth)),
        ("locate", lambda: locate(frames, marks, blobs, found)),
    ):
        call()
        start = time.process_time()
        call()
        seconds[name] = time.process_time() - start
    return seconds


if __name__ == "__main__":
    result = min((run(1024) for _ in range(3)), key=lambda each: sum(each.seconds.values()))
    print(json.dumps([result.seconds, result.measured_mse.tolist(), result.estimate_mse.tolist()]))
