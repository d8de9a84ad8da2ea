"""Frames that can be read in any order, and the limits of a frame's size."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mcstudy.common.errors import InputError

MOST_PIXELS = 2**26


class Stack(NamedTuple):
    numbers: Sequence[int]  # Of each frame, rising from 0.
    read: Callable[[int], np.ndarray]  # By place, not by number.


def check_size(name: object, height: int, width: int) -> None:
    if height * width > MOST_PIXELS:
        raise InputError(
            f"{name}: a frame of {width:,} × {height:,} pixels is beyond the limit of "
            f"{MOST_PIXELS:,} (8192 × 8192). Crop or bin it."
        )
    if min(height, width) < 3:
        raise InputError(f"{name}: a frame of {width} × {height} pixels is too small for a spot.")


def array_stack(name: object, array: np.ndarray) -> Stack:
    """A last axis of 3 or 4 is colour."""
    colour = array.ndim == 4 or (array.ndim == 3 and array.shape[-1] in (1, 3, 4))
    if array.ndim - colour not in (2, 3) or (colour and array.shape[-1] > 4):
        raise InputError(
            f"{name} has the shape {array.shape}. Give (frame, row, column), or (row, column) for "
            "one frame; colour goes in a last axis."
        )
    frames = array if array.ndim - colour == 3 else array[None]
    check_size(name, *frames.shape[1:3])
    return Stack(range(len(frames)), frames.__getitem__)
