"""The smoother of the multiple-model filter.

It finds each frame's chance of a push in hindsight. With the process noise that those chances
give, one filter then runs again and is smoothed. Smoothing the modes themselves would take one pass
and not three, but ends worse than the filter where a push begins or the quiet noise is too small.
"""

from mcstudy.kernels.filtering.ekf import (
    GaussianState,
    Noise,
    choose_gaussian,
    load_gaussian,
    load_pair,
    predict,
    smoothed,
    store_gaussian,
    update,
)
from mcstudy.kernels.filtering.imm import (
    CHANCE,
    MEASURED,
    PUSHED,
    QUIET,
    Switching,
    has_modes,
    origin,
    push_on,
    with_push,
)
from mcstudy.kernels.filtering.stepping import Verlet
from mcstudy.kernels.vector.aligned import Array
from mcstudy.kernels.vector.jit import formula, lean_kernel
from mcstudy.kernels.vector.lanes import align_stack, load, store, where
from mcstudy.kernels.vector.matrix import Matrix
from mcstudy.kernels.vector.simd import LANES

_REFILTERED = QUIET  # The modes' rows are free by then.


@lean_kernel
def smooth_modes(
    states: Array, pushes: Array, noise: Noise, switching: Switching, verlet: Verlet | None
) -> None:
    """Smooth the combined estimates and the chances of ``states`` (frame, row, slot), in place.

    A frame's push is the one that predicted it. Nothing passes between the tracks that follow each
    other in a slot.
    """
    align_stack()
    for frame in range(len(states) - 2, -1, -1):
        _smooth_chances(states[frame], states[frame + 1], switching)
    for i in range(0, states.shape[2], LANES):
        store_gaussian(states[0][_REFILTERED:], i, load_gaussian(states[0], i))
    for frame in range(1, len(states)):
        state, push, later = states[frame - 1], pushes[frame], states[frame]
        for i in range(0, states.shape[2], LANES):
            now, a, jacobian, own = _transition(state, push, later, i, noise, switching, verlet)
            prior = predict(now, a, jacobian, own, verlet)
            gaussian, _ = update(prior, load_pair(later, MEASURED, i), noise.measurement)
            gaussian = choose_gaussian(has_modes(later, i), gaussian, load_gaussian(later, i))
            store_gaussian(later[_REFILTERED:], i, gaussian)
    for i in range(0, states.shape[2], LANES):
        store_gaussian(states[-1], i, load_gaussian(states[-1][_REFILTERED:], i))
    for frame in range(len(states) - 1, 0, -1):
        state, push, later = states[frame - 1], pushes[frame], states[frame]
        for i in range(0, states.shape[2], LANES):
            now, a, jacobian, own = _transition(state, push, later, i, noise, switching, verlet)
            gaussian = smoothed(now, load_gaussian(later, i), a, jacobian, own, verlet)
            store_gaussian(state, i, choose_gaussian(has_modes(later, i), gaussian, now))


@formula
def _smooth_chances(state: Array, later: Array, switching: Switching) -> None:
    for i in range(0, state.shape[1], LANES):
        now, then = load(state, (CHANCE, i)), load(later, (CHANCE, i))
        if_pushed, if_quiet = origin(PUSHED, now, switching), origin(QUIET, now, switching)
        chance = then * if_pushed + (1.0 - then) * if_quiet
        store(state, (CHANCE, i), where(has_modes(later, i), chance, now))


@formula
def _transition(
    state: Array,
    push: Array,
    later: Array,
    i: int,
    noise: Noise,
    switching: Switching,
    verlet: Verlet | None,
) -> tuple[GaussianState, Matrix, Matrix, Noise]:
    """Return the second filter's estimate, and the push, Jacobian and noise that carry it on."""
    now = load_gaussian(state[_REFILTERED:], i)
    a, jacobian = push_on(now, state, push, i, verlet)
    return now, a, jacobian, with_push(noise, load(later, (CHANCE, i)) * switching.variance)
