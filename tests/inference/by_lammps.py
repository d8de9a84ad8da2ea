"""Print the positions, in metres and at 100 Hz, of 120 particles that LAMMPS moves in SI units.

It runs in a process of its own, as MPI wants.
"""

import ctypes
import json
import sys
from pathlib import Path

import numpy as np
from scipy import constants

MASS, PARTICLES, FRAMES = 5e-13, 120, 400


def main(plasma):
    for library in Path(sys.prefix, "lib").glob("libmpi.so.12"):  # Where the mpich wheel puts it.
        ctypes.CDLL(str(library), ctypes.RTLD_GLOBAL)
    from lammps import lammps

    run = lammps(cmdargs=["-screen", "none", "-log", "none", "-nocite"])
    run.commands_string(
        "units si\ndimension 2\nboundary f f p\natom_modify map yes\n"
        f"region box block -0.02 0.02 -0.02 0.02 -0.001 0.001\ncreate_box 1 box\nmass 1 {MASS}"
    )
    count = np.arange(1, PARTICLES + 1)
    spiral = 5e-4 * np.sqrt(count) * np.exp(2.39996j * count)
    places = np.c_[spiral.real, spiral.imag, 0 * count].ravel().tolist()
    run.create_atoms(PARTICLES, count.tolist(), [1] * PARTICLES, places)
    strength = (plasma["charge_e"] * constants.e) ** 2 / (4 * np.pi * constants.epsilon_0)
    spring, kelvin = MASS * (2 * np.pi * plasma["confinement_hz"]) ** 2, plasma["temperature_k"]
    run.commands_string(
        f"pair_style yukawa {1 / plasma['debye_length_m']} 0.014\npair_coeff 1 1 {strength}\n"
        f"neighbor 0.002 nsq\nvariable x atom -{spring}*x\nvariable y atom -{spring}*y\n"
        "fix trap all addforce v_x v_y 0\nfix move all nve\n"
        f"fix gas all langevin {kelvin} {kelvin} 0.2 1\nfix flat all enforce2d\n"
        "timestep 0.004\nrun 3000\nunfix flat\nunfix gas\n"
        f"fix gas all langevin {kelvin} {kelvin} {1 / plasma['damping_per_s']} 2\n"
        "fix flat all enforce2d\ntimestep 0.001\nrun 0"
    )
    frames = []
    for _ in range(FRAMES):
        run.command("run 10 pre no post no")
        frames.append(np.array(run.gather_atoms("x", 1, 3)).reshape(-1, 3)[:, :2].tolist())
    print(json.dumps(frames))


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
