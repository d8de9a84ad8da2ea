"""Tracking one frame at a time, for live use."""

import operator
from typing import Any

import numpy as np
import pandas as pd

from mcstudy.common.errors import InputError
from mcstudy.footage.filtering import joined, raw_results, resume_filter
from mcstudy.footage.fitting import first_tuning, fit_filter
from mcstudy.footage.linking import Linking, make_links
from mcstudy.footage.locate import as_table, spot_columns
from mcstudy.footage.locating.locator import Locator
from mcstudy.footage.reading.recording import Greys
from mcstudy.footage.settings import Settings, StudyLike
from mcstudy.footage.track import linked_rows, track_columns
from mcstudy.kernels.filtering.track_filter import Rows, Seats

_FIT_AFTER_FRAMES = (4, 8, 16, 32, 64)


class Tracker:
    """One frame in, the current tracks out, in memory that does not grow with time.

    It takes the settings of `track`. Those of locating that are left out are chosen from the first
    frame with particles. The filter's are fitted after 4, 8, 16, 32 and 64 such frames, which
    therefore take longer.
    """

    def __init__(self, *, study: StudyLike = None, **settings: Any) -> None:
        self._settings = Settings(study, settings)
        if self._settings.filter.smooth:
            if "smooth" in settings:
                raise InputError("smooth = true needs later frames. Use mcstudy.track for that.")
            self._settings = Settings(study, settings | {"smooth": False})
        self._grey = Greys()
        self._stages: tuple[Locator, Linking] | None = None
        self._tuning = first_tuning(self._settings)
        self._seats: Seats | None = None
        self._chosen: dict[str, Any] = {}
        self._steady = np.full(2, np.nan)
        self._recent: list[Rows] = []
        self._number: int | None = None
        self._tick, self._seen_tick, self._seen_frames = -1, -1, 0

    @property
    def settings(self) -> dict[str, Any]:
        """What has been chosen so far."""
        located = self._stages[0].chosen if self._stages else {}
        return located | self._settings.link.model_dump() | self._chosen

    def update(self, frame: Any, *, number: int | None = None) -> pd.DataFrame:
        """Take the next frame, and return a row for each particle in it, as `track` does.

        Args:
            frame: An array (row, column), or (row, column, colour).
            number: The frame's number, where frames may be dropped. By default, the next.
        """
        number, elapsed = self._checked(number)
        image = self._grey(f"frame {number}", frame)
        if self._stages is None:
            corners = np.zeros(2), np.array(image.shape[::-1], float)
            locator = Locator([image], self._settings.locate, lambda notice: None)
            self._stages = locator, Linking(self._settings.link, *corners)
        locator, linking = self._stages
        spots = locator.locate(image)
        columns = spot_columns(np.full(len(spots), number), spots)
        # No track outlives a gap longer than the memory, so such a gap is cut short.
        self._tick = min(self._tick + elapsed, self._seen_tick + self._tuning.memory + 2)
        self._number = number

        points, links = columns["x"] + 1j * columns["y"], make_links(len(spots))
        if len(points):
            linking.link(self._tick, points, links)
            self._seen_tick, self._seen_frames = self._tick, self._seen_frames + 1
        results = self._filter(linked_rows(np.full(len(points), self._tick), points, links))
        return as_table(track_columns(columns, links.number, results), self.settings)

    def _checked(self, number: int | None) -> tuple[int, int]:
        if self._number is None:
            return operator.index(number or 0), 1
        number = self._number + 1 if number is None else operator.index(number)
        if number <= self._number:
            raise InputError(f"Frame {number} comes after frame {self._number}. Numbers must rise.")
        return number, number - self._number

    def _filter(self, rows: Rows) -> np.ndarray:
        count, is_raw = len(rows.tick), self._tuning.estimator == "ptv"
        rows.steady[:] = self._steady
        if count:
            fitting = self._seen_frames <= _FIT_AFTER_FRAMES[-1]
            kept = _FIT_AFTER_FRAMES[-1] if fitting else 1 + is_raw * (self._tuning.memory + 1)
            self._recent = [*self._recent, rows][-kept:]
            if self._seen_frames in _FIT_AFTER_FRAMES:
                rows = self._fit()
        if is_raw:
            rows = joined(self._recent[-2 - self._tuning.memory :]) if count else rows
            results = raw_results(rows, self._tuning.sigma_r)
        else:
            results, self._seats = resume_filter(self._tuning, rows, self._seats)
        return results[:, results.shape[1] - count :]

    def _fit(self) -> Rows:
        """Fit the filter to all frames so far, and return their rows, to be filtered afresh."""
        rows = joined(self._recent)
        fit = fit_filter(self._settings, rows)
        self._tuning, self._chosen, self._seats = fit.tuning, fit.chosen, None
        if fit.chosen.get("unseen_force") is False:
            self._steady = fit.rows.steady[0].copy()
        return rows._replace(steady=fit.rows.steady)
