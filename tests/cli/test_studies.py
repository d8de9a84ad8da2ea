import csv
import io
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import mcstudy
from mcstudy import Study
from mcstudy.study.study import resolved
from tests import toys

PAPER = Path(__file__).parents[2] / "experiments/paper.toml"


@pytest.fixture
def run(cli, client, tmp_path):
    def run_toy(text, *options):
        where = ["--out", tmp_path / "s", "--scheduler", client.scheduler.address]
        return cli("run", toys.study_file(tmp_path, text), *where, *options)

    return run_toy


def test_help_loads_neither_numba_nor_dask():
    command = [sys.executable, "-X", "importtime", "-m", "mcstudy", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "typer" in loaded and "summary" in done.stdout
    assert not loaded & {"numba", "dask", "distributed", "numpy"}


@pytest.mark.parametrize("command", ["run", "tune", "summary", "track", "infer"])
def test_a_command_has_help_and_names_what_is_missing(cli, command):
    (helped, text, _), (refused, _, error) = cli(command, "--help"), cli(command)
    assert helped == 0 and "Usage" in text
    assert refused == 2 and "Missing" in error


def test_a_run_and_its_summary_load_no_library_that_they_do_not_need(tmp_path):
    toys.study_from(tmp_path, "rng: return {'x': rng.random()}")
    (tmp_path / "s.toml").write_text("model = 'm.py:model'")
    command = [sys.executable, "-X", "importtime", "-m", "mcstudy", "run", "s.toml", "--out", "s"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    loaded = [line.split("|")[-1].strip() for line in done.stderr.splitlines()]
    assert "distributed" in loaded and "100 members" in done.stdout
    assert not {*loaded} & {"numba", "xarray", "pandas", "zarr", "scipy", "dask.array"}


def test_version(cli):
    assert cli("--version") == (0, f"mcstudy {mcstudy.__version__}\n", "")


def test_init_writes_the_papers_study_with_every_parameter_and_overwrites_nothing(cli, tmp_path):
    path = tmp_path / "s.toml"
    assert cli("init", path).code == 0
    written, paper = Study.from_file(path), Study.from_file(PAPER)
    assert resolved(written.replace(title=paper.title)).tables() == resolved(paper).tables()
    tables = tomllib.loads(path.read_text())
    assert all(tables[name] == resolved(paper).tables()[name] for name in paper.model.sections)
    path.write_text("mine")
    assert cli("init", path).code == 2
    assert path.read_text() == "mine"


def test_init_finds_a_users_model_from_the_new_file(cli, tmp_path):
    assert cli("init", tmp_path / "new/s.toml", "--model", f"{toys.__file__}:model").code == 0
    assert Study.from_file(tmp_path / "new/s.toml").model.name == "walk"


def test_run_prints_the_summary_and_takes_settings_and_members(run, cli, tmp_path):
    text = "title = '[bold]T'\n[sweep]\ngain = [1, 2]\nspread = [1, 2]"
    ending = run(text, "--set", "spread=3", "--members", 5)
    assert ending.code == 0
    assert ending.out == cli("summary", tmp_path / "s").out
    assert ending.out.startswith("[bold]T: 5 members at 2 points")
    assert "5 of 5 members" in ending.err
    rows = list(csv.DictReader(io.StringIO(cli("summary", tmp_path / "s", "--csv").out)))
    assert [(row["gain"], row["members"]) for row in rows] == [("1.0", "5"), ("2.0", "5")]
    assert "spread" not in rows[0]


def test_failed_members_are_reported_with_status_1_and_replayed(run, cli, tmp_path):
    ending = run("[sensor]\ntrouble = 'raise'\nevery = 20")
    assert ending.code == 1
    assert "2 of 40 members failed" in ending.out
    listed = cli("status", tmp_path / "s").out
    assert "Member 19 failed in sense(): ArithmeticError: the sensor broke. Likewise 39." in listed
    for member, code in [(18, 0), (19, 1)]:
        out = tmp_path / str(member)
        ending = cli("replay", tmp_path / "study.toml", "--member", member, "--out", out)
        assert (ending.code, "in sense" in ending.err) == (code, bool(code))


def test_status_and_summary_say_that_a_store_is_partial(run, cli, tmp_path):
    run("")
    (tmp_path / "s/status/c/0").unlink()
    assert cli("status", tmp_path / "s").out.split()[2:] == (
        ["partial.", "members", "40", "done", "24", "failed", "0", "missing", "16"]
    )
    assert "partial" in cli("summary", tmp_path / "s").out
    assert "partial" in cli("summary", tmp_path / "s", "--csv").err


def test_a_precision_that_is_not_reached_gives_status_1(run):
    ending = run("", "--until", "level=1e-6", "--max-members", 50)
    assert ending.code == 1
    assert "The cap of 50 members is reached" in ending.err


def test_a_dry_run_estimates_and_writes_nothing(cli, tmp_path):
    study = toys.study_file(tmp_path)
    ending = cli("run", study, "--out", tmp_path / "s", "--dry-run", "--workers", 4)
    assert ending.code == 0
    assert "for 3 chunk(s)" in ending.out and "on 4 worker thread(s)" in ending.out
    assert not (tmp_path / "s").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--set", "gian=1"], 'Did you mean "gain"?'),
        (["--set", "spread=-1"], "at least 0"),
        (["--set", "spread"], "NAME=VALUE"),
        (["--set", "seed=3"], "top of the study file"),
        (["--members", 0], "--members = 0"),
        (["--until", "level"], "METRIC=MCSE"),
        (["--until", "level=nan"], "above 0"),
        (["--workers", 2], "Give only one"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(run, tmp_path, options, message):
    ending = run("", *options)
    assert (ending.code, ending.out, ending.err.count("\n")) == (2, "", 1)
    assert message in ending.err
    assert not (tmp_path / "s").exists()


@pytest.mark.parametrize("command", ["status", "summary"])
@pytest.mark.parametrize("name", ["absent", "study.toml", "."])
def test_what_is_not_a_store_cannot_be_read(cli, tmp_path, command, name):
    toys.study_file(tmp_path)
    ending = cli(command, tmp_path / name)
    assert ending.code == 2
    assert str(tmp_path / name) in ending.err


@pytest.mark.parametrize(
    "key", ["steps/c/0", "member/c/0", "reading/c/0/0/1", "digits/c/0/0/0/0/1"]
)
@pytest.mark.parametrize("damage", [Path.unlink, lambda path: path.write_bytes(b"cut")])
def test_a_damaged_store_gives_no_estimates_until_it_is_repaired(run, cli, tmp_path, key, damage):
    # Every member fails at one point, so no NaN stands out as a gap.
    text = "[sensor]\nevery = 1\n[sweep]\nsteps = [2, 3]\ntrouble = ['none', 'declared']"
    whole = run(text).out
    damage(tmp_path / "s" / key)
    ending = cli("summary", tmp_path / "s")
    assert (ending.code, ending.out) == (2, "")
    assert "which repairs it" in ending.err
    assert run(text).out == whole


def test_what_a_model_prints_stays_out_of_the_results(cli, client, tmp_path):
    (tmp_path / "loud.py").write_text(
        "from mcstudy import Mean, Model, Output, stage\n"
        "print('chatter')\n"
        "@stage({'x': Output('x')})\n"
        "def draw(rng):\n"
        "    print('chatter')\n"
        "    return {'x': rng.random()}\n"
        "model = Model('loud', sections={}, stages=[draw], metrics={'level': Mean('x')})\n"
    )
    study = tmp_path / "loud.toml"
    for arguments in [
        ("init", study, "--model", f"{tmp_path}/loud.py:model"),
        ("run", study, "--out", tmp_path / "s", "--dry-run"),
        ("run", study, "--out", tmp_path / "s", "--scheduler", client.scheduler.address),
        ("replay", study, "--member", 0, "--out", tmp_path / "r"),
    ]:
        ending = cli(*arguments)
        assert ending.code == 0
        assert "chatter" in ending.err
        assert "chatter" not in ending.out


def test_a_path_that_xarray_cannot_open_is_refused_before_any_work(cli, tmp_path):
    ending = cli("run", toys.study_file(tmp_path), "--out", tmp_path / "a::b")
    assert ending.code == 2
    assert not (tmp_path / "a::b").exists()


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_results_sent_to_a_full_disk_end_in_one_message(tmp_path):
    command = [sys.executable, "-m", "mcstudy", "init", tmp_path / "study.toml"]
    with open("/dev/full", "w") as full:
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True, check=False)
    assert done.returncode == 1
    assert done.stderr == "Error: the disk is full, so the output is incomplete.\n"


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_copy_that_xarray_wrote_has_the_same_summary(run, cli, tmp_path):
    import xarray as xr

    whole = run("[sensor]\nevery = 1\ntrouble = 'declared'\n[sweep]\ninverted = [false]").out
    xr.open_zarr(tmp_path / "s").to_zarr(tmp_path / "copy")
    assert not (tmp_path / "copy/reading/c/0/0").exists()
    assert cli("summary", tmp_path / "copy").out == whole != ""


def test_a_swept_name_with_its_section_is_told_to_drop_it(run):
    ending = run("[sweep]\nsensor.gain = [1, 2]")
    assert ending.code == 2
    assert "bare name" in ending.err


def test_a_comment_in_a_windows_code_page_is_no_fault(cli, tmp_path):
    study = toys.study_file(tmp_path)
    study.write_bytes(study.read_bytes() + "# Steps of 5 µm\r\n".encode("cp1252"))
    assert cli("run", study, "--out", tmp_path / "s", "--dry-run").code == 0
