"""The cost of a whole crystal for each particle and frame, which should not grow with its size."""

import math

import mcstudy
from benchmarks import stages
from mcstudy.engine.evaluate import evaluate
from mcstudy.engine.plan import Plan
from mcstudy.study.study import resolved

FRAMES = 100
PIXELS_PER_PARTICLE = 650


def main() -> None:
    print("µs per particle and frame to", "; ".join(stages.STAGES))
    for particles in 1000, 10_000:
        side = math.isqrt(PIXELS_PER_PARTICLE * particles)
        size = {"particles": particles, "width_px": side, "height_px": side, "frames": FRAMES}
        study = mcstudy.Study(parameters=size | {"targets": "all", "estimator": "ekf-tracked"})
        plan = Plan(resolved(study).grid, ["estimate_mse", "lost_tracks", "identity_swaps"])
        evaluate(plan, study.seed, range(1))
        stages.kernel_seconds()
        found = evaluate(plan, study.seed, range(1, 2)).arrays
        costs = (1e6 * each / (particles * FRAMES) for each in stages.kernel_seconds().values())
        faults = found["lost_tracks"].item() + found["identity_swaps"].item()
        print(
            f"{particles:>7,} particles:",
            *(f"{cost:6.2f}" for cost in costs),
            f"  error {math.sqrt(found['estimate_mse'].item()):.4f} px, {faults:.0f} faults",
        )


if __name__ == "__main__":
    main()
