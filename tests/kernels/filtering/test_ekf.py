import numpy as np
import pytest

from mcstudy.kernels.filtering.ekf import make_noise
from mcstudy.kernels.filtering.joint import make_joint, run_joint, smooth_joint
from mcstudy.kernels.filtering.joint_motion import make_cell
from mcstudy.kernels.filtering.scored_runs import (
    make_bank,
    make_history,
    run_filters,
    smooth_history,
)
from mcstudy.kernels.motion.slots import cell_slots
from mcstudy.kernels.motion.yukawa import whole_field
from mcstudy.physics.kernel_arguments import by_slot, force_law, frozen
from mcstudy.physics.parameters import Camera, Plasma
from mcstudy.physics.units import to_pixels
from tests.dust.twins import outputs

ROWS = [[4, 5, 7, 8], [5, 6, 9, 10], [7, 9, 11, 12], [8, 10, 12, 13]]


def assert_positive_definite(covariances):
    assert (covariances == covariances.swapaxes(-1, -2)).all()
    np.linalg.cholesky(covariances)
    assert np.isfinite(covariances).all()


@pytest.mark.parametrize("sigma_r", [1e-6, 1e-3, 1.0, 1e3])
@pytest.mark.parametrize("sigma_q", [0.0, 0.1])
@pytest.mark.parametrize("joint", [False, True])
def test_covariances_stay_symmetric_and_positive_definite(joint, sigma_q, sigma_r):
    found, law = outputs(2), force_law(to_pixels(Plasma(), Camera()))
    measured, slots = found["measured"], cell_slots(np.arange(2), 0, 7)
    measured[1, 1:3] = measured[1, 100:120, 3] = np.nan
    field = whole_field(law, by_slot(law.trap * found["trap_centre"], slots.row))
    noise, history = make_noise(sigma_q, sigma_r, on_position=True), make_history(401, 112)
    if joint:
        state = make_joint(7, 401)
        for lane, positions in enumerate(frozen(measured)):
            cell, states = make_cell(field, lane), history.states
            run_joint(cell, positions, noise, state, states, history.nis, lane, None)
            assert_positive_definite(state.covariances[..., :28])
            smooth_joint(cell, noise, state, states, lane, None)
            assert_positive_definite(state.covariances[..., :28])
    else:
        bank = make_bank([noise], 112, slots, tracked=False)
        run_filters(field, None, slots, frozen(measured), bank, None, history, None, None)
        assert_positive_definite(np.moveaxis(history.states[:, ROWS], -1, 0))
        smooth_history(history, noise, None)
        assert_positive_definite(np.moveaxis(history.states[:, ROWS], -1, 0))
