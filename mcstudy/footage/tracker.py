"""Tracking one frame at a time, for live use."""

import operator
from collections import deque
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mcstudy.common.errors import InputError
from mcstudy.common.warnings import warn
from mcstudy.footage.locate import as_table, spot_columns
from mcstudy.footage.reading.recording import Greys
from mcstudy.footage.reading.selection import Selection
from mcstudy.footage.reading.units import Unit
from mcstudy.footage.settings import Settings, StudyLike
from mcstudy.footage.track import track_columns
from mcstudy.kernels.filtering.track_filter import AGE, RESULTS, VX, VY, Rows
from mcstudy.tracking.filtering.fitting import FilterFit, fit_filter
from mcstudy.tracking.filtering.rows import joined, subset
from mcstudy.tracking.filtering.spurious import find_spurious, vacate, with_spurious
from mcstudy.tracking.linking.tables import linked_rows, make_links
from mcstudy.tracking.locating.locator import Locator
from mcstudy.tracking.quality import NO_VERDICT, judge

_FIT_AFTER_FRAMES = (4, 8, 16, 32, 64)
_KEPT_FRAMES = 64
_JUDGED_FRAMES = 16


class _Frame(NamedTuple):
    rows: Rows
    p_wrong: np.ndarray


class Tracker:
    """One frame in, the current tracks out, in memory that does not grow with time.

    It takes the settings of `track`. Those of locating that are left out are chosen from the first
    frame with particles. The filter's are fitted after 4, 8, 16, 32 and 64 such frames, and again
    if it stops fitting. Those frames take longer. Every 16 frames are judged as `track` judges a
    recording, and each kind of fault is a warning when it appears. It takes any centroid, but
    refuses linkers and estimators that need the whole recording, as users' own do.
    """

    def __init__(
        self,
        *,
        study: StudyLike = None,
        region: Any = None,
        mask: Any = None,
        dark: Any = None,
        **settings: Any,
    ) -> None:
        self._settings = Settings(study, settings, live=True)
        if self._settings.filter.smooth:
            if "smooth" in settings:
                raise InputError("smooth = true needs later frames. Use mcstudy.track for that.")
            self._settings = self._settings.changed(smooth=False)
        Unit().scaled(self._settings)  # Refuses what suits only a table in other units.
        self._grey, self._selection = Greys(), Selection(region=region, mask=mask, dark=dark)
        self._stages: tuple[Locator, Any] | None = None
        self._tuned = self._settings.track_filter().pilot()
        self._fit: FilterFit | None = None
        self._state: Any = None  # The filter's.
        self._steady = np.full(2, np.nan)
        self._velocities = np.zeros((0, 2))  # The latest of each slot.
        self._recent: deque[_Frame] = deque(maxlen=_KEPT_FRAMES)
        self._results: deque[np.ndarray] = deque(maxlen=_JUDGED_FRAMES)
        self._verdict = NO_VERDICT
        self._number: int | None = None
        self._tick, self._seen_tick, self._seen_frames = -1, -1, 0
        self._first_tick, self._fitted_after = 0, 0  # Of the filter's clock, and of its last fit.

    @property
    def settings(self) -> dict[str, Any]:
        """What has been chosen so far."""
        located = (self._stages[0].chosen if self._stages else {}) | self._settings.own_values(
            "locate"
        )
        return located | dict(self._settings.link) | (self._fit.chosen if self._fit else {})

    def update(self, frame: Any, *, number: int | None = None) -> pd.DataFrame:
        """Take the next frame, and return a row for each particle in it, as `track` does.

        Args:
            frame: An array (row, column), or (row, column, colour).
            number: The frame's number, where frames may be dropped. By default, the next.
        """
        number, elapsed = self._checked(number)
        image, asked = self._grey(f"frame {number}", frame), self._settings
        if self._stages is None:
            corners = np.zeros(2), np.array(image.shape[::-1], float)
            locator = Locator([image], asked.locate, asked.context(), self._selection)
            self._stages = locator, asked.link.method.start(asked.link, *corners)
        locator, linking = self._stages
        with asked.active():
            spots = locator.locate(image)
        columns = spot_columns(np.full(len(spots), number), spots)
        # No track outlives a gap longer than the memory, so such a gap is cut short.
        self._tick = min(self._tick + elapsed, self._seen_tick + self._tuned.memory + 2)
        self._number = number

        points, links = columns["x"] + 1j * columns["y"], make_links(len(spots))
        if len(points):
            linking.link(self._tick, points, links)
            self._seen_tick, self._seen_frames = self._tick, self._seen_frames + 1
            rows = linked_rows(np.full(len(points), self._tick), points, links)
            results = self._filter(_Frame(rows, links.p_wrong))
        else:
            results = np.empty((RESULTS, 0))
        table = as_table(track_columns(columns, links.number, results), self.settings)
        table.attrs["quality"] = self._verdict.quality
        return table

    def _checked(self, number: int | None) -> tuple[int, int]:
        if self._number is None:
            return operator.index(number or 0), 1
        number = self._number + 1 if number is None else operator.index(number)
        if number <= self._number:
            raise InputError(f"Frame {number} comes after frame {self._number}. Numbers must rise.")
        return number, number - self._number

    def _filter(self, frame: _Frame) -> np.ndarray:
        frame.rows.steady[:] = self._steady
        self._recent.append(frame)
        seen, count = self._seen_frames, len(frame.p_wrong)
        stale = "filter" in self._verdict.faults and seen >= self._fitted_after + _KEPT_FRAMES
        rows = frame.rows
        if self._tuned.estimator.uses_forces:
            self._drop_spurious(frame)
        if seen in _FIT_AFTER_FRAMES or stale:
            rows = self._refit()
        elif seen == 2:  # The first frame's velocities may only now be known.
            rows, self._state = joined([each.rows for each in self._recent]), None
        rows = rows._replace(tick=rows.tick - self._first_tick)
        if len(rows.tick) > count:
            spurious = find_spurious(self._tuned, rows)
            results, self._state = self._tuned.resume(subset(rows, ~spurious), None)
            results = with_spurious(results, self._tuned, rows, spurious)
        else:
            results, self._state = self._tuned.resume(rows, self._state)
        sizes = [len(each.p_wrong) for each in self._recent] if len(rows.tick) > count else [count]
        self._results.extend(map(np.copy, np.split(results, np.cumsum(sizes)[:-1], axis=1)))
        results = results[:, -count:]
        older = results[AGE] > 1  # A later fit may take such a row for its track's first.
        frame.rows.start[older, :2] = results[VX : VY + 1, older].T
        if self._tuned.estimator.uses_forces:
            self._velocities[frame.rows.slot] = frame.rows.start[:, :2]
        if seen % _JUDGED_FRAMES == 0:
            self._judge()
        return results

    def _drop_spurious(self, frame: _Frame) -> None:
        """Take the last frame's newcomers out of the forces, unless this frame confirms them."""
        rows, linked = frame.rows, ~np.isnan(frame.p_wrong)
        if (lacking := rows.slot.max() + 1 - len(self._velocities)) > 0:
            self._velocities = np.pad(self._velocities, ((0, lacking), (0, 0)))
        rows.start[linked, :2] = self._velocities[rows.slot[linked]]  # For one that comes back.
        if self._seen_frames > 2:
            last = self._recent[-2]
            lone = np.isnan(last.p_wrong) & ~np.isin(last.rows.number, rows.number)
            vacate(self._state, last.rows.slot[lone])

    def _refit(self) -> Rows:
        """Fit the filter to the recent frames, and return their rows, to be filtered afresh."""
        rows, asked = joined([each.rows for each in self._recent]), self._settings.track_filter()
        self._first_tick, self._fitted_after = int(rows.tick[0]), self._seen_frames
        fit = fit_filter(asked, rows._replace(tick=rows.tick - rows.tick[0]), live=True)
        self._tuned, self._fit, self._state = fit.tuned, fit, None
        whole = fit.chosen.get("unseen_force") is False
        self._steady = fit.rows.steady[-1].copy() if whole else np.full(2, np.nan)
        if not whole and len(self._recent) < _KEPT_FRAMES:  # Too few to foretell steady forces.
            return rows._replace(steady=np.full_like(rows.steady, np.nan))
        return rows._replace(steady=fit.rows.steady)

    def _judge(self) -> None:
        assert self._fit is not None
        frames, before = list(self._recent)[-_JUDGED_FRAMES:], self._verdict.faults
        rows, p_wrong = (
            joined([f.rows for f in frames]),
            np.concatenate([f.p_wrong for f in frames]),
        )
        self._verdict = judge(self._fit, rows, p_wrong, np.concatenate(self._results, axis=1))
        if not self._settings.link.method.models_motion:  # It cannot tell.
            self._verdict.values["wrong_links"] = None
        for kind, warning in self._verdict.faults.items():
            if kind not in before:
                warn(warning, stacklevel=4)
