"""The ways to join detections into tracks, and their parameters. Points are x + iy."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from mcstudy.model.model import Section, parameter
from mcstudy.physics.parameters import Auto
from mcstudy.tracking.method import Context, Method, MethodSection

if TYPE_CHECKING:
    import numpy as np

    from mcstudy.kernels.linking.along_flow import Links


class Linking(MethodSection):
    """How detections become tracks."""

    kind = "linker"
    __added__ = ("linker", "flow_x_px", "flow_y_px")
    linker: str = parameter(
        "nearest",
        'The linker; "nearest" predicts each track from its own steps, and "flow" from the motion '
        "around it too",
    )
    gate_px: float | Auto = parameter(
        3.0,
        'Farthest that a detection may lie from a track\'s prediction; "auto" is half a spacing '
        'for "nearest", and follows the errors for "flow"',
        units="px",
        gt=0,
        le=1e5,
    )
    memory_frames: int = parameter(3, "Frames in a row that a track may miss", ge=0, le=100)


class Linker(Method):
    """Gives each detection the number of its track. One step of time is ``stride`` frames.

    Attributes:
        models_motion: It also gives each new track a velocity, and each link its chance of error.
        seconds: Its rough CPU time for one frame, where no kernel of a study stands in for it.
    """

    models_motion = False
    seconds = 2e-4

    def start(self, settings: Linking, low: np.ndarray, high: np.ndarray, stride: int = 1) -> Any:
        """Return what links frame after frame within two corners (x, y), as `FlowLinking` does."""
        raise NotImplementedError

    def link_table(
        self,
        times: np.ndarray,
        points: np.ndarray,
        settings: Linking,
        context: Context,
        stride: int,
    ) -> tuple[Links, float]:
        """Link detections that are sorted by time. Also return the mean gate, or 0."""
        from mcstudy.tracking.linking.tables import link_in_turn

        return link_in_turn(times, points, lambda a, b: self.start(settings, a, b, stride))


class NearestLinker(Linker):
    name = "nearest"

    def start(self, settings: Linking, low: np.ndarray, high: np.ndarray, stride: int = 1) -> Any:
        from mcstudy.tracking.linking.nearest import NearestLinking

        return NearestLinking(settings)


class FlowHint(Section):
    flow_x_px: float | Auto = parameter(
        "auto", 'A hint to "flow" at the step in one frame, across', units="px", ge=-1e5, le=1e5
    )
    flow_y_px: float | Auto = parameter("auto", "The same, down", units="px", ge=-1e5, le=1e5)


class FlowLinker(Linker):
    name = "flow"
    sections = (FlowHint,)
    models_motion = True

    def start(self, settings: Linking, low: np.ndarray, high: np.ndarray, stride: int = 1) -> Any:
        from mcstudy.tracking.linking.flow import FlowLinking

        return FlowLinking(settings, low, high, stride)


LINKERS = NEAREST, FLOW = NearestLinker(), FlowLinker()
