"""The modes of the adaptive filter: as numbers, as the setting ``motion``, and for its kernel."""

from typing import NamedTuple

import numpy as np

from mcstudy.common.errors import InputError
from mcstudy.kernels.filtering.adaptive import Modes
from mcstudy.kernels.filtering.swing import (
    DRAG,
    FREQUENCY,
    HELD,
    MODEL_ROWS,
    NOISE,
    ON_U,
    ON_X,
    discretise,
)
from mcstudy.kernels.vector.aligned import aligned
from mcstudy.kernels.vector.simd import LANES

_KICKS = slice(ON_X, ON_U + 1)
_FIELDS = 9
_FASTEST = 10.0  # Frequency or drag, per frame.


class Motion(NamedTuple):
    """The commonest mode comes first."""

    parameters: np.ndarray  # (mode, parameter), as in `mcstudy.kernels.filtering.swing`.
    share: np.ndarray  # Of the time spent in each mode.
    leaving: np.ndarray  # The chance to leave it in one frame.

    @property
    def noises(self) -> tuple[float, float]:
        """The first mode's process noise and measurement noise: sigma_q and sigma_r."""
        return float(np.linalg.norm(self.parameters[0, _KICKS])), float(self.parameters[0, NOISE])

    def scaled(self, process: float, measurement: float) -> "Motion":
        parameters = self.parameters.copy()
        parameters[:, _KICKS] *= process
        parameters[:, NOISE] *= measurement
        return self._replace(parameters=parameters)

    def for_kernel(self) -> Modes:
        models = aligned((len(self.share), MODEL_ROWS, LANES))
        for model, parameters in zip(models, self.parameters, strict=True):
            discretise(np.repeat(parameters[:, None], LANES, axis=1), model)
        flux = self.share * self.leaving
        return Modes(models, self.share / self.share.sum(), self.leaving.copy(), flux / flux.sum())


def motion_text(motion: Motion) -> str:
    """Write the modes, with their noises in units of the first one's."""
    unit = motion.scaled(*(1 / each for each in motion.noises))
    table = np.c_[unit.share, unit.leaving, np.delete(unit.parameters, HELD, axis=1)]
    return "/".join(",".join(f"{value:.3g}" for value in mode) for mode in table).replace("+", "")


def read_motion(text: str) -> Motion:
    try:
        table = np.array([mode.split(",") for mode in text.split("/")], float)
    except ValueError:
        table = np.empty((0, 0))
    if table.shape[1] == _FIELDS and len(table) <= LANES and ((table >= 0) & (table < 1e12)).all():
        share, leaving, parameters = table[:, 0], table[:, 1], np.insert(table[:, 2:], HELD, 0, 1)
        positive = min(share.min(), leaving.min(), parameters[:, NOISE].min()) > 1e-12
        if positive and leaving.max() <= 1 and parameters[:, [FREQUENCY, DRAG]].max() <= _FASTEST:
            return Motion(parameters, share, leaving)
    raise InputError(
        f'motion = "{text}" does not describe modes of motion. Copy it whole from the settings '
        "of an earlier result, or leave it out."
    )
