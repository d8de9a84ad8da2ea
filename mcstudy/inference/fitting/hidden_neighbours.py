"""Signs that what was fitted as a whole cell is a patch of a larger crystal.

Unseen neighbours hold a few particles much as a stiff trap would, with short forces.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import fft, special

from mcstudy.inference.fitting.fisher_scoring import ScoringResult
from mcstudy.inference.fitting.forces import stiffness_matrix
from mcstudy.inference.fitting.likelihood import Likelihood, Values
from mcstudy.inference.fitting.misfit import Innovations
from mcstudy.physics.lattice import Array
from mcstudy.physics.units import LARGEST_CELL

_MOST_KAPPA, _MOST_UNCERTAIN_KAPPA, _UNCERTAIN = 7.0, 3.0, 0.15  # The last is a relative error.
_BANDS = (0.0, 0.4, 0.7, 0.9, 1.1, 1.4, 2.0, 4.0)  # in a mode's own frequency
_DEGENERATE, _SLOWEST = 0.03, 0.1  # in the highest frequency
_DRIFT = 2  # So many of the slowest cosines are left out, since a camera may drift.
_POWER_TOLERANCE = 0.05  # in a band's power, for the filter's approximations in a long film
_LEAST_P_VALUE = 2e-4
_FIX = "If there are none, give --set unseen_force=false"


def short_screening(likelihood: Likelihood, fit: ScoringResult) -> list[str]:
    """The modes of a true cell would fix so short a screening well."""
    if "debye_length" not in fit.parameters or likelihood.view.free > LARGEST_CELL:
        return []
    uncertain = fit.std("debye_length") > _UNCERTAIN
    kappa = likelihood.spacing / fit.plasma["debye_length"]
    if kappa < (_MOST_UNCERTAIN_KAPPA if uncertain else _MOST_KAPPA):
        return []
    return [
        f"a screening of κ = {kappa:.0f} suggests that unseen neighbours pass for the trap. {_FIX}"
    ]


def extra_modes(likelihoods: Sequence[Likelihood], fit: ScoringResult) -> list[str]:
    """Each normal mode of a whole cell oscillates at one frequency, so its innovations are white.

    A patch is not free to rotate, and it shares in the many modes of its crystal. That moves power
    between bands, which Whittle's likelihood ratio shows.
    """
    if likelihoods[0].view.free > LARGEST_CELL:
        return []
    bands = [
        (len(power), power.mean())
        for each, found in zip(likelihoods, fit.evaluations, strict=True)
        for power in _band_powers(each, found.whitened, fit.plasma)
    ]
    if not bands:
        return []
    count, power = np.transpose(bands)
    expected = np.log(count / 2) - special.digamma(count / 2) + _POWER_TOLERANCE**2 / 2
    deviance = np.sum((power - 1 - np.log(power)) / expected)
    if special.chdtrc(len(bands), deviance) > _LEAST_P_VALUE:
        return []
    return [
        "the particles oscillate at other frequencies than a whole cell's, as if the camera "
        f"drifted or they had unseen neighbours. {_FIX}"
    ]


def _band_powers(likelihood: Likelihood, whitened: Array, plasma: Values) -> Iterator[Array]:
    """Yield the squared cosine terms of each band of each mode. White innovations have a mean of 1.

    Modes of about one frequency count as one.
    """
    innovations = Innovations.of(likelihood, whitened)
    scored = innovations.expected.any(1)
    if scored.sum() <= _DRIFT:
        return
    frequencies, shapes = _modes(likelihood, plasma)
    z = innovations.z.reshape(len(innovations.z), -1)[scored.argmax() :]
    power = fft.dct(z @ shapes, axis=0, norm="ortho")[_DRIFT:] ** 2
    power /= power.mean(0)
    rates = np.pi * np.arange(_DRIFT, len(z))[:, None] / len(z)
    band = np.digitize(rates / np.maximum(frequencies, _SLOWEST * frequencies.max()), _BANDS)
    group = np.r_[0, np.cumsum(np.diff(frequencies) > _DEGENERATE * frequencies.max())]
    label = group * len(_BANDS) + band
    for each in np.unique(label[band < len(_BANDS)]):
        yield power[(label == each) & (band < len(_BANDS))]


def _modes(likelihood: Likelihood, plasma: Values) -> tuple[Array, Array]:
    """Return the angular frequencies, and the shapes as columns."""
    sites, length = likelihood.view.segment.sites, plasma["debye_length"]
    matrix = stiffness_matrix(sites, likelihood.bonds, length, math.inf).toarray()
    squares, shapes = np.linalg.eigh(matrix)
    return np.sqrt(np.maximum(plasma["strength"] * squares + plasma["trap"], 0)), shapes
