"""What stopping each point by itself costs, and what it does to the estimates, over many seeds.

python -m benchmarks.each_point [SEEDS [RUNS]]

A run takes seconds for each seed, most of it to store and to read ten million members. So the same
members also go through the stopping rule in memory, and for the first RUNS seeds the two agree.
"""

import sys
import tempfile
import warnings

import numpy as np
import xarray as xr
from distributed import Client
from scipy.stats import beta

import mcstudy
from mcstudy import Model, Output, Proportion, Section, Streams, Study, parameter, stage
from mcstudy.running.stopping import LEAST_MEMBERS, members_wanted

RATES = np.array([1e-1, 1e-2, 1e-3, 1e-4, 1e-5])
SHARE = 0.1


class Channel(Section):
    rate: float = parameter(0.5, "Chance of an error")


@stage({"error": Output("an error")}, batched=True, seconds=1e-7)
def send(rate: float, streams: Streams) -> dict[str, np.ndarray]:
    return {"error": streams.uniform() < rate}


model = Model("errors", sections={"c": Channel}, stages=[send], metrics={"p": Proportion("error")})


def by_run(seed: int, client: Client) -> xr.Dataset:
    study = Study(model, seed=seed, sweep={"rate": RATES.tolist()})
    options = {"until": {"p": f"{SHARE:%}"}, "each_point": True, "max_members": 10**8}
    with tempfile.TemporaryDirectory() as store:
        mcstudy.run(study, store, client=client, progress=False, **options)
        return mcstudy.summarize(store)


def in_memory(seed: int) -> xr.Dataset:
    hits, counts = np.zeros((2, len(RATES)), np.int64)
    wanted = np.full(len(RATES), LEAST_MEMBERS)
    while (wanted > counts).any():
        for point in np.flatnonzero(wanted > counts):
            streams = Streams(seed, np.arange(counts[point], wanted[point]), send.name)
            hits[point] += send(RATES[point], streams)["error"].sum()
        counts, p = wanted, hits / wanted
        mcse = np.sqrt(p * (1 - p) / counts)
        excess = np.divide(mcse, SHARE * p, out=np.full(len(p), np.inf), where=hits > 0)
        wanted = members_wanted(counts, excess, np.zeros(len(p), bool), np.array(LEAST_MEMBERS))
    low, high = beta.ppf(0.025, hits, counts - hits + 1), beta.ppf(0.975, hits + 1, counts - hits)
    found = {"p": p, "p_mcse": mcse, "p_low": low, "p_high": high, "members": counts}
    return xr.Dataset({name: ("rate", values) for name, values in found.items()}, {"rate": RATES})


def report(found: xr.Dataset) -> None:
    needed, errors = (1 - RATES) / RATES / SHARE**2, found.p - RATES
    cost = found.members.sum("rate") / needed.sum()
    print(f"{cost.size} seeds. Members over needed: mean {cost.mean():.2f}, most {cost.max():.2f}")
    columns = {
        "members over needed": (found.members / needed).mean("seed"),
        "covered by the interval": ((found.p_low <= RATES) & (found.p_high >= RATES)).mean("seed"),
        "covered by 1.96 errors": (abs(errors) <= 1.96 * found.p_mcse).mean("seed"),
        "bias over the error": errors.mean("seed") / found.p_mcse.mean("seed"),
    }
    print(xr.Dataset(columns).to_dataframe().round(3).to_string(), flush=True)


def main(seeds: int = 200, runs: int = 5) -> None:
    warnings.simplefilter("error", mcstudy.ResultWarning)
    found = [in_memory(seed) for seed in range(seeds)]
    report(xr.concat(found, "seed"))
    loopback = dict.fromkeys(["dashboard_address", "worker_dashboard_address"], "127.0.0.1:0")
    with Client(
        processes=False, n_workers=1, host="127.0.0.1", protocol="tcp://", **loopback
    ) as client:
        for seed, expected in enumerate(found[:runs]):
            xr.testing.assert_allclose(by_run(seed, client)[list(expected)], expected, 1e-9, 0)
    print(f"The first {runs} seeds give the same in a run.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
