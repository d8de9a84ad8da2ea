"""Fitting a filter that knows the plasma, and choosing the IMM where particles are pushed."""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from mcstudy.footage.settings import Filter, Settings, rounded
from mcstudy.kernels.filtering.track_filter import AGE, NIS, Rows
from mcstudy.physics.kernel_arguments import force_law
from mcstudy.physics.parameters import Camera
from mcstudy.physics.units import Physics, to_pixels
from mcstudy.tracking import parameters as dust
from mcstudy.tracking.filtering.excerpts import Excerpt, evenly, some_frames, stretches_of
from mcstudy.tracking.filtering.likeliest_mode import LEAST_SIGMA_PX
from mcstudy.tracking.filtering.noises import likeliest_noises, misfit
from mcstudy.tracking.filtering.plasma_check import plasma_faults
from mcstudy.tracking.filtering.run import Pushes, Tuning, run_filter, subset
from mcstudy.tracking.filtering.steady import Settled, fit_steady
from mcstudy.tracking.parameters import steps_by_verlet

_EVIDENCE = 25.0  # The log-likelihood that the pushed mode must gain.
_FITTED = "sigma_q", "sigma_r", "push_sigma", "push_on_chance"
_FIRST_STEPS = np.log([0.3, 0.9, 3.0, 0.2])
_ON_CHANCES = 1e-6, 0.2
_MOST_TRIALS = 70
_ROUGHNESS = 720**0.5  # A parabola through n points has a curvature good to this σ / n^2.5.


def with_forces(tuning: Tuning, settings: Settings, stride: int) -> Tuning:
    """Give a filter its forces, drag and pushed mode. A tick is ``stride`` frames."""
    asked, physics = settings.filter, _physics(settings, stride)
    law = force_law(physics)
    law = law._replace(
        strength=asked.force_scale * law.strength, trap=asked.force_scale * max(law.trap, 0.0)
    )
    given = {name: getattr(asked, name) for name in ("prediction", *Pushes._fields)}
    given = {name: value for name, value in given.items() if value != "auto"}
    own = dust.Filter().model_copy(update=given | {"estimator": tuning.estimator})
    pushes = Pushes(*(getattr(own, name) for name in Pushes._fields))
    return replace(
        tuning,
        law=law,
        damping=asked.force_scale * physics.damping if steps_by_verlet(own) else None,
        pushes=pushes if tuning.estimator == "imm" else None,
    )


def fit_forced(
    tuning: Tuning, settings: Settings, rows: Rows, stride: int, *, live: bool
) -> tuple[Tuning, Settled, dict[str, str]]:
    """Return the filter, its steady forces, and the fault that others would do better, if so.

    A ``live`` filter must be ready for later pushes.
    """
    asked, stretches = settings.filter, stretches_of(rows)
    forces, pilot = fit_steady(tuning, rows, settings), None

    def excerpts(settled: Settled) -> tuple[Excerpt, Rows]:
        held = rows._replace(steady=settled.steady)
        if pilot is not None:
            return some_frames(held, stretches, pilot, tuning.memory)
        return evenly(first := subset(held, stretches[0])), first

    some, usual = excerpts(forces)
    single = _fit_single(tuning, settings, some)[1]
    if len(stretches) > 1:
        pilot = run_filter(single, rows._replace(steady=forces.steady))
        some, usual = excerpts(forces)
        single = _fit_single(tuning, settings, some)[1]
    best = single
    if tuning.pushes is not None or (asked.estimator == "auto" and (live or _surges(single, some))):
        modes = with_forces(replace(tuning, estimator="imm"), settings, stride)
        assert modes.pushes is not None
        # The paper's step has no drag, which a pushed crystal's steady forces would make up for.
        own = forces if tuning.pushes is not None else fit_steady(modes, rows, settings)
        some, its_usual = excerpts(own)
        without, twin = _fit_single(modes, settings, some)
        cost, fitted = _fit_pushes(twin, modes.pushes, asked, some)
        if (without - cost) * some.size > _EVIDENCE:
            best, single = fitted, twin
        elif live or tuning.pushes is not None:  # Nothing tells how strong a push would be.
            best, single = replace(twin, pushes=modes.pushes), twin
        if best.pushes is not None:
            forces, usual = own, its_usual
    whole = not forces.chosen["unseen_force"]
    # In a part of a crystal, particles beyond the image push those at its edge.
    faults = _faults(single if whole else best, settings, usual, stride, whole=whole)
    if live and not whole and asked.sigma_q == "auto":
        # Steady forces from few frames are rough, and later frames feel that as process noise.
        least = rounded(_ROUGHNESS * best.sigma_r / len(np.unique(rows.tick)) ** 2)
        best = replace(best, sigma_q=max(best.sigma_q, least))
    return best, forces, faults


def _faults(
    tuning: Tuning, settings: Settings, rows: Rows, stride: int, *, whole: bool
) -> dict[str, str]:
    """The paper's step has errors of its own, and no drag, so Verlet's must confirm a fault."""
    faults = plasma_faults(tuning, rows, whole=whole)
    if not faults or tuning.damping is not None:
        return faults
    damping = settings.filter.force_scale * _physics(settings, stride).damping
    return plasma_faults(replace(tuning, damping=damping), rows, whole=whole)


def _physics(settings: Settings, stride: int) -> Physics:
    assert settings.plasma is not None
    rate, size = settings.scale.frame_rate_hz / stride, settings.scale.pixel_size_m
    return to_pixels(settings.plasma, Camera(frame_rate_hz=rate, pixel_size_m=size))


def _fit_single(tuning: Tuning, settings: Settings, some: Excerpt) -> tuple[float, Tuning]:
    """Fit the noises of a filter that is never pushed."""
    assert settings.plasma is not None
    asked = settings.filter
    open_q, open_r = asked.sigma_q == "auto", asked.sigma_r == "auto"
    trials = [replace(tuning, pushes=tuning.pushes and tuning.pushes._replace(push_sigma=0.0))]
    if open_q and asked.process_noise == "auto" and settings.plasma.dynamics == "brownian":
        trials.append(replace(trials[0], process_noise="acceleration"))
    return min((likeliest_noises(t, some, open_q, open_r) for t in trials), key=lambda fit: fit[0])


def _surges(tuning: Tuning, some: Excerpt) -> bool:
    """Tell whether the innovations have longer tails than a Gaussian's, whose ratio here is 2."""
    results = run_filter(tuning, some.rows)
    nis = results[NIS, results[AGE] > 2]
    return bool(len(nis) and np.mean(nis**2) > (2 + 8 / len(nis) ** 0.5) * np.mean(nis) ** 2)


def _fit_pushes(
    single: Tuning, pushes: Pushes, asked: Filter, some: Excerpt
) -> tuple[float, Tuning]:
    """Return the least misfit of the IMM, and its filter. ``single`` is the best without pushes."""
    free = np.array([getattr(asked, name) == "auto" for name in _FITTED])
    size = single.sigma_r
    guess = [single.sigma_q / 2, size, max(size, 4 * single.sigma_q), 1e-3]
    fixed = [single.sigma_q, size, pushes.push_sigma, pushes.push_on_chance]
    # A push far below the noise could not be told from none, and would be no use for a later one.
    lowest = [1e-4 * size, max(size / 2, LEAST_SIGMA_PX), size / 3, _ON_CHANCES[0]]
    highest = [np.inf, np.inf, np.inf, _ON_CHANCES[1]]

    def tuned(logs: np.ndarray) -> Tuning:
        values = np.array(fixed)
        values[free] = list(map(rounded, np.exp(logs)))
        sigma_q, sigma_r, push, on = values.tolist()
        own = pushes._replace(push_sigma=push, push_on_chance=on)
        return replace(single, sigma_q=sigma_q, sigma_r=sigma_r, pushes=own)

    best = np.log(np.clip(guess, lowest, highest))[free]
    if free.any():
        simplex = best + np.vstack([np.zeros(4), np.diag(_FIRST_STEPS)])[np.r_[True, free]][:, free]
        best = minimize(
            lambda logs: min(misfit(tuned(logs), some), 1e30),
            best,
            method="Nelder-Mead",
            bounds=np.log([lowest, highest]).T[free],
            options={
                "initial_simplex": simplex,
                "maxfev": _MOST_TRIALS,
                "xatol": 0.5,
                "fatol": 1e-3,
            },
        ).x
    return misfit(tuned(best), some), tuned(best)
