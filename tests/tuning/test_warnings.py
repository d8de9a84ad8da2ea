import numpy as np
import pytest

from mcstudy import Mean, Model, Output, Proportion, Section, Study, parameter, stage
from tests import toys


class Knobs(Section):
    a: float = parameter(1.0, "a")


@stage({"rare": Output(""), "noise": Output(""), "bowl": Output("")})
def draw(a, rng):
    noise = rng.normal(size=1 + int(100 * a))
    return {
        "rare": rng.random() < 1e-7 * a,
        "noise": noise[-1],
        "bowl": noise[0] + (a - 3) ** 2 / 99,
    }


METRICS = {"rare": Proportion("rare"), "noise": Mean("noise"), "bowl": Mean("bowl")}
MODEL = Model("m", sections={"knobs": Knobs}, stages=[draw], metrics=METRICS)


@pytest.mark.parametrize(
    ("objective", "said"),
    [("rare", "23 other trial(s) tie"), ("noise", "differs by"), ("bowl", "")],
)
def test_a_winner_that_cannot_be_told_from_a_far_trial_gets_a_note(tune, objective, said):
    table = {"minimize": objective, "trials": 24, "space": {"a": {"linear": [0, 10]}}}
    best, _ = tune(Study(MODEL, members=50, tune=table))
    notes = [note for note in best["notes"] if "cannot be told" in note]
    assert [said in note for note in notes] == [True] * bool(said)


@pytest.mark.slow
def test_a_trial_with_a_member_that_hangs_fails_by_the_timeout(tune):
    study = toys.study(2, every=2).replace(
        tune={"minimize": "signal", "trials": 2, "space": {"trouble": ["hang", "none"]}}
    )
    best, _ = tune(study, timeout=0.3)
    assert best["params"] == {"trouble": "none"} and "timeout of 0.3 s" in best["notes"][0]


def test_a_transient_fault_fails_no_trial_and_a_generator_of_the_models_own_is_noted(tune):
    errors, own = [OSError(116, "Stale file handle")], np.random.default_rng(0)

    @stage({"x": Output("")})
    def shaky(a):
        if errors:
            raise errors.pop()
        return {"x": a + own.random()}

    model = Model("m", sections={"knobs": Knobs}, stages=[shaky], metrics={"m": Mean("x")})
    table = {"minimize": "m", "trials": 2, "space": {"a": [1, 5]}}
    best, trials = tune(Study(model, members=4, tune=table))
    assert trials.m.notnull().all() and "shaky() gave other x" in best["notes"][0]


def test_repeats_of_the_winner_are_no_ties(tune):
    table = {"minimize": "noise", "trials": 8, "space": {"a": [1, 2]}}
    best, trials = tune(Study(MODEL, members=50, tune=table))
    assert (trials.a == best["params"]["a"]).sum() > 1
    assert "noise differs by" in " ".join(best["notes"])


@pytest.mark.slow
def test_a_winner_after_an_accepted_change_says_which_trials_competed(tune, tmp_path):
    def notes(name, trials):
        table = {"minimize": "bowl", "trials": trials, "space": {"a": {"linear": [0, 10]}}}
        model = Model("m", version=name, sections={"knobs": Knobs}, stages=[draw], metrics=METRICS)
        best, _ = tune(Study(model, members=4, tune=table), tmp_path / "t", accept_changes=True)
        return " ".join(best["notes"])

    assert "present code" not in notes("1", 4)
    assert "its value are the earlier code's" in notes("2", 4)
    assert "best of only the 2 trial(s)" in notes("2", 6)
