import json
import shutil
from xml.etree import ElementTree

import pytest
import xarray as xr

import mcstudy
from mcstudy import Study
from mcstudy.results.tables import with_error
from tests import toys
from tests.report.reading import Page, report

PAPERS_FIGURES = {
    "Sample frames",
    "The weight of farther neighbours",
    "Error against process noise",
    "A sample trajectory",
    "Error over time",
    "Sub-pixel maps",
    "NEES and NIS",
    "Both noises",
}
MARKUP = ["<script>alert(1)</script>", '"><marquee>--></td>', r"$\bad{ \$ $", "&amp;"]


@pytest.fixture(scope="module")
def walk(stored):
    return stored(toys.study(sweep={"gain": [0.5, 1.0, 2.0]}))


def test_the_papers_page_has_every_figure_and_needs_no_other_file(paper, cli, tmp_path):
    assert cli("report", paper, "--out", tmp_path / "new" / "paper.html").code == 0
    page = Page(tmp_path / "new" / "paper.html")
    assert page.images.keys() >= PAPERS_FIGURES
    assert all(link.startswith(("data:", "#")) for link in page.links)
    assert "Not drawn" not in page.text
    assert "this small grid was computed for the page" in page.text
    best = mcstudy.summarize(paper).sel(centroid="moment", sigma_q=0.1)
    figure = with_error(float(best.estimate_rms), float(best.estimate_rms_mcse))
    assert ["moment", "0.1", figure] in [row[:3] for row in page.rows]
    assert any(row[0] == "moment" and "underconfident" in row for row in page.rows)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sweep", "figures"),
    [
        ({}, {"end", "reading", "alarm"}),
        ({"gain": [2.0]}, {"end", "reading", "alarm"}),
        ({"inverted": [False, True]}, {"level"}),
        ({"steps": [4, 1, 2], "name": ["a", "b"]}, {"signal", "distance"}),
        (
            {"steps": [1, 2], "inverted": [True, False], "spread": [1.0, 3.0], "gain": [1.0, 2.0]},
            {"signal", "signal along gain", "signal along steps"},
        ),
    ],
)
def test_any_sweep_of_any_model_gets_figures_and_a_row_per_point(stored, tmp_path, sweep, figures):
    store = stored(toys.study(20, sweep=sweep))
    page, summary = report(store, tmp_path), mcstudy.summarize(store)
    assert page.images.keys() >= figures
    cells = {cell for row in page.rows for cell in row}
    for value, mcse in zip(summary.level.values.flat, summary.level_mcse.values.flat, strict=True):
        assert with_error(value, mcse) in cells


@pytest.mark.slow
def test_ten_thousand_points_make_a_small_page_that_names_the_best(stored, tmp_path):
    sweep = {"gain": {"log": [0.1, 10], "num": 100}, "offset": {"linear": [0, 1], "num": 100}}
    store = stored(toys.study(4, sweep=sweep))
    page = report(store, tmp_path)
    assert "the best 500 of 10,000" in page.text
    summary = mcstudy.summarize(store, metrics=["signal"])
    best = summary.isel(summary.signal.argmin(...))
    assert f"is {with_error(float(best.signal), float(best.signal_mcse))}, at gain" in page.text
    assert (tmp_path / "report.html").stat().st_size < 2e6


def test_markup_in_titles_and_labels_shows_as_text(stored, tmp_path):
    study = toys.study(8, sweep={"name": MARKUP, "gain": [1.0, 2.0]}).replace(
        title=" ".join(MARKUP)
    )
    page = report(stored(study), tmp_path)
    assert page.tags.isdisjoint({"script", "marquee"})
    assert " ".join(MARKUP) in page.text
    assert {row[0] for row in page.rows} >= set(MARKUP)
    tags = {each.tag for svg in page.images.values() for each in ElementTree.fromstring(svg).iter()}
    assert tags
    assert not any(tag.endswith(("script", "marquee")) for tag in tags)


@pytest.mark.filterwarnings("ignore:.*members failed")
def test_failed_members_are_counted_and_their_error_is_shown(stored, tmp_path):
    page = report(stored(toys.study(sweep={"trouble": ["none", "declared"]})), tmp_path)
    assert "5 of 40 members failed" in page.text
    assert ["6, …", "sense", "trouble = declared", "the sensor is blind"] in page.rows


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*members failed")
def test_points_where_no_target_is_seen_leave_the_other_figures(stored, tmp_path):
    sweep = {"flux": [0.0, 1700.0], "estimator": ["ptv"]}
    store = stored(Study(members=16, parameters={"frames": 60}, sweep=sweep))
    page = report(store, tmp_path)
    assert "was never seen" in page.text
    assert page.images.keys() >= {"A sample trajectory", "Sub-pixel maps"}
    assert "Not drawn. NEES and NIS: The estimator has no covariance" in page.text
    dark = report(xr.open_zarr(store).sel(flux=0), tmp_path)
    assert "No finished member has an estimate" in dark.text


@pytest.mark.parametrize(
    ("chunks", "said"), [("2", "8 of 40"), ("[0-2]", "No member has a result")]
)
def test_a_partial_store_says_so(walk, tmp_path, chunks, said):
    store = shutil.copytree(walk, tmp_path / "partial.zarr")
    for file in store.glob(f"status/**/*{chunks}"):
        if file.is_file():
            file.unlink()
    page = report(store, tmp_path)
    assert "This store is partial" in page.text
    assert said in page.text


def test_the_model_that_a_store_names_is_not_loaded(paper, tmp_path):
    (tmp_path / "own.py").write_text(f"open({str(tmp_path / 'loaded')!r}, 'w')")
    results = xr.open_zarr(paper).sel(centroid="moment", sigma_q=0.1)
    study = json.loads(results.attrs["study"]) | {"model": f"{tmp_path / 'own.py'}:model"}
    page = report(results.assign_attrs(study=json.dumps(study)), tmp_path)
    assert "estimate_mse" in page.images
    assert not (tmp_path / "loaded").exists()


def test_the_same_results_give_the_same_page_in_place_of_the_old(walk, tmp_path):
    first = mcstudy.write_report(walk, tmp_path / "page").read_bytes()
    assert mcstudy.write_report(xr.open_zarr(walk), tmp_path / "page").read_bytes() == first
    assert [path.name for path in tmp_path.iterdir()] == ["page"]


def test_bad_places_get_one_message_and_nothing_is_lost(walk, cli, tmp_path):
    study = toys.study_file(tmp_path)
    before = study.read_text()
    for store, out, message in [
        (walk, study, "is not a web page"),
        (walk, tmp_path, "is not a web page"),
        (walk, study / "page.html", "cannot be written"),
        (tmp_path / "absent.zarr", tmp_path / "page.html", "no such store"),
        (tmp_path, tmp_path / "page.html", "not an mcstudy store"),
    ]:
        ending = cli("report", store, "--out", out)
        assert ending.code == 2
        assert message in ending.err
    assert list(tmp_path.iterdir()) == [study]
    assert study.read_text() == before
