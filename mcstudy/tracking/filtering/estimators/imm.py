"""The interacting multiple-model filter: each particle is quiet, or pushed by an unknown force."""

from mcstudy.model.model import Section, parameter
from mcstudy.physics.parameters import Auto
from mcstudy.tracking.filtering.estimator import Filtering, Noises, count_targets
from mcstudy.tracking.filtering.estimators.kalman import Kalman
from mcstudy.tracking.method import Context


class Pushes(Section):
    push_sigma: float | Auto = parameter(
        0.2,
        'Unknown acceleration per axis in the pushed mode of "imm"',
        units="px/frame2",
        ge=0,
        le=1e6,
    )
    push_on_chance: float | Auto = parameter(
        1e-4, "Chance per frame that a push begins", ge=1e-12, le=0.999
    )
    push_off_chance: float = parameter(0.1, "Chance per frame that it ends", ge=1e-12, le=0.999)


class Imm(Kalman):
    sections = (Noises, Pushes)
    fitted = ("sigma_q", "sigma_r", "push_sigma", "push_on_chance")
    shared = (*Kalman.shared, *Pushes.model_fields)
    prediction = "verlet"

    def nanoseconds(self, settings: Filtering, particles: int, neighbours: float) -> float:
        return particles * (40 + 2 * neighbours)

    def numbers_held(self, settings: Filtering, particles: int) -> float:
        return 52 * count_targets(settings.targets, particles) * settings.smooth

    def pilot(self, settings: Filtering, context: Context) -> Filtering:
        usual = {name: value for name, value in Pushes() if getattr(settings, name) == "auto"}
        return super().pilot(settings.changed(**usual), context)

    def switching(self, settings: Filtering) -> tuple[float, float, float]:
        return settings.push_sigma**2, settings.push_on_chance, settings.push_off_chance


METHODS = (IMM,) = (Imm("imm", forces=True, tracked=True),)
