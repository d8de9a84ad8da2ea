"""The effective permeability of a random rock, from a solver that reads and writes files."""

import os
import subprocess
import time
from pathlib import Path
from typing import Literal

import numpy as np

from mcstudy import Mean, Model, Output, Section, parameter, stage

SOURCE = Path(__file__).with_name("darcy.c")
SOLVER = SOURCE.with_suffix("")


class Rock(Section):
    cells: int = parameter(32, "Cells along each side", ge=1, le=2000)
    spread: float = parameter(1.0, "Standard deviation of the log of the permeability", ge=0)
    layers: Literal["along", "across", "none"] = parameter("none", "Layers, relative to the flow")


def build(unique):
    """Compile under another name first, since other workers may be doing the same."""
    if not SOLVER.exists() or SOLVER.stat().st_mtime < SOURCE.stat().st_mtime:
        built = SOLVER.with_name(f"darcy-{unique}")
        call([os.environ.get("CC", "cc"), "-O2", "-fopenmp", SOURCE, "-o", built])
        built.replace(SOLVER)


def call(command, folder=None):
    """Run a program. If it fails, so does the member, with the program's last words."""
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"exit status {done.returncode}: {done.stderr.strip()[-300:]}")


@stage(
    {
        "permeability": Output("effective permeability, over the median of the cells'"),
        "iterations": Output("iterations of the solver"),
        "solver_s": Output("time in the solver", units="s", repeatable=False),
    },
    seconds=lambda cells: 2e-3 + 1e-7 * cells**3,
)
def flow(rock, rng, scratch):
    shapes = {"along": (rock.cells, 1), "across": (1, rock.cells), "none": (rock.cells, rock.cells)}
    field = np.broadcast_to(rng.lognormal(0, rock.spread, shapes[rock.layers]), shapes["none"])
    np.savetxt(scratch / "rock.txt", field, header=str(rock.cells), comments="")
    build(scratch.name)
    start = time.perf_counter()
    call([SOLVER, "rock.txt", "flow.txt"], scratch)
    seconds = time.perf_counter() - start
    permeability, iterations = np.loadtxt(scratch / "flow.txt")
    return {"permeability": permeability, "iterations": iterations, "solver_s": seconds}


model = Model(
    "darcy",
    sections={"rock": Rock},
    stages=[flow],
    metrics={"mean_permeability": Mean("permeability"), "mean_iterations": Mean("iterations")},
    sources=["darcy.c"],
)
