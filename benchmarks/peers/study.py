"""The paper's study at its defaults, in pixels and frames."""

import numpy as np
from scipy import constants

METHODS = ("threshold", "moment")
SIGMA_Q = np.geomspace(0.001, 10, 25)
MEASUREMENT_VARIANCE = 0.1

FRAMES, BURN_IN = 401, 50
SIZE = 64
PSF_SIGMA, FLUX, BACKGROUND, READ_NOISE = 1.5, 1700.0, 10.0, 5.0
THRESHOLD = 40
GATE = 3.0
MOST_BLOBS = 16

_PIXEL_M, _FRAME_S = 5e-5, 1 / 200
_MASS_KG, _CHARGE_C = 5e-13, 16000 * constants.e
_COULOMB = 1 / (4 * constants.pi * constants.epsilon_0)

DEBYE = SPACING = 1e-3 / _PIXEL_M
JITTER = 2.5e-5 / _PIXEL_M
KICK = (2 * 1e-10 * _FRAME_S) ** 0.5 / _PIXEL_M

# A pair at distance r repels with acceleration STRENGTH · exp(−r/DEBYE) · (1/r² + 1/(r·DEBYE)).
STRENGTH = _COULOMB * _CHARGE_C**2 / _MASS_KG * _FRAME_S**2 / _PIXEL_M**3

_ANGLES = np.arange(6) * np.pi / 3
LATTICE = SPACING * np.vstack([[0, 0], np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])])
PARTICLES = len(LATTICE)
PAIRS = np.triu_indices(PARTICLES, 1)


def _balancing_trap() -> float:
    """Return the squared angular frequency at which the trap's virial equals the pairs'."""
    r = np.linalg.norm(LATTICE[PAIRS[0]] - LATTICE[PAIRS[1]], axis=1)
    virial = np.sum(STRENGTH * np.exp(-r / DEBYE) * (1 / r + 1 / DEBYE))
    return float(virial / np.sum(LATTICE**2))


TRAP = _balancing_trap()
