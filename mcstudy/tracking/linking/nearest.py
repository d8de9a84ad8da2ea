"""Linking each track to the detection nearest to where its own steps lead."""

from collections.abc import Sequence

import numpy as np

from mcstudy.kernels.linking.along_flow import Links
from mcstudy.kernels.linking.nearest import LinkSettings, link_nearest, make_live_tracks, with_room
from mcstudy.tracking.linking.linkers import Linking
from mcstudy.tracking.linking.tables import SlotTable, gate_for


class NearestLinking:
    """The linker of a study's kernel, for one frame at a time."""

    def __init__(self, settings: Linking) -> None:
        self._settings, self.mean_gate = settings, 0.0
        self._memory, self._time = settings.memory_frames, 0
        self._tracks, self._slots = make_live_tracks(0, self._memory), SlotTable(self._memory)

    def link(self, time: int, points: np.ndarray, links: Links, ahead: Sequence = ()) -> None:
        """Link a frame that has detections."""
        self.mean_gate = self.mean_gate or gate_for(self._settings, points)
        self._tracks = with_room(self._tracks, len(points), self._memory)
        settings = LinkSettings(self.mean_gate, self._memory, 1)
        for _ in range(min(time - self._time, self._memory + 2) - 1):  # Frames without detections.
            link_nearest(self._tracks, np.empty((2, 0)), settings, links.number)
        link_nearest(self._tracks, np.array([points.real, points.imag]), settings, links.number)
        self._slots.fill(time, links)
        self._time = time
