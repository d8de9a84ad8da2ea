"""The six studies, as mcstudy is told them and as the peers are."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

import mcstudy
from benchmarks.peers.study import FRAME_S, PIXEL_M, SPACING, VARIANCE_PER_KELVIN, Pulse, Study
from mcstudy.physics.crystal import starting_sites
from mcstudy.physics.units import to_pixels

_EXPERIMENTS = Path(__file__).parents[1] / "experiments"


@dataclass(frozen=True, eq=False)
class Case:
    """A study, and how much of it each side computes in one round."""

    name: str
    file: str
    peer: Study
    members: int
    peer_members: int
    rounds: int = 3
    changes: dict[str, Any] = field(default_factory=dict)

    @property
    def path(self) -> Path:
        return _EXPERIMENTS / self.file

    def whole_study(self) -> mcstudy.Study:
        return mcstudy.Study.from_file(self.path).replace(parameters=self.changes)

    def study(self) -> mcstudy.Study:
        """Return the study with a recording as long as the peer's."""
        return self.whole_study().replace(parameters={"frames": self.peer.frames})

    def peer_study(self) -> Study:
        """A crystal can relax in many ways, so the peer is given our sites. Neither is timed."""
        point = self.study().point("truth")
        sites = starting_sites(point["plasma"], to_pixels(point["plasma"], point["camera"]))
        return replace(self.peer, sites=sites.T)


_CRYSTAL = Study(
    cutoff=7.6295 * SPACING,
    steps=2,
    frames=100,
    width=800,
    height=800,
    methods=("moment-baseline",),
    estimators=("ptv", "kalman", "ekf", "ekf-tracked"),
    sigma_q=np.geomspace(0.005, 0.08, 5),
    measurement_variance=0.045**2,
)
_SHOCK = Study(
    cutoff=_CRYSTAL.cutoff,
    steps=5,
    jitter=0.0,
    initial_variance=600 * VARIANCE_PER_KELVIN,
    damping=1.0 * FRAME_S,
    thermal_variance=300 * VARIANCE_PER_KELVIN,
    pulse=Pulse(1.0 * FRAME_S**2 / PIXEL_M, -0.0165 / PIXEL_M, 0.003 / PIXEL_M, 100, 20),
    frames=150,
    width=1120,
    height=960,
    methods=("quadratic",),
    gate=5.0,
    estimators=(*_CRYSTAL.estimators, "imm"),
    sigma_q=np.array([0.0003, 0.001, 0.003, 0.01, 0.02, 0.05, 0.1]),
    measurement_variance=0.035**2,
    verlet=True,
)
_BEST = Study(
    methods=("quadratic",),
    background_sigma=12.0,
    estimators=("ekf-joint",),
    sigma_q=np.array([0.0205]),
    measurement_variance=0.0343**2,
)
_REAL = {"shot_noise_gain": 1, "exposure_fraction": 0.5, "bit_depth": 12, "centroid": "quadratic"}

PAPER = Case("paper", "paper.toml", Study(), members=1024, peer_members=128)
CASES = {
    case.name: case
    for case in (
        PAPER,
        Case(
            "shot-noise",
            "paper.toml",
            Study(shot_noise_gain=1),
            members=256,
            peer_members=64,
            rounds=2,
            changes={"shot_noise_gain": 1},
        ),
        Case(
            "real-camera",
            "paper.toml",
            Study(shot_noise_gain=1, exposure=0.5, bit_depth=12, methods=("quadratic",)),
            members=256,
            peer_members=64,
            rounds=2,
            changes=_REAL,
        ),
        Case("best", "best.toml", _BEST, members=128, peer_members=64, rounds=2),
        Case("crystal", "crystal.toml", _CRYSTAL, members=6, peer_members=1, rounds=2),
        Case("shock", "shock.toml", _SHOCK, members=4, peer_members=1, rounds=2),
    )
}
