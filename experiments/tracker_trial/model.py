"""The tracker on trial: scenes with known truth, tracked with no settings, beside trackpy."""

import threading
import warnings
from typing import Literal

import numpy as np
import pandas as pd
from trial_scenes import SCENES, normal

import mcstudy
from mcstudy import Mean, Model, Output, Proportion, Section, parameter, stage

HONEST = (0.7, 1.4)  # The velocity's error, over its stated standard deviation.
TIE = 0.002  # Shares of wrong links that differ by less are the same to a user.
ONE_PEER = threading.Lock()  # trackpy numbers its tracks with a counter that all threads share.


class Scene(Section):
    scene: Literal[tuple(SCENES)] = parameter("crystal", "The kind of motion")
    frames: int = parameter(80, "Length of the recording", ge=8)
    noise_px: float = parameter(0.1, "Error of a detection, per axis", units="px", gt=0)
    spacing_px: float = parameter(20.0, "Distance between particles", units="px", gt=0)
    speed: float = parameter(1.0, "Scales the motion, in spacings", gt=0)
    missed: float = parameter(0.0, "Chance that a particle is not detected", ge=0, le=0.5)


class Tracking(Section):
    smooth: bool = parameter(False, "Smooth the tracks")


def detect(rng, scene, frames, noise_px, spacing_px, speed, missed):
    """Return a table of detections with their truth. Some particles are dimmer than others."""
    # Members meet the same random numbers at every point; a child gives each point its own scene.
    point = [
        list(SCENES).index(scene),
        *(int(1e3 * v) for v in (noise_px, spacing_px, speed, missed)),
    ]
    rng = np.random.default_rng([rng.integers(2**63), *point])
    place, velocity = spacing_px * SCENES[scene](rng, frames, speed)
    noise = noise_px * np.exp(rng.uniform(0, 0.3) * rng.normal(size=place.shape[1]))
    seen = place + noise * normal(rng, *place.shape)
    frame, identity = np.nonzero(np.isfinite(place) & (rng.random(place.shape) >= missed))
    columns = {"frame": frame, "identity": identity}
    for name, values in ("{}", seen), ("true_{}", place), ("true_v{}", velocity):
        columns[name.format("x")] = values[frame, identity].real
        columns[name.format("y")] = values[frame, identity].imag
    return pd.DataFrame(columns)


def steps(table, track, names=("x", "y")):
    """Return two-frame velocities along the tracks that a column names."""
    change = table.sort_values("frame").groupby(track)[["frame", *names]].diff()
    return change[list(names)].div(change.frame, axis=0).loc[table.index].to_numpy()


def link_faults(tracks):
    """Return the share of links that are wrong, and the share of true links that were not made."""
    before = tracks.sort_values("frame").groupby("particle").identity.shift().loc[tracks.index]
    made, right = before.notna().sum(), (before == tracks.identity).sum()
    return (made - right) / max(made, 1), 1 - right / (len(tracks) - tracks.identity.nunique())


def rms(values):
    return np.sqrt(np.nanmean(np.square(values)))


def peer_tracks(table):
    """Link by trackpy, told each frame's true drift and how far the true steps stray from it.

    Its plain linker and its velocity predictor both try, and the truth picks the better.
    """
    import trackpy

    trackpy.quiet()
    drift = (
        table.groupby("frame")[["true_vx", "true_vy"]].mean().rolling(2).mean().fillna(0).cumsum()
    )
    moved = table.assign(
        u=table.x - table.frame.map(drift.true_vx), v=table.y - table.frame.map(drift.true_vy)
    )
    reach = 1.2 * np.nanquantile(np.hypot(*steps(moved, "identity", "uv").T), 0.999)
    options = {"memory": 3, "adaptive_stop": reach / 20, "pos_columns": ["u", "v"]}
    attempts = [
        pd.concat(link((rows for _, rows in moved.groupby("frame")), reach, **options))
        for link in (trackpy.link_df_iter, trackpy.predict.NearestVelocityPredict().link_df_iter)
    ]
    return min(attempts, key=lambda tracks: sum(link_faults(tracks)))


def score_peer(table):
    with ONE_PEER, warnings.catch_warnings(action="ignore"):
        tracks = peer_tracks(table)
    wrong, lost = link_faults(tracks)
    error = rms(steps(tracks, "particle") - tracks[["true_vx", "true_vy"]].to_numpy())
    return {"trackpy_wrong": wrong, "trackpy_lost": lost, "trackpy_velocity_error": error}


def score(tracks, peer):
    """Score all rows but each track's first, which has no two-frame velocity to compare with."""
    wrong, lost = link_faults(tracks)
    differences = steps(tracks, "particle", ("x_measured", "y_measured"))
    later = np.isfinite(differences[:, 0])
    rows = tracks[later]
    truth = rows[["true_vx", "true_vy"]].to_numpy()
    velocity_error = rms(rows[["vx", "vy"]].to_numpy() - truth)
    position_error = rms(rows[["x", "y"]].to_numpy() - rows[["true_x", "true_y"]].to_numpy())
    gain = velocity_error / rms(differences[later] - truth)
    honesty = velocity_error / rms(rows[["vx_std", "vy_std"]].to_numpy())
    faults = {
        "noisier": gain > 1,
        "dishonest": not HONEST[0] <= honesty <= HONEST[1],
        "worse_links": wrong > peer["trackpy_wrong"] + TIE,
    }
    return faults | {
        "wrong": wrong,
        "lost": lost,
        "position_error": position_error,
        "velocity_error": velocity_error,
        "over_differences": gain,
        "velocity_honesty": honesty,
        "position_honesty": position_error / rms(rows[["x_std", "y_std"]].to_numpy()),
        "good": not any(faults.values()),
    }


MEANS = {
    "wrong": Output("share of links that are wrong"),
    "lost": Output("share of true links that were not made"),
    "stated_wrong": Output("share of wrong links, as the tracker estimates it"),
    "position_error": Output("RMS error of position, per axis", units="px"),
    "velocity_error": Output("RMS error of velocity, per axis", units="px/frame"),
    "over_differences": Output("velocity error over that of two-frame differences"),
    "velocity_honesty": Output("velocity error over the stated one"),
    "position_honesty": Output("position error over the stated one"),
    "trackpy_wrong": Output("share of trackpy's links that are wrong"),
    "trackpy_lost": Output("share of true links that trackpy did not make"),
    "trackpy_velocity_error": Output("RMS error of trackpy's differences", units="px/frame"),
}
SHARES = {
    "noisier": Output("scenes with velocities worse than two-frame differences"),
    "dishonest": Output("scenes whose velocity error is not within 0.7 to 1.4 of the stated one"),
    "worse_links": Output("scenes with more wrong links than trackpy"),
    "good": Output("scenes with none of these three faults"),
    "warned": Output("scenes with a warning"),
    "silent_miss": Output("scenes with a fault and no warning"),
    "false_alarm": Output("good scenes with a warning"),
}


@stage(MEANS | SHARES, seconds=1.0)
def trial(scene, frames, noise_px, spacing_px, speed, missed, smooth, rng):
    table = detect(rng, scene, frames, noise_px, spacing_px, speed, missed)
    with warnings.catch_warnings(action="ignore"):
        tracks = mcstudy.track(table, smooth=smooth)
    quality, peer = tracks.attrs["quality"], score_peer(table)
    scores, warned = score(tracks, peer), bool(quality["warnings"])
    return (peer | scores) | {
        "stated_wrong": quality["wrong_links"],
        "warned": warned,
        "silent_miss": not (scores["good"] or warned),
        "false_alarm": scores["good"] and warned,
    }


model = Model(
    "tracker trial",
    sections={"recording": Scene, "tracking": Tracking},
    stages=[trial],
    metrics={f"mean_{name}": Mean(name) for name in MEANS}
    | {f"share_{name}": Proportion(name) for name in SHARES},
)
