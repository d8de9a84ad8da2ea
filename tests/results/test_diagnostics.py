import numpy as np
import pytest

import mcstudy
from mcstudy.results.diagnostics import has_copies
from tests.toys import study_from

DRAWS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "clipped": lambda rng, n: rng.normal(size=n).clip(0),
    "counts": lambda rng, n: rng.poisson(5, n) / 7,
    "coin": lambda rng, n: 1.0 * (rng.random(n) < 0.5),
    "rare": lambda rng, n: rng.normal(size=n) * (rng.random(n) < 0.01),
    "antithetic": lambda rng, n: np.repeat(rng.normal(size=n // 2) ** 2, 2),
}


@pytest.mark.parametrize("draw", DRAWS.values(), ids=DRAWS)
def test_independent_members_are_never_taken_for_copies(draw):
    rng = np.random.default_rng(0)
    assert not any(has_copies(draw(rng, n)) for n in (2, 10, 100, 1000, 4096) for _ in range(10))


@pytest.mark.parametrize("name", ["normal", "clipped", "counts"])
def test_one_chunk_that_comes_twice_is_found(name):
    values = DRAWS[name](np.random.default_rng(0), 640)
    values[320:352] = values[32:64]
    assert has_copies(values)


@pytest.mark.filterwarnings("error::UserWarning")
def test_copies_are_warned_of_unless_the_user_has_resampled(run, tmp_path):
    body = "streams: return {'x': np.sin(streams.members % 50)}"
    with pytest.warns(UserWarning, match='copies of each other in "x"'):
        data = run(study_from(tmp_path, body, members=100))
    mcstudy.summarize(data.isel(member=np.random.default_rng(0).integers(100, size=100)))


def test_a_proportion_of_other_values_than_0_and_1_points_to_mean(run, cli, tmp_path):
    study = study_from(tmp_path, "rng: return {'x': rng.random() / 50}", metric="Proportion")
    for action in (lambda: run(study, tmp_path / "s"), lambda: mcstudy.summarize(tmp_path / "s")):
        with pytest.warns(UserWarning, match=r'other than 0 and 1.*Mean\("x"\)'):
            action()
    assert 'Mean("x")' in cli("summary", tmp_path / "s").out
