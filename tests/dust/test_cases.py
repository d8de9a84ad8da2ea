"""Dust's diagnostics and figures, where cases set the parameters that they need."""

import pytest
import xarray as xr

import mcstudy
from mcstudy import InputError, Study
from mcstudy.dust.frames import Film
from tests.report.reading import report

PUSH = {"drive_kind": "pulse", "drive_start_s": 0.05, "drive_x_m": 0.0, "drive_m_s2": 0.01}
SWEEP = {
    "setup": {"sharp": {"psf_sigma_px": 0.75, "burn_in_frames": 25}, "pushed": PUSH},
    "draw": {"sample": "latin", "num": 2, "inputs": {"targets": [1, "all"]}},
}


def study():
    return Study(members=4, parameters={"frames": 30, "burn_in_frames": 5}, sweep=SWEEP)


def test_what_needs_one_value_of_a_parameter_asks_for_it():
    with pytest.raises(InputError, match="sweeps psf_sigma_px"):
        mcstudy.cramer_rao_bound(study())
    with pytest.raises(InputError, match=r"sweeps setup\. Choose"):
        Film(study(), 0)
    assert Film(study().replace(parameters={"setup": "sharp"}), 0).shape == (30, 64, 64)


@pytest.mark.slow
def test_a_case_has_the_diagnostics_of_its_own_study_and_all_figures_are_drawn(run, tmp_path):
    results, point = run(study(), tmp_path / "s"), {"setup": "sharp", "draw": 1}
    alone = run(study().replace(parameters=point))
    for diagnostic in (mcstudy.consistency, mcstudy.rms_by_frame, mcstudy.subpixel_maps):
        for found in (diagnostic(results).sel(point), diagnostic(results.sel(point))):
            xr.testing.assert_equal(found.reset_coords(drop=True), diagnostic(alone))
    page = report(tmp_path / "s", tmp_path)
    assert {"A sample trajectory", "Kinetic energy", "Sample frames"} <= {*page.images}
    assert "Not drawn" not in page.text
