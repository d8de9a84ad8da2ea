"""Randomness from anywhere gives distinct and repeatable members, or a warning."""

# ruff: noqa: NPY002

import pickle
import random
import zlib

import numpy as np
import pytest
from scipy import stats

import mcstudy
from mcstudy import Streams
from tests.report.reading import report
from tests.toys import study_from

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:Runs of members")
SEEDING = "def library(seed=0):\n np.random.seed(seed)\n random.seed(seed)"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("top", "body"),
    [
        ("np.random.seed(1)", ": return {'x': np.random.normal()}"),
        ("np.random.normal()", ": return {'x': random.gauss(0, 1)}"),
        ("", ": return {'x': (np.random.normal() + random.gauss(0, 1)) / 2**0.5}"),
        ("from scipy.stats import norm", ": return {'x': norm.rvs()}"),
        ("", "streams: return {'x': np.random.normal(size=len(streams.members))}"),
        ("", "rng: return {'x': (rng if rng.random() < 0.98 else np.random).normal()}"),
        ("", ": np.random.seed(); return {'x': np.random.normal()}"),
        ("", "rng: x = np.random.normal(); np.random.seed(0); return {'x': x}"),
        (
            "from scipy.stats import multivariate_normal as pairs",
            "streams: return {'x': pairs.rvs([0, 0], size=len(streams.members))[:, 0]}",
        ),
    ],
)
def test_a_global_generator_gives_distinct_and_repeatable_members(run, tmp_path, top, body):
    study = study_from(tmp_path, body, members=320, top=top)
    np.random.seed(5)
    before = pickle.dumps((np.random.get_state(), random.getstate()))
    x = run(study).x.values
    assert len(set(x)) == 320 and stats.kstest(x, "norm").pvalue > 1e-3
    np.testing.assert_array_equal(run(study.replace(members=50), chunk_size=7).x, x[:50])
    assert mcstudy.replay(study, tmp_path / "one", member=77).x.values == x[77]
    assert not np.isin(run(study.replace(seed=1)).x, x).any()
    study_from(tmp_path, body, top=top)
    assert pickle.dumps((np.random.get_state(), random.getstate())) == before


def test_a_fixed_seed_of_a_library_is_varied_if_there_is_no_other_randomness(run, tmp_path):
    study = study_from(tmp_path, ": library(); return {'x': np.random.normal()}", top=SEEDING)
    with pytest.warns(UserWarning, match="varied by member"):
        x = run(study).x.values
    assert len(set(x)) == 64 and x[0] == np.random.RandomState(0).normal()


def test_a_stage_that_seeds_the_global_generator_from_rng_keeps_its_numbers(run, tmp_path):
    body = "rng: library(int(rng.integers(2**32))); return {'x': np.random.normal()}"
    seeds = (rng.integers(2**32) for rng in Streams(0, np.arange(64), "draw").generators())
    expected = [np.random.RandomState(seed).normal() for seed in seeds]
    np.testing.assert_array_equal(run(study_from(tmp_path, body, top=SEEDING)).x, expected)


def test_a_fixed_seed_of_a_library_beside_rng_stands_and_is_warned_of(run, tmp_path):
    study = study_from(tmp_path, "rng: library(); return {'x': np.random.randint(9)}", top=SEEDING)
    with pytest.warns(UserWarning, match="the same seed for every member"):
        assert (run(study).x == np.random.RandomState(0).randint(9)).all()


def test_a_batched_stage_that_seeds_before_it_draws_keeps_its_batch(run, tmp_path):
    body = "streams: np.random.seed(0); np.random.rand(); n = len(streams.members)"
    with pytest.warns(UserWarning, match="depend on its batch"):
        assert (run(study_from(tmp_path, body + "; return {'x': np.full(n, n)}")).x == 64).all()


def test_a_draw_that_is_cached_is_the_same_on_every_worker(tmp_path):
    def drawn(name):
        top = "import functools\nonce = functools.cache(lambda: np.random.normal())"
        study = study_from(tmp_path, ": return {'x': once()}", top=top)
        np.random.normal()
        return mcstudy.replay(study, tmp_path / name, member=len(name)).x.values

    assert drawn("one") == drawn("another")


def test_a_table_from_a_generator_without_a_seed_is_warned_of(run, tmp_path):
    top = "TABLE = np.random.default_rng().random(3)\nrng = np.random.default_rng()"
    with pytest.warns(UserWarning, match='makes "TABLE" with a generator that has no seed'):
        run(study_from(tmp_path, "rng: return {'x': rng.choice(TABLE)}", top=top))


def test_a_model_object_keeps_its_hold_on_the_global_generators(run):
    normal, gauss = np.random.normal, random.gauss
    draw = mcstudy.stage({"x": mcstudy.Output("")})(lambda: {"x": normal() + gauss(0, 1)})
    study = mcstudy.Study(mcstudy.Model("m", sections={}, stages=[draw], metrics={}))
    np.testing.assert_array_equal(run(study).x, run(study, chunk_size=3).x)


def test_what_a_model_draws_as_it_loads_is_the_same_each_time(tmp_path):
    def loaded():
        study = study_from(tmp_path, ": return {'x': X}", top="X = np.random.normal()")
        return study.model.stages[0]()

    first = loaded()
    np.random.normal()
    assert loaded() == first


@pytest.mark.parametrize(
    "body",
    [
        ": return {'x': own.normal()}",
        ": return {'x': own.random() < 1e-9}",
        ": return {'x': np.random.default_rng().normal()}",
        "streams: return {'x': streams.generators()[0].normal(size=len(streams.members))}",
    ],
)
def test_a_generator_of_the_models_own_is_warned_of_everywhere(run, cli, tmp_path, body):
    study, store = study_from(tmp_path, body, top="own = np.random.default_rng(1)"), tmp_path / "s"
    for members in (64, 64, 128):
        with pytest.warns(UserWarning, match=r"draw\(\) gave other"):
            run(study.replace(members=members), store)
    with pytest.warns(UserWarning, match=r"draw\(\) gave other"):
        mcstudy.summarize(store)
    assert "draw() gave other" in cli("summary", store).out
    assert "draw() gave other" in cli("summary", store, "--csv").err
    assert "draw() gave other" in report(store, tmp_path).text


def test_a_fixed_seed_within_the_stage_is_warned_of(run, tmp_path):
    with pytest.warns(UserWarning, match="All members are the same"):
        run(study_from(tmp_path, ": return {'x': np.random.default_rng(3).normal()}"))


def test_a_parameter_named_time_excuses_no_output(run, tmp_path):
    top = "import types\np = types.SimpleNamespace(time=2.0)"
    body = ": return {'x': np.random.default_rng().normal() / p.time}"
    with pytest.warns(UserWarning, match=r"draw\(\) gave other x"):
        run(study_from(tmp_path, body, output="Output('speed')", top=top))


def test_a_declared_timing_runs_without_a_warning(run, tmp_path):
    body = "rng: t = clock(); rng.random(99); return {'x': clock() - t}"
    top = "from time import perf_counter as clock"
    output = "Output('x', repeatable=False)"
    assert (run(study_from(tmp_path, body, output=output, top=top)).x > 0).all()


def test_rng_spawns_serves_scipy_and_gives_the_numbers_of_its_address():
    def rng(member=3, stage="draw"):
        return Streams(2**62 + 1, np.array([member]), stage).generators()[0]

    key, counter = np.uint64([2**62 + 1, 3]), [0, 0, 0, zlib.crc32(b"draw")]
    parent = rng()
    spawned = [
        child.random()
        for each in (parent, parent, rng(4), rng(3, "other"))
        for child in each.spawn(2)
    ]
    assert len(set(spawned)) == 8 and rng().spawn(1)[0].random() == spawned[0]
    assert (
        parent.random() == np.random.Generator(np.random.Philox(key=key, counter=counter)).random()
    )
    assert (
        stats.qmc.Sobol(2, seed=rng()).random(2) == stats.qmc.Sobol(2, seed=rng()).random(2)
    ).all()
    assert pickle.loads(pickle.dumps(rng())).spawn(1)[0].random() == spawned[0]
