"""Which points of a study the fused kernels compute, and which go the way that footage does.

The kernels take sixteen members at once, and are the fast form of the built-in methods with given
settings. Anything else runs member by member, through the very code of `track`.
"""

from mcstudy.tracking.linking.linkers import NEAREST
from mcstudy.tracking.locating.centroids import CENTROIDS
from mcstudy.tracking.parameters import Filter, Link, Locate

LINKED_COLUMNS = ["frame", "track", "slot", "x", "y", "vx", "vy", "velocity_error"]
USUAL_LINK = Link()  # For a model that borrows the last stage, and measures in its own way.


def observes_as_on_footage(locate: Locate, link: Link) -> bool:
    is_fused = locate.method in CENTROIDS and locate.is_plain
    return not (is_fused and link.method is NEAREST and link.gate_px != "auto")


def filters_as_on_footage(link: Link, filter: Filter) -> bool:
    """The kernels start each track at rest, so they would drop a linker's first velocities."""
    return link.method.models_motion or filter.method.needs_fit(filter)


def linked_rows_held(particles: int, frames: int, link: Link) -> int:
    """Return the room for a member's detections, false ones included, where they are passed on."""
    return frames * (particles * 5 // 4 + 50) if link.method.models_motion else 1
