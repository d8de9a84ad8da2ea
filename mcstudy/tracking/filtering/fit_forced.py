"""Fitting a filter that knows the plasma, and choosing the IMM where particles are pushed."""

import numpy as np
from scipy.optimize import minimize

from mcstudy.kernels.filtering.track_filter import AGE, NIS, Rows
from mcstudy.tracking.filtering.criterion import penalty
from mcstudy.tracking.filtering.estimators.adaptive import AUTO
from mcstudy.tracking.filtering.estimators.imm import IMM
from mcstudy.tracking.filtering.excerpts import Excerpt, evenly, segments_of, some_frames
from mcstudy.tracking.filtering.mode_likelihood import LEAST_SIGMA_PX
from mcstudy.tracking.filtering.noises import likeliest_noises, misfit
from mcstudy.tracking.filtering.plasma_check import plasma_faults
from mcstudy.tracking.filtering.rows import subset
from mcstudy.tracking.filtering.run import TrackFilter
from mcstudy.tracking.filtering.steady import SteadyFit, fit_steady
from mcstudy.tracking.method import rounded

_FIRST_STEPS = np.log([0.3, 0.9, 3.0, 0.2])
_ON_CHANCES = 1e-6, 0.2
_MOST_TRIALS = 70
_ROUGHNESS = 720**0.5  # A parabola through n points has a curvature good to this σ / n^2.5.


def fit_forced(
    asked: TrackFilter, rows: Rows, *, live: bool
) -> tuple[TrackFilter, SteadyFit, dict[str, str]]:
    """Return the filter, its steady forces, and the fault that others would do better, if so.

    A ``live`` filter must be ready for later pushes.
    """
    tuned, segments, wants_modes = asked.pilot(), segments_of(rows), asked.estimator is IMM
    forces, pilot = fit_steady(tuned, rows), None

    def excerpts(settled: SteadyFit) -> tuple[Excerpt, Rows]:
        held = rows._replace(steady=settled.steady)
        if pilot is not None:
            return some_frames(held, segments, pilot, tuned.memory)
        return evenly(first := subset(held, segments[0])), first

    some, usual = excerpts(forces)
    single = _fit_single(tuned, asked, some)[1]
    if len(segments) > 1:
        pilot = single.run(rows._replace(steady=forces.steady))
        some, usual = excerpts(forces)
        single = _fit_single(tuned, asked, some)[1]
    best = single
    if wants_modes or (asked.estimator is AUTO and (live or _has_long_tails(single, some))):
        modes = asked.changed(estimator=IMM.name).pilot()
        # The paper's step has no drag, which a pushed crystal's steady forces would make up for.
        own = forces if wants_modes else fit_steady(modes, rows)
        some, its_usual = excerpts(own)
        without, twin = _fit_single(modes, asked, some)
        quiet = twin.changed(push_sigma=modes.settings.push_sigma)
        cost, fitted = _fit_pushes(quiet, asked, some)
        if (without - cost) * some.size > penalty(len(IMM.fitted), 2 * some.size):
            best, single = fitted, twin
        elif live or wants_modes:  # Nothing tells how strong a push would be.
            best, single = quiet, twin
        if best.estimator is IMM:
            forces, usual = own, its_usual
    whole = not forces.chosen["unseen_force"]
    # In a part of a crystal, particles beyond the image push those at its edge.
    judged = single if whole else best
    faults = plasma_faults(judged, usual, whole=whole)
    if faults and judged.damping is None:  # The paper's step has errors of its own, and no drag.
        faults = plasma_faults(judged.changed(prediction="verlet"), usual, whole=whole)
    if live and not whole and asked.settings.sigma_q == "auto":
        # Steady forces from few frames are rough, and later frames feel that as process noise.
        least = rounded(_ROUGHNESS * best.settings.sigma_r / len(np.unique(rows.tick)) ** 2)
        best = best.changed(sigma_q=max(best.settings.sigma_q, least))
    return best, forces, faults


def _fit_single(tuned: TrackFilter, asked: TrackFilter, some: Excerpt) -> tuple[float, TrackFilter]:
    """Fit the noises of a filter that is never pushed."""
    open_q, open_r = asked.settings.sigma_q == "auto", asked.settings.sigma_r == "auto"
    trials = [tuned.changed(push_sigma=0.0)]
    is_open = open_q and asked.settings.process_noise == "auto"
    if is_open and tuned.settings.process_noise == "position":
        trials.append(trials[0].changed(process_noise="acceleration"))
    return min((likeliest_noises(t, some, open_q, open_r) for t in trials), key=lambda fit: fit[0])


def _has_long_tails(tuned: TrackFilter, some: Excerpt) -> bool:
    """Tell whether the innovations have longer tails than a Gaussian's, whose ratio here is 2.

    Without them a fit of the pushes would be in vain.
    """
    results = tuned.run(some.rows)
    nis = results[NIS, results[AGE] > 2]
    return bool(len(nis) and np.mean(nis**2) > (2 + 8 / len(nis) ** 0.5) * np.mean(nis) ** 2)


def _fit_pushes(quiet: TrackFilter, asked: TrackFilter, some: Excerpt) -> tuple[float, TrackFilter]:
    """Return the least misfit of the IMM, and its filter. ``quiet`` has the best single noises."""
    free = np.array([getattr(asked.settings, name) == "auto" for name in IMM.fitted])
    names, sigma_q, size = (
        np.compress(free, IMM.fitted),
        quiet.settings.sigma_q,
        quiet.settings.sigma_r,
    )
    guess = [sigma_q / 2, size, max(size, 4 * sigma_q), 1e-3]
    # A push far below the noise could not be told from none, and would be no use for a later one.
    lowest = [1e-4 * size, max(size / 2, LEAST_SIGMA_PX), size / 3, _ON_CHANCES[0]]
    highest = [np.inf, np.inf, np.inf, _ON_CHANCES[1]]

    def tuned(logs: np.ndarray) -> TrackFilter:
        return quiet.changed(**dict(zip(names.tolist(), map(rounded, np.exp(logs)), strict=True)))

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
