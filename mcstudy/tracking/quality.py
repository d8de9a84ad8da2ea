"""The verdict on a result, from evidence that needs no truth."""

from typing import Any, NamedTuple

import numpy as np

from mcstudy.kernels.filtering.along_tracks import by_track, innovation_sums
from mcstudy.kernels.filtering.track_filter import AGE, VARIANCES, VX, VY, WHITENED, Rows
from mcstudy.tracking.filtering.estimators.adaptive import ADAPTIVE
from mcstudy.tracking.filtering.estimators.imm import IMM
from mcstudy.tracking.filtering.fitting import FilterFit
from mcstudy.tracking.filtering.mode_likelihood import LEAST_SIGMA_PX

_MOST_WRONG = 0.05
_CHANCE = 0.2  # The share of wrong links at which a frame is lost.
_MOST_UNLINKED = 0.6
_LEAST_P_WRONG, _MOST_ADDED = 1e-4, 0.8  # The latter is a share of the velocities' stated variance.
_NIS = (0.5, 2.0)
_MOST_CORRELATION = 0.35
_MOST_DIVERGING = 0.01
_SIGMAS = 4.0  # By how much a value must pass its limit, so that a short recording is not blamed.


class TrackVerdict(NamedTuple):
    values: dict[str, float | None]
    faults: dict[str, str]  # A warning for each kind of fault.

    @property
    def quality(self) -> dict[str, Any]:
        """As users get it in ``attrs["quality"]``."""
        return self.values | {"warnings": list(self.faults.values())}


NO_VERDICT = TrackVerdict(dict.fromkeys(("wrong_links", "nis", "innovation_correlation")), {})


def judge(fit: FilterFit, rows: Rows, p_wrong: np.ndarray, results: np.ndarray) -> TrackVerdict:
    """Judge the links of some rows by their ``p_wrong``, and the filter by its ``results``."""
    if not len(p_wrong):
        return NO_VERDICT
    order = by_track(rows.number)
    links, filtering = (
        _judge_links(rows.tick - rows.tick[0], p_wrong),
        _judge_filter(fit, order, results),
    )
    if not links.faults:
        links.faults.update(_costly_links(rows.number, order, p_wrong, results))
    values = {k: round(v, 4) for k, v in (links.values | filtering.values).items() if v is not None}
    return TrackVerdict(NO_VERDICT.values | values, links.faults | filtering.faults)


def _judge_links(tick: np.ndarray, p_wrong: np.ndarray) -> TrackVerdict:
    linked = ~np.isnan(p_wrong)
    counts, links = np.bincount(tick), np.bincount(tick, linked)
    wrong_by_frame = np.bincount(tick, np.where(linked, p_wrong, 0))
    wrong = float(wrong_by_frame.sum() / links.sum()) if links.any() else None
    later = counts[1:].sum()
    unlinked = 1 - links[1:].sum() / max(later, 1)
    lost = np.count_nonzero(
        wrong_by_frame > _CHANCE * links + _SIGMAS * np.sqrt(wrong_by_frame) / 2
    )
    if wrong is not None and wrong > _MOST_WRONG and wrong_by_frame.sum() > _SIGMAS:
        fault = f"About {wrong:.0%} of the links are probably chance."
    elif later and unlinked > _MOST_UNLINKED + later**-0.5:
        fault = f"{unlinked:.0%} of the detections continue no track, so links are probably chance."
    elif lost > 1:
        fault = f"In {lost:,} frames, many of the links are probably chance."
    else:
        return TrackVerdict({"wrong_links": wrong}, {})
    fix = (
        "Velocities may be wrong by more than vx_std and vy_std say. If the particles stream, give "
        "flow_x_px and flow_y_px; if many detections are false, raise the threshold."
    )
    return TrackVerdict({"wrong_links": wrong}, {"links": f"{fault} {fix}"})


def _costly_links(
    number: np.ndarray, order: np.ndarray, p_wrong: np.ndarray, results: np.ndarray
) -> dict[str, str]:
    """A wrong link puts a velocity off by about as much as it has changed it."""
    places = np.flatnonzero(p_wrong[order[1:]] > _LEAST_P_WRONG)
    before, after = order[places], order[places + 1]
    change = results[VX : VY + 1, after] - results[VX : VY + 1, before]
    added = np.nansum(change**2 * p_wrong[after] * (number[before] == number[after]))
    variances = results[VARIANCES + 2] + results[VARIANCES + 3]
    stated = np.sum(variances, where=(p_wrong >= 0) & (variances >= 0))
    if not added > _MOST_ADDED * stated > 0:
        return {}
    return {
        "links": "A few links are in doubt, and would put velocities so far off that their RMS "
        f"error may be {(1 + added / stated) ** 0.5:.2g} times what vx_std and vy_std say. Most "
        "are a track's first step: leave out each track's first three rows."
    }


def _judge_filter(fit: FilterFit, order: np.ndarray, results: np.ndarray) -> TrackVerdict:
    tuned, faults = fit.tuned, dict(fit.faults)
    whitened = results[WHITENED : WHITENED + 2]
    count, squares, products, runs, diverging = innovation_sums(order, results[AGE], whitened)
    if count < 2:
        return TrackVerdict({}, faults)
    nis = squares / count
    correlation = float(max(products[1:] / (products[0] + 1e-300), key=abs))
    chance = _SIGMAS / count**0.5
    exact = tuned.settings.sigma_r <= 10 * LEAST_SIGMA_PX and nis < 1  # There is no noise to model.
    if not np.isfinite(nis):
        return TrackVerdict(
            {}, faults | {"filter": "The filter diverged, so its results mean nothing."}
        )
    if exact:
        sign = ""
    elif not _NIS[0] / (1 + 1.5 * chance) < nis < _NIS[1] * (1 + 1.5 * chance):
        sign = f"its innovations are {nis**0.5:.2g} times as large as it expects"
    elif abs(correlation) > _MOST_CORRELATION + chance:
        sign = f"its innovations are correlated by {correlation:.2f} from frame to frame"
    elif diverging > _MOST_DIVERGING * runs + _SIGMAS:
        sign = f"it lags or strays along {diverging / runs:.0%} of the tracks' length"
    else:
        sign = ""
    if sign:
        fix = "Leave estimator, sigma_q, sigma_r, process_noise and motion out, if you gave them."
        if tuned.estimator.uses_forces:
            fix = f'Check the study\'s plasma, or do without it: estimator = "{ADAPTIVE.name}".'
        if tuned.estimator.uses_forces and tuned.estimator is not IMM:
            fix = f'If something pushes the particles, give estimator = "auto". {fix}'
        faults["filter"] = (
            f"The filter does not fit the motion: {sign}. Velocities and the stated errors may be "
            f"wrong. {fix}"
        )
    return TrackVerdict({"nis": nis, "innovation_correlation": correlation}, faults)
