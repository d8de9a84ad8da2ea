"""The verdict on a result, from evidence that needs no truth."""

from typing import Any, NamedTuple

import numpy as np

from mcstudy.kernels.filtering.along_tracks import by_track, surprise_sums
from mcstudy.kernels.filtering.track_filter import AGE, SURPRISES, VARIANCES, VX, VY, Rows
from mcstudy.tracking.filtering.fitting import Fit
from mcstudy.tracking.filtering.likeliest_mode import LEAST_SIGMA_PX

_MOST_WRONG = 0.05
_CHANCE = 0.2  # The share of wrong links at which a frame is lost.
_MOST_UNLINKED = 0.6
_LEAST_DOUBT, _MOST_ADDED = 1e-4, 0.8  # The latter is a share of the velocities' stated variance.
_NIS = (0.5, 2.0)
_MOST_CORRELATION = 0.35
_MOST_ASTRAY = 0.01
_SIGMAS = 4.0  # By how much a figure must pass its limit, so that a short recording is not blamed.


class Verdict(NamedTuple):
    figures: dict[str, float | None]
    faults: dict[str, str]  # A warning for each kind of fault.

    @property
    def quality(self) -> dict[str, Any]:
        """As users get it in ``attrs["quality"]``."""
        return self.figures | {"warnings": list(self.faults.values())}


NO_VERDICT = Verdict(dict.fromkeys(("wrong_links", "nis", "innovation_correlation")), {})


def judge(fit: Fit, rows: Rows, doubt: np.ndarray, results: np.ndarray) -> Verdict:
    """Judge the links of some rows by their ``doubt``, and the filter by its ``results``."""
    if not len(doubt):
        return NO_VERDICT
    order = by_track(rows.number)
    links, filtering = (
        _judge_links(rows.tick - rows.tick[0], doubt),
        _judge_filter(fit, order, results),
    )
    if not links.faults:
        links.faults.update(_costly_links(rows.number, order, doubt, results))
    figures = {
        k: round(v, 4) for k, v in (links.figures | filtering.figures).items() if v is not None
    }
    return Verdict(NO_VERDICT.figures | figures, links.faults | filtering.faults)


def _judge_links(tick: np.ndarray, doubt: np.ndarray) -> Verdict:
    linked = ~np.isnan(doubt)
    counts, links = np.bincount(tick), np.bincount(tick, linked)
    doubts = np.bincount(tick, np.where(linked, doubt, 0))
    wrong = float(doubts.sum() / links.sum()) if links.any() else None
    later = counts[1:].sum()
    unlinked = 1 - links[1:].sum() / max(later, 1)
    lost = np.count_nonzero(doubts > _CHANCE * links + _SIGMAS * np.sqrt(doubts) / 2)
    if wrong is not None and wrong > _MOST_WRONG and doubts.sum() > _SIGMAS:
        fault = f"About {wrong:.0%} of the links are probably chance."
    elif later and unlinked > _MOST_UNLINKED + later**-0.5:
        fault = f"{unlinked:.0%} of the detections continue no track, so links are probably chance."
    elif lost > 1:
        fault = f"In {lost:,} frames, many of the links are probably chance."
    else:
        return Verdict({"wrong_links": wrong}, {})
    mend = (
        "Velocities may be wrong by more than vx_std and vy_std say. If the particles stream, give "
        "flow_x_px and flow_y_px; if many detections are false, raise the threshold."
    )
    return Verdict({"wrong_links": wrong}, {"links": f"{fault} {mend}"})


def _costly_links(
    number: np.ndarray, order: np.ndarray, doubt: np.ndarray, results: np.ndarray
) -> dict[str, str]:
    """A wrong link puts a velocity off by about as much as it has changed it."""
    places = np.flatnonzero(doubt[order[1:]] > _LEAST_DOUBT)
    before, after = order[places], order[places + 1]
    change = results[VX : VY + 1, after] - results[VX : VY + 1, before]
    added = np.nansum(change**2 * doubt[after] * (number[before] == number[after]))
    variances = results[VARIANCES + 2] + results[VARIANCES + 3]
    stated = np.sum(variances, where=(doubt >= 0) & (variances >= 0))
    if not added > _MOST_ADDED * stated > 0:
        return {}
    return {
        "links": "A few links are in doubt, and would put velocities so far off that their RMS "
        f"error may be {(1 + added / stated) ** 0.5:.2g} times what vx_std and vy_std say. Most "
        "are a track's first step: leave out each track's first three rows."
    }


def _judge_filter(fit: Fit, order: np.ndarray, results: np.ndarray) -> Verdict:
    tuning, faults = fit.tuning, dict(fit.faults)
    if tuning.estimator == "ptv":
        return Verdict({}, faults)
    surprises = results[SURPRISES : SURPRISES + 2]
    count, squares, products, runs, astray = surprise_sums(order, results[AGE], surprises)
    if count < 2:
        return Verdict({}, faults)
    nis = squares / count
    correlation = float(max(products[1:] / (products[0] + 1e-300), key=abs))
    chance = _SIGMAS / count**0.5
    exact = tuning.sigma_r <= 10 * LEAST_SIGMA_PX and nis < 1  # There is no noise to model.
    if not np.isfinite(nis):
        return Verdict({}, faults | {"filter": "The filter diverged, so its results mean nothing."})
    if exact:
        sign = ""
    elif not _NIS[0] / (1 + 1.5 * chance) < nis < _NIS[1] * (1 + 1.5 * chance):
        sign = f"its innovations are {nis**0.5:.2g} times as large as it expects"
    elif abs(correlation) > _MOST_CORRELATION + chance:
        sign = f"its innovations are correlated by {correlation:.2f} from frame to frame"
    elif astray > _MOST_ASTRAY * runs + _SIGMAS:
        sign = f"it lags or strays along {astray / runs:.0%} of the tracks' length"
    else:
        sign = ""
    if sign:
        mend = "Leave estimator, sigma_q, sigma_r, process_noise and motion out, if you gave them."
        if tuning.law is not None:
            mend = 'Check the study\'s plasma, or do without it: estimator = "adaptive".'
        if tuning.law is not None and tuning.pushes is None:
            mend = f'If something pushes the particles, give estimator = "auto". {mend}'
        faults["filter"] = (
            f"The filter does not fit the motion: {sign}. Velocities and the stated errors may be "
            f"wrong. {mend}"
        )
    return Verdict({"nis": nis, "innovation_correlation": correlation}, faults)
