"""Tables as other trackers write them: their names, their units, and parts of them."""

import numpy as np
import pandas as pd
import pytest

from mcstudy import InputError
from mcstudy.footage.detections import is_table, read_detections
from mcstudy.footage.reading.selection import Selection
from mcstudy.footage.reading.units import Unit
from mcstudy.footage.settings import Settings
from tests.footage.scenes import detections, drift, lattice

pytestmark = pytest.mark.filterwarnings("error")

ROWS = [(1, 10.5, 20.25), (1, 30.5, 40.0), (2, 11.5, 21.25), (4, 12.5, 22.0)]
CRYSTAL = detections(drift(lattice((100, 100), 20), 5))


def read(source, **options):
    return read_detections(source, lambda notice: None, Selection(**options))


def rows_of(found):
    return list(zip(*(found.columns[name].tolist() for name in ("frame", "x", "y")), strict=True))


def save(path, header, row="{f},{x},{y}", separator=","):
    lines = [header, *(row.format(f=f, x=x, y=y, k=k) for k, (f, x, y) in enumerate(ROWS))]
    path.write_text("\n".join(lines).replace(",", separator) + "\n", encoding="utf-8")
    return path


@pytest.mark.parametrize("separator", [",", ";", "\t"])
@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("y,x,mass,size,ep,frame,particle", "{y},{x},9,2,0.1,{f},{k}"),
        (
            "LABEL,TRACK_ID,POSITION_X,POSITION_Y,POSITION_Z,POSITION_T,FRAME\n"
            "Label,Track ID,X,Y,Z,T,Frame\nLabel,Track ID,X,Y,Z,T,Frame\n"
            ",,(pixel),(pixel),(pixel),(sec),",
            "ID{k},None,{x},{y},0,0.{f},{f}",
        ),
        (",id,frame,position_x,position_y", "{k},7,{f},{x},{y}"),
        (" ,Area,X,Y,XM,YM,Slice", "{k},9,{x},{y},0,0,{f}"),
        (" ,Area,XM,YM,Slice,Frame", "{k},9,{x},{y},1,{f}"),
        (" ,Trajectory,Frame,x,y,z,m0", "{k},1,{f},{x},{y},0,6.5"),
        ("Track n°,Slice n°,X,Y", "1,{f},{x},{y}"),
        ('"id","frame","x [nm]","y [nm]"', "{k},{f},{x},{y}"),
        ("Position\n=====\nPosition X,Position Y,Unit,Time", "{x},{y},um,{f}"),
        ("ImageNumber,Location_Center_X,Location_Center_Y", "{f},{x},{y}"),
        ("frame,centroid-0,centroid-1", "{f},{y},{x}"),
        ("frame,centroid-0,centroid-1,centroid-2", "{f},0,{y},{x}"),
        ("Slice,Y,X, ", "{f},{y},{x},{k}"),
        ("ID,t,x,y", "{k},{f},{x},{y}"),
        ("Frame No.,x_um,y_um,xpos (px),ypos (px)", "{f},0,0,{x},{y}"),
        ("Run 7 of x y against time\nframe,x,y", "{f},{x},{y}"),
    ],
)
def test_the_usual_names_are_known(tmp_path, header, row, separator):
    assert rows_of(read(save(tmp_path / "spots.csv", header, row, separator))) == ROWS


def test_a_title_that_names_the_columns_is_no_header(tmp_path):
    path = save(tmp_path / "spots.txt", "x y and time of run 7\nframe,x,y", separator=" ")
    assert rows_of(read(path)) == ROWS


def test_a_summary_below_the_rows_is_no_detection(tmp_path):
    path = save(tmp_path / "Results.csv", "Label,X,Y,Slice", "film.tif,{x},{y},{f}")
    path.write_text(path.read_text() + "Mean,16,26,2\nSD,9,9,1.4\nMin,10,20,1\nMax,30,40,4\n")
    assert rows_of(read(path)) == ROWS
    assert rows_of(read(save(path, "method,X,Y,Slice", "mean,{x},{y},{f}"))) == ROWS


def test_a_table_without_positions_warns():
    with pytest.warns(UserWarning, match="no row has both x and y"):
        read(CRYSTAL.assign(y=np.nan))


def test_the_text_that_imagej_calls_xls_is_a_table(tmp_path):
    assert is_table(save(tmp_path / "Results.xls", "Slice,X,Y", separator="\t"))


@pytest.mark.parametrize(
    "columns", [{"frame": "Bild", "x": "u", "y": "v"}, "frame=bild, X=u,y=v (mm)"]
)
def test_the_user_may_name_the_columns(tmp_path, columns):
    path = save(tmp_path / "spots.csv", "Bild,u (mm),v (mm),x", "{f},{x},{y},7")
    for source in path, pd.read_csv(path), pd.read_csv(path, index_col="Bild"):
        found = read(source, columns=columns)
        assert rows_of(found) == ROWS
        assert found.columns["x_column"].tolist() == [7] * 4 and found.unit.name == "mm"


def test_naming_the_columns_may_swap_the_axes(tmp_path):
    found = read(save(tmp_path / "spots.csv", "frame,y,x"), columns="x=y,y=x")
    assert rows_of(found) == ROWS


@pytest.mark.parametrize("times", [[0.5, 0.54, 0.62], [1033, 1067, 1133]])
def test_times_become_frames(times):
    found = read(pd.DataFrame({"Time": times, "x": [1, 2, 4], "y": 0}))
    assert found.columns["frame"].tolist() == [0, 1, 3]
    assert found.columns["Time"].tolist() == times


@pytest.mark.parametrize("name", ["z", "POSITION_Z", "Z (µm)", "Slice"])
def test_depth_warns(name):
    with pytest.warns(UserWarning, match="varies, but tracks are linked and filtered in x and y"):
        read(CRYSTAL.assign(**{name: CRYSTAL.identity % 2}))


def test_a_part_of_a_table_keeps_its_positions_and_frames():
    mask = np.indices((100, 100))[0] < 50
    found = read(CRYSTAL, region=(30, 0, 80, 100), mask=mask, frames="1::2")
    part = CRYSTAL.query("30 <= x < 80 and y < 49.5 and frame in (1, 3)")
    assert rows_of(found) == rows_of(read(part)) and found.frames.tolist() == [1, 3]


@pytest.mark.parametrize("pixel", [2.5e-5, 0.025, 25, 25_000])
def test_other_units_are_scaled_to_the_usual_spacing(pixel):
    assert read(CRYSTAL).unit == Unit("", 1.0)
    scale = read(CRYSTAL.assign(x=CRYSTAL.x * pixel, y=CRYSTAL.y * pixel)).unit.scale
    assert scale * pixel == pytest.approx(1, rel=0.1)


def test_a_lone_particle_is_scaled_by_its_steps():
    path = pd.DataFrame({"frame": range(9), "x": np.arange(9.0), "y": 0})
    assert read(path).unit.scale == 1
    assert read(path.assign(x=path.x * 1e-5)).unit.scale == pytest.approx(1e5)


def test_lengths_in_the_settings_are_scaled_too():
    given = Settings(None, {"gate_px": 1e-4, "sigma_r": 2e-6, "charge_e": 9e3, "pixel_size_m": 1})
    scaled = Unit("m", 4e4).scaled(given)
    assert (scaled.link.gate_px, scaled.filter.sigma_r, scaled.filter.sigma_q) == (4, 0.08, "auto")
    assert scaled.camera.pixel_size_m == 2.5e-5 and given.link.gate_px == 1e-4


@pytest.mark.parametrize("unit", [Unit("um", 0.04), Unit("", 4e4)])
def test_a_study_that_takes_other_units_for_its_pixels_warns(unit):
    with pytest.warns(UserWarning, match="its forces are wrong. Give --set pixel_size_m="):
        unit.scaled(Settings(None, {"charge_e": 9e3}))


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (CRYSTAL, {"columns": "x=identiy"}, 'no column "identiy". Did you mean "identity"'),
        (CRYSTAL, {"columns": {"identity": "x"}}, 'columns has no "identity"'),
        (CRYSTAL, {"columns": "x=y,y=Y"}, "one column each"),
        (CRYSTAL, {"columns": "frame,x,y"}, "which column holds what"),
        (CRYSTAL, {"dark": np.ones((9, 9))}, "dark is for images"),
        (CRYSTAL, {"mask": np.ones((9, 9))}, "not pixels of the mask"),
        (CRYSTAL, {"region": (200, 0, 300, 9)}, "no detection in the region"),
        (CRYSTAL, {"frames": "5:"}, "numbered from 0 to 4"),
        (CRYSTAL.rename(columns={"x": "x_mm", "y": "y_px"}), {}, "x in mm but y in px"),
        (pd.DataFrame({"t": [0, 0.1, 0.7, 1.1, 2.5], "x": 0, "y": 0}), {}, "no frame rate"),
    ],
)
def test_what_is_ambiguous_is_refused(table, options, message):
    with pytest.raises(InputError, match=message):
        read(table, **options)
