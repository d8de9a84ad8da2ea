"""Signs that what was fitted as a whole cell is a patch of a larger crystal.

Unseen neighbours hold a few particles much as a stiff trap would, with short forces.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import fft, special

from mcstudy.inference.fitting import bonds
from mcstudy.inference.fitting.climb import Summit, Values
from mcstudy.inference.fitting.likelihood import Likelihood
from mcstudy.inference.fitting.misfit import Innovations, innovations_of
from mcstudy.physics.lattice import Array
from mcstudy.physics.units import LARGEST_CELL

_MOST_KAPPA, _MOST_VAGUE_KAPPA, _VAGUE = 7.0, 3.0, 0.15  # The last is a relative error.
_BANDS = (0.0, 0.4, 0.7, 0.9, 1.1, 1.4, 2.0, 4.0)  # in a mode's own frequency
_ALIKE, _SLOWEST = 0.03, 0.1  # in the highest frequency
_DRIFT = 2  # So many of the slowest cosines are left out, since a camera may creep.
_SLACK = 0.05  # in a band's power, for the filter's approximations in a long film
_LEAST_CHANCE = 2e-4
_MEND = "If there are none, give --set unseen_force=false"


def short_screening(part: Likelihood, summit: Summit) -> list[str]:
    """The modes of a true cell would fix so short a screening well."""
    if "debye_length" not in summit.unknowns or part.view.free > LARGEST_CELL:
        return []
    place = list(summit.unknowns).index("debye_length")
    vague = summit.covariance[place, place] > _VAGUE**2
    kappa = part.spacing / summit.plasma["debye_length"]
    if kappa < (_MOST_VAGUE_KAPPA if vague else _MOST_KAPPA):
        return []
    return [
        f"a screening of κ = {kappa:.0f} suggests that unseen neighbours pass for the trap. {_MEND}"
    ]


def foreign_modes(parts: Sequence[Likelihood], summit: Summit) -> list[str]:
    """Each normal mode of a whole cell rings at one frequency, so its innovations are white.

    A patch is not free to turn, and it shares in the many modes of its crystal. That moves power
    between bands, which Whittle's likelihood ratio shows.
    """
    if parts[0].view.free > LARGEST_CELL:
        return []
    bands = [
        (len(power), power.mean())
        for part, verdict in zip(parts, summit.verdicts, strict=True)
        for power in _band_powers(part, innovations_of(part, verdict.whitened), summit.plasma)
    ]
    if not bands:
        return []
    count, power = np.transpose(bands)
    expected = np.log(count / 2) - special.digamma(count / 2) + _SLACK**2 / 2
    deviance = np.sum((power - 1 - np.log(power)) / expected)
    if special.chdtrc(len(bands), deviance) > _LEAST_CHANCE:
        return []
    return [
        "the particles swing at other frequencies than a whole cell's, as if the camera drifted "
        f"or they had unseen neighbours. {_MEND}"
    ]


def _band_powers(part: Likelihood, innovations: Innovations, plasma: Values) -> Iterator[Array]:
    """Yield the squared cosine terms of each band of each mode. White innovations have a mean of 1.

    Modes of about one frequency count as one.
    """
    scored = innovations.expected.any(1)
    if scored.sum() <= _DRIFT:
        return
    frequencies, shapes = _modes(part, plasma)
    z = innovations.z.reshape(len(innovations.z), -1)[scored.argmax() :]
    power = fft.dct(z @ shapes, axis=0, norm="ortho")[_DRIFT:] ** 2
    power /= power.mean(0)
    rates = np.pi * np.arange(_DRIFT, len(z))[:, None] / len(z)
    band = np.digitize(rates / np.maximum(frequencies, _SLOWEST * frequencies.max()), _BANDS)
    group = np.r_[0, np.cumsum(np.diff(frequencies) > _ALIKE * frequencies.max())]
    label = group * len(_BANDS) + band
    for each in np.unique(label[band < len(_BANDS)]):
        yield power[(label == each) & (band < len(_BANDS))]


def _modes(part: Likelihood, plasma: Values) -> tuple[Array, Array]:
    """Return the angular frequencies, and the shapes as columns."""
    sites, length = part.view.stretch.sites, plasma["debye_length"]
    matrix = bonds.stiffness_matrix(sites, part.pairs, length, math.inf).toarray()
    squares, shapes = np.linalg.eigh(matrix)
    return np.sqrt(np.maximum(plasma["strength"] * squares + plasma["trap"], 0)), shapes
