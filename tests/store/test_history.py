"""When a store or a tuning folder goes on after its code has changed."""

import json
import shutil
import sys
import warnings
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import mcstudy
from mcstudy import InputError, Study
from mcstudy.model.code.logic import UNITS
from mcstudy.running import checking
from mcstudy.store.history import Change
from mcstudy.store.layout import Layout
from mcstudy.store.manifest import Manifest
from tests.report.reading import report
from tests.toys import files_of

MODEL = """
import time
from mcstudy import RMS, Mean, Model, Output, Section, parameter, stage
import simlib

class Knobs(Section):
    a: float = parameter(1.0, "A knob")

TOOK = Output("time", repeatable=False)

@stage({"x": Output("x"), "total": Output("sum", summed=True), "took": TOOK})
def draw(a, rng):
    x = simlib.value(rng) * a
    return {"x": x, "total": x, "took": time.perf_counter()}

model = Model("m", sections={"knobs": Knobs}, stages=[draw], metrics={"mean": Mean("x")})
"""
TUNE = {"minimize": "mean", "space": {"a": {"linear": [1, 2]}}}
MORE_METRICS = ('{"mean": Mean("x")}', '{"mean": Mean("x", "Mean"), "size": RMS("x")}')
UPGRADE = {"version": "2.0", "value": "rng.normal() + 0.01"}
DISAGREES = r"sim-lib was 1.0, and is 2.0.* differ in x\b"
pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:The best a", "ignore:The winner cannot"),
]


@pytest.fixture
def study(tmp_path, monkeypatch):
    """Make a study whose model imports an installed library, of some version and formula."""

    def make(members=64, edit=("", ""), version="1.0", value="rng.normal()", trials=8):
        site = tmp_path / "site-packages"
        shutil.rmtree(site, ignore_errors=True)
        (info := site / f"sim_lib-{version}.dist-info").mkdir(parents=True)
        (info / "METADATA").write_text(f"Name: sim-lib\nVersion: {version}\n")
        (info / "RECORD").write_text("simlib.py,,\n")
        (site / "simlib.py").write_text(f"def value(rng): return {value}")
        monkeypatch.syspath_prepend(site)
        sys.modules.pop("simlib", None)
        # Workers keep a study that they have loaded, and these live in this process.
        (tmp_path / "m.py").write_text(MODEL.replace(*edit) + f"# {version} {value}")
        tune = TUNE | {"trials": trials}
        return Study(f"{tmp_path / 'm.py'}:model", members=members, tune=tune)

    yield make
    sys.modules.pop("simlib", None)


@pytest.fixture
def store(study, run, tmp_path):
    run(study(), tmp_path / "s")
    return tmp_path / "s"


def history(store):
    return json.loads(xr.open_zarr(store).attrs["history"])


def as_format_1(path, manifest=lambda table: table["attributes"]):
    table = json.loads(path.read_text())
    del manifest(table)["logic"], manifest(table)["history"]
    manifest(table)["format_version"] = 1
    path.write_text(json.dumps(table))


@pytest.mark.filterwarnings("error")
def test_a_new_metric_goes_on_without_a_cluster(study, store):
    data = mcstudy.run(study(edit=MORE_METRICS), store, cluster="never-read.toml")
    assert mcstudy.summarize(store)["size"] == pytest.approx(np.sqrt(np.mean(data.x.values**2)))
    assert history(store) == []


@pytest.mark.filterwarnings("error")
def test_a_library_that_agrees_to_rounding_goes_on_and_both_are_recorded(study, store, run):
    data = run(study(128, version="1.1", value="rng.normal() / 3 * 3"), store)
    (writer,) = history(store)
    assert json.loads(data.attrs["versions"])["sim-lib"] == "1.0"
    assert (writer["first"], writer["versions"]["sim-lib"], writer["checked"]) == (64, "1.1", 64)
    assert mcstudy.summarize(store).members == 128


@pytest.mark.parametrize("value", ["rng.normal() + 1e-6", "1 / 0"])
def test_a_library_that_disagrees_is_refused_by_name(study, store, run, value):
    before = files_of(store)
    with pytest.raises(InputError, match=DISAGREES):
        run(study(128, version="2.0", value=value), store)
    assert files_of(store) == before


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("options", [{}, {"accept_changes": True}, {"until": {"mean": 1}}])
def test_after_an_upgrade_a_finished_store_just_opens(study, store, options):
    old = xr.open_zarr(store).load()
    data = mcstudy.run(study(**UPGRADE), store, cluster="never-read.toml", **options)
    xr.testing.assert_equal(data.load(), old)
    assert (data.versions, data.history) == (old.versions, "[]")


@pytest.mark.parametrize("work", ["members", "until", "damage", "retry"])
def test_the_check_of_an_upgrade_waits_for_any_work(study, run, tmp_path, work):
    store, edit = tmp_path / "s", ("    return", "    assert x < 1\n    return")
    run(study(edit=edit), store)
    upgraded = study(edit=edit, **UPGRADE)
    run(upgraded, store)
    if work == "damage":
        (store / "x/c/1").unlink()
    before = files_of(store)
    options = {"until": {"until": {"mean": 0.05}}, "retry": {"retry_failed": True}}.get(work, {})
    with pytest.raises(InputError, match=DISAGREES):
        run(upgraded.replace(members=65 if work == "members" else 64), store, **options)
    assert files_of(store) == before


def test_an_upgrade_that_until_meets_is_recorded_from_the_first_new_chunk(study, store, run):
    old = run(study(80), store)
    with pytest.warns(UserWarning, match="From member 64 on"):
        data = run(study(80, **UPGRADE), store, until={"mean": 0.05}, accept_changes=True)
    np.testing.assert_allclose(data.x[:80] - old.x, np.repeat([0, 0.01], [64, 16]))
    assert data.x.size > 80 and len(history(store)) == 1


def test_a_dry_run_announces_a_check_only_if_there_is_work(study, store, cli, tmp_path):
    study(**UPGRADE)
    (tmp_path / "m.toml").write_text('model = "m.py:model"\nmembers = 64')
    command = "run", tmp_path / "m.toml", "--out", store, "--dry-run"
    assert "checked first" not in (said := cli(*command).out) and "Nothing is left" in said
    assert "checked first, since sim-lib was 1.0" in cli(*command, "--members", 65).out


def test_a_finished_store_checks_new_units_along_with_an_upgrade(study, store, run):
    with pytest.raises(InputError, match=r"units of an output have changed.*differ in x"):
        run(study(edit=('Output("x")', 'Output("x", units="m")'), **UPGRADE), store)


@pytest.mark.parametrize(
    ("name", "before", "now", "is_upgrade"),
    [
        ("mcstudy source", "aa", "bb", True),
        ("python", "3.11.9", "3.12.1", True),
        ("solver", None, "1.0", True),
        ("solver", "1.0", "1.0 (aa)", True),
        ("solver", "1.0 (aa)", "1.1 (bb)", True),
        ("solver", "1.0 (aa)", "1.0 (bb)", False),
        ("solver source", "aa", "bb", False),
        ("solver source", None, "bb", False),
    ],
)
def test_edited_source_is_no_upgrade(study, name, before, now, is_upgrade):
    manifest = Manifest.of(Layout(study()))
    others = {key: version for key, version in manifest.versions.items() if key != name}
    stored = replace(manifest, versions=others | ({name: before} if before else {}))
    change = Change.between(stored, replace(manifest, versions=others | {name: now}))
    assert change and change.is_upgrade == is_upgrade


@pytest.mark.parametrize("is_built_in", [True, False])
def test_other_outputs_are_part_of_an_upgrade_only_in_a_built_in_model(study, is_built_in):
    given = Manifest.of(Layout(Study() if is_built_in else study()))
    versions, logic = given.versions | {"mcstudy": "0.1.9"}, given.logic | {UNITS: "fewer"}
    stored = replace(given, versions=versions, logic=logic)
    assert Change.between(stored, given).is_upgrade == is_built_in
    assert not Change.between(replace(stored, model_version="other"), given).is_upgrade


@pytest.mark.parametrize("edit", [("* a", "* a * 1"), ("metrics=", "version='2', metrics=")])
def test_changed_logic_is_refused_before_any_cluster_starts(study, store, edit):
    with pytest.raises(InputError, match=r"code has changed, in (m.py|its version).*--accept"):
        mcstudy.run(study(edit=edit), store, cluster="never-read.toml")


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"edit": ("* a", "* a * 1")}, r"in m.py. Computed again, 80 earlier members agreed"),
        ({"version": "2.0", "value": "rng.normal() + 10"}, r"is 2.0.*differed in x, total"),
    ],
)
def test_an_accepted_change_is_said_everywhere(study, store, run, cli, tmp_path, change, said):
    old = run(study(80), store)
    said = f"From member 64 on.*{said}"
    with pytest.warns(UserWarning, match=said):
        # Only work brings an upgrade to be checked. A change of logic needs none.
        data = run(study(80 + ("version" in change), **change), store, accept_changes=True)
    np.testing.assert_allclose(data.x - old.x, np.repeat([0, 10 * ("value" in change)], [64, 16]))
    with pytest.warns(UserWarning, match=said):  # It needs the flag no more, also after an upgrade.
        run(study(200, **change | {"version": "3.0"}), store)
    with pytest.warns(UserWarning, match=said):
        mcstudy.summarize(store)
    assert "From member 64 on" in cli("summary", store).out
    assert "From member 64 on, results come from other code" in report(store, tmp_path).text


def test_an_accepted_change_names_the_later_members_that_it_did_not_write(study, store, run):
    run(study(160), store)
    (store / "x/c/1").unlink()
    with pytest.warns(UserWarning, match=r"From member 32 on \(but for 64 to 159\)"):
        run(study(192, edit=("* a", "+ a")), store, accept_changes=True)


def test_outputs_that_never_repeat_go_on_but_prove_nothing(study, run, tmp_path):
    unseeded = "__import__('numpy').random.default_rng().normal()"

    def go_on(**options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            return run(study(**{"value": unseeded} | options), tmp_path / "s")

    go_on()
    assert go_on(members=96, version="1.1").x.size == 96
    assert "A later run" not in xr.open_zarr(tmp_path / "s").doubts
    moved = go_on(members=128, version="2.0", value=f"{unseeded} + 100")
    assert "A later run gave other x" in moved.doubts
    as_format_1(tmp_path / "s/zarr.json")
    with pytest.raises(InputError, match="total, x cannot be compared exactly"):
        go_on(edit=("* a", "* a * 1.01"))


def test_a_folder_of_data_is_watched_as_a_file_is(study, run, tmp_path):
    (tmp_path / "data").mkdir()
    edit = ("metrics=", "sources=['data'], metrics=")
    (tmp_path / "data/table.csv").write_text("1")
    run(study(edit=edit), tmp_path / "s")
    (tmp_path / "data/table.csv").write_text("2")
    with pytest.raises(InputError, match=r"changed, in data/table\.csv"):
        run(study(edit=edit), tmp_path / "s")


def test_other_arrays_cannot_be_accepted(study, store, run):
    with pytest.raises(InputError, match='the type of "x" has changed'):
        run(study(edit=('Output("x")', 'Output("x", dtype="float32")')), store, accept_changes=True)


def test_a_store_without_members_takes_any_code(study, run, tmp_path):
    with pytest.raises(InputError, match="undeclared"):
        run(study(edit=('"x": x,', '"y": x,')), tmp_path / "s")
    assert run(study(), tmp_path / "s").x.notnull().all()
    assert history(tmp_path / "s") == []


def test_in_format_1_an_edited_file_goes_on_only_if_all_members_agree(
    study, store, run, monkeypatch
):
    largest = float(run(study(640), store).x[32:128].max())
    as_format_1(store / "zarr.json")
    with pytest.raises(InputError, match=r"in m.py.*differ in x"):
        run(study(edit=('{"x": x,', f'{{"x": x * (x != {largest!r}),')), store)
    with monkeypatch.context() as patch:
        patch.setattr(checking, "_WHOLE_CHECK_S", 0)
        with pytest.raises(InputError, match="too large to compute again"):
            run(study(edit=MORE_METRICS), store)
    run(study(edit=MORE_METRICS), store)
    assert [(writer["checked"], writer["accepted"]) for writer in history(store)] == [(640, False)]


@pytest.fixture
def tune(client, study, tmp_path):
    def go_on(accept_changes=False, **options):
        where = {"client": client, "progress": False, "accept_changes": accept_changes}
        best = mcstudy.tune(study(**options), tmp_path / "t", **where)
        return best, xr.open_zarr(tmp_path / "t/trials.zarr", chunks=None).load()

    go_on()
    return go_on


def test_a_tuning_folder_takes_a_new_metric_but_not_a_new_objective(tune):
    with pytest.warns(UserWarning, match="The first 8 trials have no size"):
        best, trials = tune(edit=MORE_METRICS, trials=12)
    assert trials["size"].notnull().values.tolist() == [False] * 8 + [True] * 4
    assert best["holdout"]["size"] > 0
    with pytest.raises(InputError, match="mean, is defined otherwise"):
        tune(edit=('Mean("x")', 'RMS("x")'))


def test_a_tuning_folder_checks_a_new_library(tune):
    _, trials = tune(version="1.1", trials=10)
    assert [(w["first"], w["accepted"]) for w in json.loads(trials.history)] == [(8, False)]
    changed = {"version": "2.0", "value": "rng.normal() + 10", "trials": 12}
    with pytest.raises(InputError, match=r"sim-lib was 1.1, and is 2.0.*differ in mean"):
        tune(**changed)
    with pytest.warns(UserWarning, match="From trial 10 on"):
        assert tune(accept_changes=True, **changed)[0]["trial"] in (10, 11)


def test_after_an_upgrade_a_finished_tuning_folder_is_checked_only_for_work(study, tune, tmp_path):
    folder = tmp_path / "t"
    best = json.loads((folder / "best.json").read_text())
    assert mcstudy.tune(study(**UPGRADE), folder, cluster="never-read.toml") == best
    for work in ({"trials": 9}, {"edit": MORE_METRICS}):
        with pytest.raises(InputError, match=r"sim-lib was 1.0, and is 2.0.*differ in mean"):
            tune(**UPGRADE | work)


def test_a_tuning_folder_of_format_1_checks_an_edited_file(tune, tmp_path):
    as_format_1(tmp_path / "t/_mcstudy/tuning.json", lambda table: table["manifest"])
    with pytest.raises(InputError, match=r"in m.py.*differ in mean"):
        tune(edit=("* a", "* a + 1"))
    assert tune(edit=("import time", "import time  # To time it."), trials=9)[0]["trials"] == 9
