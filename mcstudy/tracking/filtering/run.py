"""An estimator with its settings, ready to run over linked detections."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from mcstudy.kernels.filtering.ekf import Noise, make_noise
from mcstudy.kernels.filtering.stepping import Verlet, make_verlet
from mcstudy.kernels.filtering.track_filter import RESULTS, Rows
from mcstudy.kernels.motion.pairs import ForceLaw
from mcstudy.physics.kernel_arguments import force_law
from mcstudy.physics.units import Physics, to_pixels
from mcstudy.tracking.filtering.estimator import Estimator, Filtering
from mcstudy.tracking.method import Context


@dataclass(frozen=True)
class TrackFilter:
    """It can run once nothing that it reads is "auto". A frame of its camera is one tick."""

    settings: Filtering
    memory: int
    context: Context

    @property
    def estimator(self) -> Estimator:
        return self.settings.method

    def changed(self, **settings: Any) -> Self:
        return replace(self, settings=self.settings.changed(**settings))

    def pilot(self) -> Self:
        """Return what the settings alone decide, to run before any fit."""
        return replace(self, settings=self.estimator.pilot(self.settings, self.context))

    def run(self, rows: Rows, *, smooth: bool = False) -> np.ndarray:
        """Return the results (result, row) of `mcstudy.kernels.filtering.track_filter`."""
        return self.resume(rows, None, smooth=smooth)[0]

    def resume(self, rows: Rows, state: Any, *, smooth: bool = False) -> tuple[np.ndarray, Any]:
        """Carry on from the ``state`` that the last call returned, or from None."""
        if not len(rows.tick):
            return np.empty((RESULTS, 0)), state
        return self.estimator.load().filter_table(self, rows, state, smooth)

    @property
    def noise(self) -> Noise:
        on_position = self.settings.process_noise == "position"
        return make_noise(self.settings.sigma_q, self.settings.sigma_r, on_position=on_position)

    @cached_property
    def physics(self) -> Physics:
        return to_pixels(self.context.plasma, self.context.camera)

    @cached_property
    def law(self) -> ForceLaw:
        """The forces that it believes in. Each error leaves the other values true."""
        law, settings = force_law(self.physics), self.settings
        scale = settings.force_scale * self.estimator.uses_forces
        charge, length = 1 + settings.charge_error, 1 + settings.debye_length_error
        return law._replace(
            strength=scale * law.strength * (charge / length) ** 2,
            debye_length=law.debye_length * length,
            trap=scale * max(law.trap, 0.0) * (1 + settings.confinement_error) ** 2,
        )

    @property
    def damping(self) -> float | None:
        """The drag in one tick, for Verlet's step. None for the paper's."""
        by_verlet = self.estimator.uses_forces and self.settings.prediction == "verlet"
        return self.settings.force_scale * self.physics.damping if by_verlet else None

    @property
    def verlet(self) -> Verlet | None:
        return None if (damping := self.damping) is None else make_verlet(damping)
