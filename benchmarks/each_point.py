"""What stopping each point by itself costs, and what it does to the estimates, over many seeds.

python -m benchmarks.each_point [SEEDS [FIRST_SEED]]
"""

import sys
import tempfile
import warnings

import numpy as np
import xarray as xr
from distributed import Client

import mcstudy
from mcstudy import Model, Output, Proportion, Section, Streams, Study, parameter, stage

RATES = np.array([1e-1, 1e-2, 1e-3, 1e-4, 1e-5])
SHARE = 0.1


class Channel(Section):
    rate: float = parameter(0.5, "Chance of an error")


@stage({"error": Output("an error")}, batched=True, seconds=1e-7)
def send(rate: float, streams: Streams) -> dict[str, np.ndarray]:
    return {"error": streams.uniform() < rate}


model = Model("errors", sections={"c": Channel}, stages=[send], metrics={"p": Proportion("error")})


def summary(seed: int, client: Client) -> xr.Dataset:
    study = Study(model, seed=seed, sweep={"rate": RATES.tolist()})
    options = {"until": {"p": f"{SHARE:%}"}, "each_point": True, "max_members": 10**8}
    with tempfile.TemporaryDirectory() as store:
        mcstudy.run(study, store, client=client, progress=False, **options)
        return mcstudy.summarize(store)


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


def main(seeds: int = 200, first: int = 0) -> None:
    warnings.simplefilter("error", mcstudy.ResultWarning)
    loopback = dict.fromkeys(["dashboard_address", "worker_dashboard_address"], "127.0.0.1:0")
    found = []
    with Client(
        processes=False,
        n_workers=1,
        threads_per_worker=1,
        host="127.0.0.1",
        protocol="tcp://",
        **loopback,
    ) as client:
        for seed in range(first, first + seeds):
            found.append(summary(seed, client))
            if len(found) % 25 == 0 or len(found) == seeds:
                report(xr.concat(found, "seed"))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
