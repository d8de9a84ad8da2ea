import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from mcstudy import InputError
from mcstudy.cluster.connect import connect
from mcstudy.cluster.queues.description import read_description
from mcstudy.cluster.queues.jobs import describe_jobs

EXAMPLES = Path(__file__).parents[2] / "cluster"
SLURM = 'system = "slurm"\n'


@pytest.fixture
def cluster_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write(text, encoding="utf-8"):
        (tmp_path / "site.toml").write_text(text, encoding=encoding)
        return tmp_path / "site.toml"

    return write


@pytest.mark.parametrize(
    ("system", "directives"),
    [
        ("slurm", ["#SBATCH --cpus-per-task=16", "#SBATCH --mem=16G", "#SBATCH -t 01:00:00"]),
        ("pbs", ["#PBS -l select=1:ncpus=16:mem=16GB", "#PBS -l walltime=01:00:00"]),
        ("sge", ["#$ -pe smp 16", "#$ -l h_rt=01:00:00"]),
        ("lsf", ["#BSUB -n 16", "#BSUB -W 01:00"]),
    ],
)
def test_the_examples_give_scripts_and_make_nothing(system, directives, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    script, threads = describe_jobs(EXAMPLES / f"{system}.toml")
    assert set(directives) <= set(script.splitlines())
    assert "tls://" in script
    assert threads == 64
    assert not os.listdir()


def test_the_commented_keys_of_the_examples_are_valid(cluster_file):
    for example in sorted(EXAMPLES.glob("*.toml")):
        text = re.sub(r"(?m)^# (\w+ = )", r"\1", example.read_text())
        assert read_description(cluster_file(text)).account == "plasma"


@pytest.mark.parametrize(
    ("text", "directive"),
    [
        (SLURM + 'walltime = "2-01:30:00"', "#SBATCH -t 49:30:00"),
        (SLURM + "walltime = 01:30:00", "#SBATCH -t 01:30:00"),
        ('system = "LSF"\nwalltime = "01:29:01"', "#BSUB -W 01:30"),
        (SLURM + 'memory = "500 mb"', "#SBATCH --mem=500M"),
        (SLURM + "cores = 3", "#SBATCH --mem=3G"),
        (SLURM + 'directives = ["#SBATCH --qos=long"]', "#SBATCH --qos=long"),
        ('system = "sge"\ncores = 2\ndirectives = ["#$ -pe smp 2"]', "#$ -pe smp 2"),
    ],
)
def test_times_and_sizes_are_put_as_each_system_reads_them(cluster_file, text, directive):
    assert directive in describe_jobs(cluster_file(text))[0].splitlines()


@pytest.mark.parametrize("asked", ["--mem-per-cpu=2G", "--qos=a --mem-per-gpu 2G"])
def test_a_directive_for_memory_takes_the_place_of_the_default(cluster_file, asked):
    script = describe_jobs(cluster_file(f'{SLURM}directives = ["{asked}"]'))[0]
    assert [line for line in script.splitlines() if "--mem" in line] == [f"#SBATCH {asked}"]


@pytest.mark.parametrize("encoding", ["utf-16", "cp1252"])
def test_a_file_saved_on_windows_reads_the_same(cluster_file, encoding):
    text = SLURM + "jobs = 3  # für µ\n"
    clean = read_description(cluster_file(text))
    assert read_description(cluster_file(text.replace("\n", "\r\n"), encoding)) == clean


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", '"system" is missing'),
        ("system = slurm", "not valid TOML"),
        ('sytem = "slurm"', 'Did you mean "system"'),
        ('system = "slrum"', 'Did you mean "slurm"'),
        (SLURM + 'partition = "short"', 'Did you mean "queue"'),
        (SLURM + "jobs = 0", "jobs = 0: it should be greater"),
        (SLURM + 'cores = "4"', "cores = '4': .* integer"),
        (SLURM + "jobs = 1000\ncores = 128", "limit of 20000"),
        (SLURM + "memory = 16", "with a unit"),
        (SLURM + 'cores = 64\nmemory = "1GB"', "for a whole job"),
        (SLURM + 'walltime = "01:30"', "HH:MM:SS"),
        (SLURM + 'walltime = "00:00:00"', "at least a minute"),
        (SLURM + 'queue = "a\\ntouch x"', "queue = .* only letters"),
        (SLURM + 'account = "$(id) b"', "account = .* only letters"),
        (SLURM + 'directives = ["-x a\\ntouch x"]', "one line"),
        (SLURM + 'directives = ["# SBATCH --qos=long"]', "for a comment"),
        (SLURM + 'folder = "~no-such-user/jobs"', "no such home"),
        (SLURM + 'host = "a"\ninterface = "b"', "Keep one"),
        (SLURM + 'memory = "4GB"\ndirectives = ["--mem-per-cpu=1G"]', "both ask for memory"),
        ('system = "sge"\ncores = 4', "-pe smp 4"),
        ('system = "sge"\nmemory = "4GB"', "h_vmem"),
    ],
)
def test_a_fault_is_named_with_its_fix(cluster_file, text, message):
    with pytest.raises(InputError, match=rf"site\.toml: .*{message}"):
        describe_jobs(cluster_file(text))


def test_paths_stay_text_when_the_script_runs(cluster_file, tmp_path, monkeypatch):
    folder = tmp_path / "it's $(touch ran) `touch ran`\n; %s"
    folder.mkdir()
    python = tmp_path / "my $(touch ran) python"
    python.write_text('#!/bin/sh\nprintf "%s|" "$PWD" "$GREETING" "$@"')
    python.chmod(0o755)
    file = cluster_file(f'{SLURM}python = "{python}"\nsetup = ["export GREETING=$(echo hello)"]')
    monkeypatch.chdir(folder)
    script = describe_jobs(file)[0]
    said = subprocess.check_output(["bash", "-c", script], cwd=tmp_path, text=True).split("|")
    assert said[:2] == [str(folder), "hello"]
    assert said[-2] == f"{folder}/mcstudy-jobs/RUN/key.pem"
    assert not list(tmp_path.rglob("ran"))


def test_loading_dask_jobqueue_leaves_ctrl_c_alone(cluster_file, monkeypatch):
    for name in [name for name in sys.modules if name.startswith("dask_jobqueue")]:
        monkeypatch.delitem(sys.modules, name)
    handler = signal.getsignal(signal.SIGINT)
    describe_jobs(cluster_file(SLURM))
    assert signal.getsignal(signal.SIGINT) is handler


def test_a_missing_extra_is_named(cluster_file, monkeypatch):
    monkeypatch.setitem(sys.modules, "dask_jobqueue", None)
    with pytest.raises(InputError, match='"cluster" extra'):
        describe_jobs(cluster_file(SLURM))


def test_a_missing_batch_system_is_named(cluster_file, monkeypatch):
    monkeypatch.setenv("PATH", "")
    with pytest.raises(InputError, match="needs sbatch"), connect(cluster=cluster_file(SLURM)):
        pass
