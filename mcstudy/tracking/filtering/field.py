"""The forces that a filter believes in: the plasma's, perhaps mistaken, scaled or cut short."""

import numpy as np

from mcstudy.kernels.motion.slots import Slots
from mcstudy.kernels.motion.yukawa import Field, linearised_forces, whole_field
from mcstudy.physics.kernel_arguments import by_slot, grid_for
from mcstudy.physics.lattice import Array
from mcstudy.tracking.filtering.run import TrackFilter

_SLACK = 1.02  # So that a shell that lies on the cut-off counts.


def believed_field(tuned: TrackFilter, trap_centre: Array, measured: Array, slots: Slots) -> Field:
    """Return the field for one layout of a batch.

    A short cut-off chooses its pairs once, by their mean measured positions: pairs that crossed it
    from frame to frame would kick the filter. The trap balances all pair forces, so the dropped
    ones return as their value at those positions.
    """
    settings, physics, law = tuned.settings, tuned.physics, tuned.law
    centre = np.add(trap_centre, (settings.centre_error_px, 0.0))
    whole = whole_field(law, by_slot(law.trap * centre, slots.row))
    if settings.neighbour_cutoff == "auto" or not (
        tuned.estimator.uses_forces and settings.force_scale
    ):
        return whole
    mean, grid = _mean_positions(measured, slots), grid_for(law.particles)
    reach = min(settings.neighbour_cutoff * physics.spacing * _SLACK, physics.cutoff)
    short = whole._replace(partners=_partners(mean, slots, reach))
    dropped = linearised_forces(whole, grid, mean) - linearised_forces(short, grid, mean)
    return short._replace(steady=whole.steady + np.nan_to_num(dropped[:2]))


def _mean_positions(measured: Array, slots: Slots) -> Array:
    tracks = measured[slots.row, :, slots.particle].transpose(2, 0, 1).copy()
    whole = np.isfinite(tracks).all(0)
    counts = whole.sum(-1)
    return np.where(whole, tracks, 0).sum(-1) / np.where(counts, counts, np.nan)


def _partners(position: Array, slots: Slots, reach: float) -> np.ndarray:
    """List for each slot, in rising order, those of its own member that lie within reach."""
    from scipy.spatial import KDTree

    (known,) = np.nonzero(slots.real & np.isfinite(position[0]))
    # A third axis keeps the members out of each other's reach.
    reach = min(reach, 1e6)
    points = np.c_[position.T, slots.row * 3e6][known]
    pairs = known[KDTree(points).query_pairs(reach, output_type="ndarray")]
    pushed, pushing = np.unique(np.r_[pairs, pairs[:, ::-1]], axis=0).T
    turn = np.arange(len(pushed)) - np.searchsorted(pushed, pushed)
    partners = np.full((turn.max(initial=0) + 1, len(slots.row)), -1)
    partners[turn, pushed] = pushing
    return partners
