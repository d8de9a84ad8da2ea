"""The smoother of the multiple-model filter.

It finds each frame's chance of a push in hindsight. With the process noise that those chances
give, one filter then runs again and is smoothed. Smoothing the modes themselves would take one pass
and not three, but ends worse than the filter where a push begins or the quiet noise is too small.
"""

from mcstudy.kernels.filtering.ekf import (
    Noise,
    choose_belief,
    load_belief,
    load_pair,
    predict,
    smoothed,
    store_belief,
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
from mcstudy.kernels.vector.simd import LANES

_REFILTERED = QUIET  # The modes' rows are free by then.


@lean_kernel
def smooth_modes(
    states: Array, pushes: Array, noise: Noise, switching: Switching, verlet: Verlet | None
) -> None:
    """Smooth the combined beliefs and the chances of ``states`` (frame, row, slot), in place.

    A frame's push is the one that predicted it. Nothing passes between the tracks that follow each
    other in a slot.
    """
    align_stack()
    for frame in range(len(states) - 2, -1, -1):
        _smooth_chances(states[frame], states[frame + 1], switching)
    for i in range(0, states.shape[2], LANES):
        store_belief(states[0][_REFILTERED:], i, load_belief(states[0], i))
    for frame in range(1, len(states)):
        _filter_again(states[frame - 1], pushes[frame], states[frame], noise, switching, verlet)
    for i in range(0, states.shape[2], LANES):
        store_belief(states[-1], i, load_belief(states[-1][_REFILTERED:], i))
    for frame in range(len(states) - 2, -1, -1):
        _step_back(states[frame], pushes[frame + 1], states[frame + 1], noise, switching, verlet)


@formula
def _smooth_chances(state: Array, later: Array, switching: Switching) -> None:
    for i in range(0, state.shape[1], LANES):
        now, then = load(state, (CHANCE, i)), load(later, (CHANCE, i))
        chance = then * origin(PUSHED, now, switching) + (1.0 - then) * origin(
            QUIET, now, switching
        )
        store(state, (CHANCE, i), where(has_modes(later, i), chance, now))


@formula
def _filter_again(
    state: Array,
    push: Array,
    later: Array,
    noise: Noise,
    switching: Switching,
    verlet: Verlet | None,
) -> None:
    for i in range(0, state.shape[1], LANES):
        now = load_belief(state[_REFILTERED:], i)
        a, jacobian = push_on(now, state, push, i, verlet)
        own_noise = with_push(noise, load(later, (CHANCE, i)) * switching.variance)
        prior = predict(now, a, jacobian, own_noise, verlet)
        belief, _ = update(prior, load_pair(later, MEASURED, i), noise.measurement)
        belief = choose_belief(has_modes(later, i), belief, load_belief(later, i))
        store_belief(later[_REFILTERED:], i, belief)


@formula
def _step_back(
    state: Array,
    push: Array,
    later: Array,
    noise: Noise,
    switching: Switching,
    verlet: Verlet | None,
) -> None:
    for i in range(0, state.shape[1], LANES):
        now = load_belief(state[_REFILTERED:], i)
        a, jacobian = push_on(now, state, push, i, verlet)
        own_noise = with_push(noise, load(later, (CHANCE, i)) * switching.variance)
        belief = smoothed(now, load_belief(later, i), a, jacobian, own_noise, verlet)
        store_belief(state, i, choose_belief(has_modes(later, i), belief, now))
