"""What an estimator is, and the parameters that several have in common."""

from __future__ import annotations

import math
from collections.abc import Hashable
from importlib import import_module
from typing import TYPE_CHECKING, Any, Literal

from mcstudy.model.model import Section, parameter
from mcstudy.physics.parameters import Auto
from mcstudy.tracking.method import Context, Method, MethodSection

if TYPE_CHECKING:
    from mcstudy.kernels.filtering.track_filter import Rows

PILOT_SIGMA_PX = 0.1  # Both noises of a filter that keeps close to the measurements.


class Filtering(MethodSection):
    """How tracks are filtered."""

    kind = "estimator"
    __added__ = ("motion", "trap_x_px", "trap_y_px", "unseen_force")
    estimator: str = parameter(
        "ekf", 'The filter; in a study, "auto" is that which `track` takes if told of no plasma'
    )
    targets: int | Literal["all"] = parameter(
        1, "How many particles, from particle 0 up, are estimated and scored", ge=1
    )


class Noises(Section):
    sigma_q: float | Auto = parameter(
        0.1,
        'Process noise: per frame on position, per frame² on acceleration; "auto" is the likeliest',
        units="px",
        ge=0,
        le=1e6,
    )
    sigma_r: float | Auto = parameter(  # A table of detections may be in metres.
        math.sqrt(0.1), "Measurement noise per axis", units="px", ge=1e-15, le=1e6
    )
    process_noise: Literal["auto", "position", "acceleration"] = parameter(
        "auto",
        'Where sigma_q acts; "auto" is fitted with it, or else is position for a filter with the '
        'forces of a "brownian" plasma, and acceleration for any other',
    )
    smooth: bool = parameter(False, "Add a Rauch-Tung-Striebel backward pass")


class AssumedForces(Section):
    neighbour_cutoff: float | Auto = parameter(
        "auto",
        "Range of the filter's pair forces, by mean position; \"auto\" is the simulation's",
        units="spacings",
        ge=0,
    )
    force_scale: float = parameter(
        1.0, "Multiplies all the filter's forces, so that their balance survives", ge=0
    )
    charge_error: float = parameter(
        0.0,
        "Relative error of the charge that the filter believes in; 0.01 is 1% too high",
        ge=-1,
        le=1e3,
    )
    debye_length_error: float = parameter(0.0, "That of its screening length", gt=-1, le=1e3)
    confinement_error: float = parameter(0.0, "That of its trap frequency", ge=-1, le=1e3)
    centre_error_px: float = parameter(
        0.0, "Error of its trap centre, along x", units="px", ge=-1e6, le=1e6
    )
    trap_x_px: float | Auto = parameter(
        "auto",
        'The trap\'s centre, across; "auto" is estimated from the tracks, but a study tells it to '
        "a filter that has nothing else to fit",
        units="px",
    )
    trap_y_px: float | Auto = parameter("auto", "The same, down", units="px")
    unseen_force: bool | Auto = parameter(
        "auto", "Give each track a steady force, for the particles outside the image"
    )
    prediction: Literal["auto", "paper", "verlet"] = parameter(
        "auto",
        'The step of a filter with forces; "verlet" is of second order and has drag; "auto" is '
        '"verlet" for "imm", else "paper"',
    )


class Estimator(Method):
    """Estimates positions and velocities from measured positions.

    Attributes:
        runner: The module here that computes it. Its ``filter_table(tuned, rows, state, smooth)``
            takes any linked detections, and returns the results of `track_filter` and a state to
            carry on from. Its ``filter_members(batch, filters)`` is the form for a study's batch,
            with fixed particles and given settings. That runs and scores some variants. An
            estimator that always `needs_fit` has no such form.
        has_covariance: A study scores its covariance. None leaves it to each result.
        fitted: Its parameters that a fit settles if they are "auto".
        shared: Those in which the variants that ``filter_members`` takes at once may differ.
        label: Names it in a message.
        prediction: What "auto" means for that parameter.
    """

    runner: str
    sections: tuple[type[Section], ...] = (Noises,)
    fitted: tuple[str, ...] = ("sigma_q", "sigma_r")
    shared: tuple[str, ...] = ("sigma_q", "sigma_r", "process_noise")
    prediction = "paper"
    has_covariance: bool | None = True
    label = "the filter"

    @property
    def uses_forces(self) -> bool:
        return AssumedForces in self.sections

    def nanoseconds(self, settings: Filtering, particles: int, neighbours: float) -> float:
        """Return the rough CPU time of one frame of a batch, for each member."""
        return count_targets(settings.targets, particles) * 8

    def numbers_held(self, settings: Filtering, particles: int) -> float:
        """Return how many numbers it keeps of each such frame."""
        return 20 * count_targets(settings.targets, particles) * settings.smooth

    def identity(self, settings: Filtering, context: Context) -> Hashable:
        """Return what decides its scores in a batch. Equal ones are computed once."""
        return tuple(getattr(settings, name) for name in self.parameters)

    def needs_fit(self, settings: Filtering) -> bool:
        """Tell whether it has to learn from the tracks, which its form for a batch cannot do."""
        steady = settings.trap_x_px, settings.trap_y_px, settings.unseen_force
        is_open = any(getattr(settings, name) == "auto" for name in self.fitted)
        return is_open or (self.uses_forces and steady != ("auto",) * 3)

    def pilot(self, settings: Filtering, context: Context) -> Filtering:
        """Return settings that can run before a fit. Open noises keep close to the measurements."""
        is_brownian = context.plasma is not None and context.plasma.dynamics == "brownian"
        values = {
            "sigma_q": PILOT_SIGMA_PX,
            "sigma_r": PILOT_SIGMA_PX,
            "process_noise": "position" if self.uses_forces and is_brownian else "acceleration",
            "prediction": self.prediction,
        }
        return settings.changed(**{k: values[k] for k in values if getattr(settings, k) == "auto"})

    def stand_in(self, settings: Filtering, context: Context) -> Filtering:
        """Return the settings of the filter whose likelihood settles what these leave open."""
        return settings

    def objection(self, rows: Rows, memory: int) -> str | None:
        """Say why it cannot filter some tracks, which its stand-in then does."""
        return None

    def load(self) -> Any:
        """Import its ``runner``, and the kernels with it."""
        return import_module(f"mcstudy.tracking.filtering.{self.runner}")


def count_targets(targets: int | str, particles: int) -> int:
    return particles if targets == "all" else int(targets)
