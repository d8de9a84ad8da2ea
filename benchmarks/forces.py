"""Yukawa forces beside LAMMPS's ``pair_style yukawa``: the same forces, and the time for each."""

import ctypes
import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from mcstudy.kernels.motion.dynamics import relax
from mcstudy.kernels.motion.neighbours import make_grid
from mcstudy.kernels.motion.pairs import ForceLaw
from mcstudy.kernels.motion.slots import whole_lanes
from mcstudy.kernels.motion.yukawa import linearised_forces, whole_field
from mcstudy.physics.lattice import lattice_sites

PARTICLES, STEPS = 11_600, 100


def jittered_crystal(particles: int) -> np.ndarray:
    return lattice_sites(particles).T + np.random.default_rng(0).normal(0, 0.05, (particles, 2))


def lammps_forces(law: ForceLaw, points: np.ndarray, steps: int) -> tuple[np.ndarray, float]:
    """Return the forces, and the CPU seconds of so many steps. MPI gets a process of its own."""
    done = subprocess.run(
        [sys.executable, "-m", "benchmarks.forces", "--as-lammps"],
        input=json.dumps([law, points.tolist(), steps]),
        capture_output=True,
        text=True,
        check=True,
        cwd=Path(__file__).parents[1],
    )
    forces, seconds = json.loads(done.stdout.splitlines()[-1])
    return np.array(forces), seconds


def _as_lammps() -> None:
    fields, points, steps = json.load(sys.stdin)
    law, count, edge = ForceLaw(*fields), len(points), np.abs(points).max() + 1
    for library in Path(sys.prefix, "lib").glob("libmpi.so.12"):  # Where the mpich wheel puts it.
        ctypes.CDLL(str(library), ctypes.RTLD_GLOBAL)
    from lammps import lammps

    run = lammps(cmdargs=["-screen", "none", "-log", "none", "-nocite"])
    run.commands_string(
        f"units lj\ndimension 2\nboundary f f p\natom_modify map yes\n"
        f"region box block {-edge} {edge} {-edge} {edge} -0.5 0.5\ncreate_box 1 box\nmass 1 1"
    )
    flat = np.c_[points, np.zeros(count)].ravel().tolist()
    run.create_atoms(count, list(range(1, count + 1)), [1] * count, flat)
    # Nothing moves, so LAMMPS needs no skin and never rebuilds its lists: its best case.
    run.commands_string(
        f"pair_style yukawa {1 / law.debye_length!r} {law.cutoff!r}\n"
        f"pair_coeff 1 1 {law.strength * law.debye_length**2!r}\nneighbor 0 bin\nrun 0"
    )
    forces = np.array(run.gather_atoms("f", 1, 3)).reshape(-1, 3)[:, :2]
    start = time.process_time()
    run.command(f"run {steps} pre no post no")
    print(json.dumps([forces.tolist(), time.process_time() - start]))


def main() -> None:
    points, law = jittered_crystal(PARTICLES), ForceLaw(1.0, 1.0, 0.0, 8.0, 0.0, PARTICLES)
    expected, peer_seconds = lammps_forces(law, points, STEPS)
    position, grid = np.zeros((2, whole_lanes(PARTICLES))), make_grid(PARTICLES)
    position[:, :PARTICLES] = points.T
    forces = linearised_forces(whole_field(law, 0 * position), grid, position)[:2, :PARTICLES].T
    difference = np.abs(forces - expected).max()
    # With a step of zero, relaxing is the simulation's force loop, cell lists included.
    relax(law, grid, position, 0.0, 0.0, 1)
    start = time.process_time()
    relax(law, grid, position, 0.0, 0.0, STEPS)
    seconds = time.process_time() - start
    print(f"{PARTICLES:,} particles, cut-off 8 spacings; largest difference {difference:.1e}")
    for name, spent in ("LAMMPS", peer_seconds), ("mcstudy", seconds):
        print(f"{name:8} {spent / STEPS / PARTICLES * 1e6:5.2f} µs per particle")
    print(f"ratio    {peer_seconds / seconds:5.1f}x")
    if difference > 1e-11:
        sys.exit("The forces differ.")


if __name__ == "__main__":
    _as_lammps() if "--as-lammps" in sys.argv else main()
