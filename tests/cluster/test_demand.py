from subprocess import PIPE

import pytest
from distributed import Client, LocalCluster

import mcstudy
from mcstudy.cluster.demand import Demand, workers_wanted
from mcstudy.cluster.preflight import check_workers
from tests import toys
from tests.loopback import THREADS
from tests.tuning.conftest import MODEL

DRIVER = """
import sys, time
from mcstudy.cluster.connect import connect
from mcstudy.cluster.demand import Demand
with connect(scheduler=sys.argv[1]) as client, Demand(client) as demand:
    demand.tell(240, 0.25)
    print("told", flush=True)
    time.sleep(600)
"""


@pytest.fixture
def cluster():
    """A cluster with no workers yet, which are threads of this process."""
    with LocalCluster(
        n_workers=0, threads_per_worker=1, scheduler_kwargs={"dashboard": False}, **THREADS
    ) as started:
        yield started


def state_of(scheduler):
    replaced = "adaptive_target" in vars(scheduler)
    return set(scheduler.plugins), dict(scheduler.handlers), replaced, scheduler.adaptive_target()


@pytest.mark.parametrize(
    ("tasks", "seconds", "threads", "wanted"),
    [
        (240, 0.25, [], 12),
        (240, 0.25, [4], 3),
        (240, 0.001, [], 1),
        (3, 3600, [], 3),
        (8, None, [1], 8),
        (10**6, None, [], 64),
        (20, 0.25, [1] * 8, 8),
        (2, 0.25, [1] * 8, 2),
    ],
)
def test_workers_are_wanted_by_the_work_and_kept_while_they_have_some(
    tasks, seconds, threads, wanted
):
    assert workers_wanted(tasks, seconds, 5, threads) == wanted


def test_an_empty_cluster_grows_for_the_check_and_the_work_and_then_shrinks(cluster, eventually):
    before = state_of(cluster.scheduler)
    cluster.adapt(minimum=0, maximum=3, interval="50ms")
    with Client(cluster, set_as_default=False) as client:
        check_workers(client)
        with Demand(client) as demand:
            demand.tell(240, 0.25)
            eventually(lambda: len(client.nthreads()) == 3)
        eventually(lambda: not client.nthreads())
        assert state_of(cluster.scheduler) == before


@pytest.mark.slow
def test_a_killed_driver_takes_only_its_own_demand_with_it(cluster, start, eventually):
    before = state_of(cluster.scheduler)
    driver = start("-c", DRIVER, cluster.scheduler_address, stdout=PIPE)
    assert driver.stdout.readline() == "told\n"
    with Client(cluster, set_as_default=False) as client:
        Demand(client).tell(2)
        assert cluster.scheduler.adaptive_target() == 12
        driver.kill()
        eventually(lambda: cluster.scheduler.adaptive_target() == 2)
    eventually(lambda: state_of(cluster.scheduler) == before)


@pytest.mark.slow
@pytest.mark.parametrize("minimum", [0, 1])
def test_tuning_takes_a_cluster_to_its_maximum(cluster, client, tmp_path, eventually, minimum):
    def tune(folder, pause_s, **where):
        table = {"minimize": "loss", "trials": 16, "space": {"x": {"linear": [-5, 5]}}}
        study = mcstudy.Study(MODEL, members=256, parameters={"pause_s": pause_s}, tune=table)
        best = mcstudy.tune(study, tmp_path / folder, progress=False, **where)
        return best["params"], best["value"], best["holdout"]

    adaptive = cluster.adapt(minimum=minimum, maximum=4, interval="100ms")
    found = tune("adaptive", 0.05, scheduler=cluster.scheduler_address)
    assert {"status": "up", "n": 4} in [change for _, change in adaptive.log]
    eventually(lambda: len(cluster.scheduler.workers) == minimum)
    assert found == tune("fixed", 0, client=client)


@pytest.mark.slow
@pytest.mark.parametrize("minimum", [0, 1])
def test_a_run_takes_a_cluster_to_its_maximum(cluster, run, tmp_path, minimum):
    adaptive = cluster.adapt(minimum=minimum, maximum=4, interval="100ms")
    study, address = toys.study(16 * 80, pause_s=0.25), cluster.scheduler_address
    found = mcstudy.run(study, tmp_path / "adaptive", scheduler=address, progress=False)
    assert {"status": "up", "n": 4} in [change for _, change in adaptive.log]
    assert found.end.equals(run(toys.study(16 * 80)).end)
