from dataclasses import replace
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import mcstudy
from mcstudy import InputError, Study
from tests import toys
from tests.report.reading import Page

OPTION = Path(__file__).parents[2] / "experiments/own_model/study.toml"


def study_with(*figures, **options):
    return Study(replace(toys.model, figures=figures), members=8, **options)


def page_of(store, study, folder):
    return Page(mcstudy.write_report(store, folder / "page.html", study=study))


def mean_reading(results):
    """Against the <b>name</b>."""
    return results.reading.mean("member").plot.line()


def test_figures_come_loose_or_in_sections_however_they_are_drawn(stored, tmp_path):
    study = study_with(
        mean_reading,
        ("More & more", [lambda results: results.end.plot.hist()]),
        sweep={"name": ["a", "b"]},
    )
    page = page_of(stored(study), study, tmp_path)
    assert {"Mean reading", "Figure 1"} <= page.images.keys()
    assert "Against the <b>name</b>." in page.text and "More & more" in page.text
    assert not plt.get_fignums()


@pytest.mark.parametrize(
    ("broken", "reason"),
    [
        (lambda results: plt.plot([1]) and results.absent, "AttributeError"),
        (lambda results: None, "not NoneType"),
    ],
)
def test_a_broken_figure_costs_only_itself(stored, tmp_path, broken, reason):
    study = study_with(broken, mean_reading, sweep={"gain": [1, 2]})
    with pytest.warns(UserWarning, match=reason):
        page = page_of(stored(study), study, tmp_path)
    assert reason in page.text and "Mean reading" in page.images
    assert not plt.get_fignums()


def test_a_models_figures_need_its_study(stored, cli, tmp_path):
    store, out = stored(Study.from_file(OPTION).replace(members=50)), tmp_path / "page.html"
    assert cli("report", store, "--out", out).code == 0
    assert "Payoffs" not in Page(out).images
    assert cli("report", store, "--out", out, "--study", OPTION) == (0, f"Wrote {out}.\n", "")
    assert "Payoffs" in Page(out).images
    with pytest.raises(InputError, match='model "walk", and the results of "call option"'):
        mcstudy.write_report(store, out, study=toys.study())


def test_a_tuning_folder_shows_them_for_the_holdout(client, tmp_path):
    tune = {"minimize": "signal", "trials": 2, "space": {"gain": [1, 2]}}
    study = study_with(lambda results: results.end.plot.line(), tune=tune)
    mcstudy.tune(study, tmp_path / "t", client=client, progress=False)
    assert "Figure 1" in page_of(tmp_path / "t", study, tmp_path).images


@pytest.mark.parametrize("figures", [mean_reading, ["title"], [("title", mean_reading)]])
def test_figures_that_are_no_functions_are_refused(figures):
    with pytest.raises(InputError, match="`figures` must list functions"):
        Study(replace(toys.model, figures=figures))


def test_a_url_is_no_place_for_a_page(stored, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ending = cli("report", stored(toys.study(2)), "--out", "s3://bucket/page.html")
    assert (ending.code, "not to a URL" in ending.err, list(tmp_path.iterdir())) == (2, True, [])
