"""The shipped studies run, and reach the figures for which they are shipped."""

from pathlib import Path

import pytest

import mcstudy

FOLDER = Path(__file__).parents[1] / "experiments"
every_file = pytest.mark.parametrize(
    "name", sorted(path.relative_to(FOLDER).as_posix() for path in FOLDER.rglob("*.toml"))
)


def load(name):
    return mcstudy.Study.from_file(FOLDER / name)


@pytest.fixture
def summary(client, tmp_path):
    return lambda study: mcstudy.summarize(
        mcstudy.run(study, tmp_path / "store.zarr", client=client, progress=False)
    )


@every_file
def test_each_is_valid_and_opens_with_its_question(name):
    assert load(name).title
    opening = (FOLDER / name).read_text(encoding="utf-8").partition("\nmodel")[0]
    assert opening.startswith("# ") and "?" in opening


@pytest.mark.slow
@every_file
def test_each_gives_every_member_a_value_at_a_tiny_size(summary, name):
    study = load(name)
    shorter = {
        "dust": {"frames": 12, "burn_in_frames": 2, "drive_start_s": 0.0},
        "dust with own methods": {"frames": 12, "burn_in_frames": 2},
        "inference": {"frames": 40},
    }
    short = shorter.get(study.model.name, {})
    if study.model.name == "tracker trial":
        study, short = study.replace(sweep={"scene": study.sweep["scene"]}), {"frames": 12}
    if "draw" in study.sweep:
        study = study.replace(sweep=study.sweep | {"draw": study.sweep["draw"] | {"num": 2}})
    figures = summary(study.replace(members=2, parameters=short))
    assert (figures.members == 2).all()
    assert figures[study.model.objective or next(iter(study.model.metrics))].notnull().all()


@pytest.mark.slow
def test_the_tracker_passes_a_small_trial(summary):
    study = load("tracker_trial/study.toml")
    sweep = {"scene": study.sweep["scene"], "speed": [1.0, 2.0]}
    figures = summary(study.replace(members=2, sweep=sweep, parameters={"missed": 0.05}))
    assert (figures.members == 2).all()
    assert figures.share_silent_miss.mean() < 0.1
    assert figures.share_false_alarm.mean() < 0.05 * figures.share_good.mean()
    assert (figures.mean_over_differences < 1).all()
    assert figures.mean_wrong.mean() < figures.mean_trackpy_wrong.mean()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:On the holdout")
def test_a_constraint_on_the_nees_finds_the_noises_that_nll_does(client, tmp_path):
    names = "each-centroid", "consistent"
    each, bounded = (
        mcstudy.tune(load(f"tuning/{k}.toml"), tmp_path / k, client=client, progress=False)
        for k in names
    )
    assert each["point"] == {"centroid": "moment"} and each["notes"] == []
    assert all(1.9 < optimum["holdout"]["nees"] < 2.1 for optimum in each["optima"])
    assert bounded["params"] == pytest.approx(each["params"], rel=0.05)


@pytest.mark.slow
def test_tuning_by_nll_gives_a_consistent_filter(client, tmp_path):
    best = mcstudy.tune(load("tune.toml"), tmp_path, client=client, progress=False)
    assert 0.06 <= best["params"]["sigma_r"] <= 0.10
    assert 0.018 <= best["params"]["sigma_q"] <= 0.035
    assert best["holdout"]["estimate_rms"] <= 0.060
    assert 1.8 <= best["holdout"]["nees"] <= 2.2
    assert best["notes"] == []


@pytest.mark.slow
@pytest.mark.parametrize("trials", [3, 40])
def test_tuning_both_noises_by_rms_warns_of_the_ridge(client, tmp_path, trials):
    study = load("tune.toml")
    table = study.tune | {"minimize": "estimate_rms", "trials": trials}
    with pytest.warns(UserWarning) as caught:
        mcstudy.tune(study.replace(members=16, tune=table), tmp_path, client=client, progress=False)
    assert any("cannot separate sigma_q from sigma_r" in str(each.message) for each in caught)


@pytest.mark.slow
@pytest.mark.parametrize(("smooth", "most"), [(True, 0.027), (False, 0.038)])
def test_the_best_pipeline_reaches_its_error_and_knows_it(summary, smooth, most):
    study = load("best.toml")
    defaults = mcstudy.Study().point()
    for section in ("plasma", "camera", "optics", "score"):
        assert study.point()[section] == defaults[section]
    figures = summary(study.replace(members=96, parameters={"smooth": smooth}))
    assert figures.estimate_rms + 3 * figures.estimate_rms_mcse <= most
    assert 1.8 <= figures.nees <= 2.2
