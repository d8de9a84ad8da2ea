"""The modes of the adaptive filter: as numbers, as the setting ``motion``, and in its kernel."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mcstudy.common.errors import InputError
from mcstudy.kernels.filtering.adaptive import (
    BLOCK_SLOTS,
    CHANCE,
    STATE_ROWS,
    ModeBank,
    Modes,
    filter_axes,
    smooth_axes,
)
from mcstudy.kernels.filtering.oscillator import (
    DRAG,
    FREQUENCY,
    HELD,
    MODEL_ROWS,
    NOISE,
    ON_U,
    ON_X,
    discretise,
)
from mcstudy.kernels.filtering.track_filter import RESULTS, Rows
from mcstudy.kernels.vector.aligned import aligned
from mcstudy.kernels.vector.simd import LANES
from mcstudy.tracking.filtering.rows import check_smoothable, slots_needed
from mcstudy.tracking.filtering.run import TrackFilter

_KICKS = slice(ON_X, ON_U + 1)
_FIELDS = 9
_FASTEST = 10.0  # Frequency or drag, per frame.


class ModeSet(NamedTuple):
    """The commonest mode comes first."""

    parameters: np.ndarray  # (mode, parameter), as in `mcstudy.kernels.filtering.oscillator`.
    share: np.ndarray  # Of the time spent in each mode.
    leaving: np.ndarray  # The chance to leave it in one frame.

    @property
    def noises(self) -> tuple[float, float]:
        """The first mode's process noise and measurement noise: sigma_q and sigma_r."""
        return float(np.linalg.norm(self.parameters[0, _KICKS])), float(self.parameters[0, NOISE])

    def scaled(self, process: float, measurement: float) -> "ModeSet":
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


def motion_text(motion: ModeSet) -> str:
    """Write the modes, with their noises in units of the first one's."""
    unit = motion.scaled(*(1 / each for each in motion.noises))
    table = np.c_[unit.share, unit.leaving, np.delete(unit.parameters, HELD, axis=1)]
    return "/".join(",".join(f"{value:.3g}" for value in mode) for mode in table).replace("+", "")


def read_motion(text: str) -> ModeSet:
    try:
        table = np.array([mode.split(",") for mode in text.split("/")], float)
    except ValueError:
        table = np.empty((0, 0))
    if table.shape[1] == _FIELDS and len(table) <= LANES and ((table >= 0) & (table < 1e12)).all():
        share, leaving, parameters = table[:, 0], table[:, 1], np.insert(table[:, 2:], HELD, 0, 1)
        positive = min(share.min(), leaving.min(), parameters[:, NOISE].min()) > 1e-12
        if positive and leaving.max() <= 1 and parameters[:, [FREQUENCY, DRAG]].max() <= _FASTEST:
            return ModeSet(parameters, share, leaving)
    raise InputError(
        f'motion = "{text}" does not describe modes of motion. Copy it whole from the settings '
        "of an earlier result, or leave it out."
    )


def filter_table(
    tuned: TrackFilter, rows: Rows, bank: ModeBank | None, smooth: bool
) -> tuple[np.ndarray, ModeBank]:
    modes = _kernel_modes(tuned.settings.motion, tuned.settings.sigma_q, tuned.settings.sigma_r)
    return run_modes(modes, rows, bank, smooth)


@lru_cache(maxsize=4)
def _kernel_modes(motion: str, sigma_q: float, sigma_r: float) -> Modes:
    return read_motion(motion).scaled(sigma_q, sigma_r).for_kernel()


def run_modes(
    modes: Modes, rows: Rows, bank: ModeBank | None = None, smooth: bool = False
) -> tuple[np.ndarray, ModeBank]:
    if smooth:
        check_smoothable(rows)
    count, blocks = len(modes.share), slots_needed(rows) // BLOCK_SLOTS
    if bank is None or len(bank.state) < blocks:
        state = aligned((blocks, count, STATE_ROWS, LANES))
        state[:, :, CHANCE] = modes.share[:, None]
        more = ModeBank(state, np.full((blocks * BLOCK_SLOTS, 2), -1), np.full(1, -1))
        for new, old in zip(more, bank or (), strict=False):
            new[: len(old)] = old
        bank = more
    results = np.empty((RESULTS, len(rows.tick)))
    chances = np.empty((int(rows.tick[-1]) + 1 if smooth else 0, blocks, count, LANES))
    filter_axes(rows, bank, modes, chances, results)
    if smooth:
        smooth_axes(rows, modes, chances, results)
    return results, bank
