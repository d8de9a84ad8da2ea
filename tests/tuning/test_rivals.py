import pytest

from mcstudy import Mean, Model, Output, Proportion, Section, Study, parameter, stage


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
