"""A picture of tracks over the last frame."""

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

_MOST_ROWS = 60_000


def draw_tracks(tracks: pd.DataFrame, backdrop: tuple[int, np.ndarray] | None, unit: str) -> Figure:
    """Draw each track in a colour of its own, and ring the last frame's particles."""
    shown = tracks
    if len(tracks) > _MOST_ROWS:
        shown = tracks[tracks["frame"] >= tracks["frame"].iloc[-_MOST_ROWS]]
    figure = Figure(figsize=(9, 9), layout="compressed")
    axes = figure.subplots()
    ordered = shown.sort_values(["particle", "frame"])
    points, numbers = ordered[["x", "y"]].to_numpy(), ordered["particle"].to_numpy()
    linked = np.diff(numbers) == 0
    colours = colormaps["hsv" if backdrop else "Dark2"](numbers[1:][linked] * 0.618034 % 1)
    steps = np.stack([points[:-1], points[1:]], axis=1)[linked]
    axes.add_collection(LineCollection(list(steps), colors=colours, linewidths=0.8))

    last = shown[shown["frame"] == (backdrop[0] if backdrop else shown["frame"].max())]
    ring = min(150.0, 25_000 / max(len(last), 1))
    axes.scatter(
        last["x"], last["y"], ring, facecolors="none", edgecolors="darkorange", linewidths=0.6
    )
    if backdrop:
        image = backdrop[1]
        finite = image[np.isfinite(image)]
        low, high = np.quantile(finite.astype(float), [0.001, 0.9995]) if len(finite) else (0, 1)
        axes.imshow(image, cmap="gray", vmin=low, vmax=high)
        axes.set(xlim=(-0.5, image.shape[1] - 0.5), ylim=(image.shape[0] - 0.5, -0.5))
    else:
        axes.set_aspect("equal", "datalim")
        axes.invert_yaxis()
    title = "No particles were found"
    if len(shown):
        frames = f"frames {shown['frame'].min()} to {shown['frame'].max()}"
        title = f"{shown['particle'].nunique():,} tracks, {frames}"
    axes.set_xlabel(f"x ({unit})", parse_math=False)
    axes.set_ylabel(f"y ({unit})", parse_math=False)
    axes.set_title(title)
    return figure
