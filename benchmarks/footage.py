"""Locating, linking and filtering beside trackpy: accuracy and CPU time on the same frames.

    python -m benchmarks.footage [FOLDER] [--frames N]

FOLDER holds real footage: the images ``plasma_vortex/``, a U-Net's detections in them,
``plasma_vortex_unet.csv``, and perhaps MOSAIC's tracks of a crystal, ``plasma_crystal.csv``.
Without it, only the synthetic recordings are compared.
"""

import argparse
import itertools
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import trackpy
from PIL import Image

import mcstudy
from mcstudy.results.tables import aligned
from tests.footage import scenes

Row = tuple[str, str, str]


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[Any, float]:
    """Return the result, and the least CPU time of some runs."""
    seconds = []
    for _ in range(repeats):
        start = time.process_time()
        result = work()
        seconds.append(time.process_time() - start)
    return result, min(seconds)


def peer_tracks(frames: np.ndarray, diameter: int, minmass: float, search: float) -> pd.DataFrame:
    return trackpy.link(trackpy.batch(frames, diameter, minmass=minmass, processes=1), search)


def peer_predicted(table: pd.DataFrame, search: float) -> pd.DataFrame:
    """Link with trackpy's velocity predictor, narrowing the search where it would give up."""
    predictor = trackpy.predict.NearestVelocityPredict()
    frames = (rows for _, rows in table.groupby("frame"))
    return pd.concat(predictor.link_df_iter(frames, search, adaptive_stop=2, adaptive_step=0.9))


def triples(tracks: pd.DataFrame, x: str, y: str) -> tuple[float, float]:
    """Return the shares of detections that end a smooth and a rough triple of frames."""
    ordered = tracks.sort_values(["particle", "frame"])
    whole = ((ordered.particle.diff(2) == 0) & (ordered.frame.diff(2) == 2)).to_numpy()
    bend = np.hypot(*ordered[[x, y]].diff().diff().to_numpy().T)
    return np.mean(whole & (bend < 2)), np.mean(whole & (bend > 4))


def speeds(name: str, frames: np.ndarray, peer: Callable[[np.ndarray], Any]) -> Iterator[Row]:
    peer(frames[:2])
    _, theirs = timed(lambda: peer(frames))
    _, ours = timed(lambda: mcstudy.track(frames), repeats=4)
    rates = len(frames) / ours, len(frames) / theirs
    yield f"{name}: frames a second", f"{rates[0]:.0f} ({theirs / ours:.0f}x)", f"{rates[1]:.1f}"


def real_vortex(folder: Path) -> Iterator[Row]:
    frames = np.array([Image.open(path) for path in sorted((folder / "plasma_vortex").iterdir())])
    table = pd.read_csv(folder / "plasma_vortex_unet.csv")
    points = [rows[["x", "y"]].to_numpy() for _, rows in table.groupby("frame")]
    theirs, diameter, minmass = max(
        (
            scenes.f1_score(trackpy.batch(frames, size, minmass=mass, processes=1), points),
            size,
            mass,
        )
        for size, mass in itertools.product((7, 9, 11), (50, 100))
    )
    ours = scenes.f1_score(mcstudy.locate(frames), points)
    yield "Real vortex: F1 against the U-Net (trackpy: best of six)", f"{ours:.3f}", f"{theirs:.3f}"
    shares = triples(mcstudy.track(table), "x_measured", "y_measured")
    peers = triples(peer_predicted(table, 10), "x", "y")
    for kind, share, peer in zip(("smooth", "rough"), shares, peers, strict=True):
        yield f"U-Net detections: {kind} triples", f"{share:.1%}", f"{peer:.1%}"
    yield from speeds(
        "Real vortex", frames, partial(peer_tracks, diameter=diameter, minmass=minmass, search=8)
    )


def real_crystal(path: Path) -> Iterator[Row]:
    """Compare vx with central differences, for the six of MOSAIC's long tracks that swing most."""
    tracks, figures = mcstudy.track(path).rename(columns=str.lower), []
    for _, rows in tracks.groupby("trajectory"):
        if len(rows) > 100:
            central = (rows.x_measured.diff(2) / rows.frame.diff(2)).shift(-1).dropna()
            ours = rows.vx[central.index]
            figures.append((central.std(), ours.std() / central.std(), ours.corr(central)))
    _, amplitude, correlation = np.transpose(sorted(figures)[-6:])
    for name, values in ("amplitude", amplitude), ("correlation", correlation):
        label = f"Real crystal: {name} of vx against central differences"
        yield label, f"{values.min():.2f} to {values.max():.2f}", ""


def known_vortex() -> Iterator[Row]:
    paths = scenes.vortex(scenes.lattice((512, 512), 17, jitter=0.2), 25, 0.7 * 17, core=100)
    table = scenes.detections(paths, noise=0.2)
    links = map(scenes.correct_links, (mcstudy.track(table), peer_predicted(table, 13)))
    yield "Vortex of 0.7 spacings a frame: correct links", *(f"{share:.2%}" for share in links)


def crystal_accuracy(count: int) -> Iterator[Row]:
    study, frames, truth, velocity = scenes.crystal(
        particles=1000, width_px=896, height_px=896, frames=count, centroid="quadratic"
    )
    peer = peer_tracks(frames, 9, 300, 3).sort_values(["particle", "frame"])
    peer[["vx", "vy"]] = peer.groupby("particle")[["x", "y"]].diff()
    for name, known in ("no settings", None), ("with its study", study):
        pair = [
            t.assign(identity=scenes.match(t, truth)[0])
            for t in (mcstudy.track(frames, study=known), peer)
        ]
        label = f"1,000 particles, {name}"
        yield f"{label}: correct links", *(f"{scenes.correct_links(t):.3%}" for t in pair)
        pair = [tracks[tracks.frame > 0] for tracks in pair]
        yield f"{label}: position error, px", *(f"{scenes.rms_error(t, truth):.4f}" for t in pair)
        errors = (scenes.rms_error(tracks, velocity, ("vx", "vy")) for tracks in pair)
        yield f"{label}: velocity error, px/frame", *(f"{error:.4f}" for error in errors)


def crystal_speed(count: int) -> Iterator[Row]:
    _, frames, _, _ = scenes.crystal(
        particles=2000, width_px=1024, height_px=1024, frames=count, pixel_size_m=6e-5
    )
    name = "2,000 particles, 1024 x 1024"
    yield from speeds(name, frames, partial(peer_tracks, diameter=9, minmass=300, search=3))
    tracker = mcstudy.Tracker()
    for frame in itertools.islice(itertools.cycle([*frames, *frames[::-1]]), 64):
        tracker.update(frame)
    _, seconds = timed(lambda: [len(tracker.update(frame)) for frame in frames], repeats=3)
    yield f"{name}: frames a second, live", f"{len(frames) / seconds:.0f}", ""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?", type=Path, help="real footage")
    parser.add_argument("--frames", type=int, default=100, help="of each crystal")
    arguments = parser.parse_args()
    trackpy.quiet()
    warnings.filterwarnings("ignore", module="trackpy")
    rows = [*real_vortex(arguments.folder)] if arguments.folder else []
    if arguments.folder and (crystal := arguments.folder / "plasma_crystal.csv").exists():
        rows += real_crystal(crystal)
    rows += [*known_vortex(), *crystal_accuracy(arguments.frames), *crystal_speed(arguments.frames)]
    print("\n".join(aligned([("", "mcstudy", "trackpy"), *rows])))


if __name__ == "__main__":
    main()
