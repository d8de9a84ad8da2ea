"""The whole camera frames from which a member's measurements come."""

import math
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import cast

import numpy as np

from mcstudy.common.errors import InputError, RunError
from mcstudy.common.replacing import replacing
from mcstudy.model.streams import Streams
from mcstudy.physics.parameters import NO_DRIVE, Camera, Drive, Optics, Plasma
from mcstudy.study.resolved import MAX_MEMBERS
from mcstudy.study.study import Study, resolved
from mcstudy.study.sweep import check_count

FILMED = {name for each in (Plasma, Drive, Camera, Optics) for name in each.model_fields}
"""The parameters on which the frames depend."""

_LARGEST_ARRAY_BYTES = 4e9
_LARGEST_PLAIN_TIFF_BYTES = 3.9e9


class Film:
    """One member's frames, drawn a few at a time."""

    def __init__(self, study: Study, member: int) -> None:
        sections = study.model.sections
        if [sections.get(name) for name in ("plasma", "camera", "optics")] != [
            Plasma,
            Camera,
            Optics,
        ]:
            raise InputError(f'Only the model "dust" has frames, and this is "{study.model.name}".')
        self._streams = Streams(
            study.seed, np.array([check_count(member, "member", 0, MAX_MEMBERS - 1)]), "simulate"
        )
        point = study.replace(parameters=resolved(study).firsts(apart_from=FILMED)).point()
        self._plasma, self._camera = cast(Plasma, point["plasma"]), cast(Camera, point["camera"])
        self._optics = cast(Optics, point["optics"])
        self._drive = cast(Drive, point.get("drive", NO_DRIVE))
        self.shape = self._camera.frames, self._camera.height_px, self._camera.width_px
        self.dtype = np.dtype(np.uint8 if self._optics.bit_depth <= 8 else np.uint16)
        self.nbytes = math.prod(self.shape) * self.dtype.itemsize

    def __iter__(self) -> Iterator[np.ndarray]:
        from mcstudy.physics.film import MemberFilm
        from mcstudy.physics.kernel_arguments import gain_of, sensor_of
        from mcstudy.physics.motion import simulate_batch

        motion = simulate_batch(self._plasma, self._camera, self._streams, self._drive)
        member = int(self._streams.members[0])
        if motion["failed"]:
            raise RunError(f"Member {member} has no frames: {motion['failed'][0]}.")
        sensor, gain = (
            sensor_of(self._camera, self._optics, self._streams.seed),
            gain_of(self._optics),
        )
        return MemberFilm(
            sensor, gain, member, motion["truth"][0], motion["truth_velocity"][0]
        ).frames()

    def write_tiff(self, path: Path) -> None:
        """Write a page per frame. A file already there is replaced only by a finished one."""
        import tifffile

        if os.path.isdir(path):
            raise InputError(f"{path} is a folder. Name a file.")
        with replacing(path) as draft:
            if (free := shutil.disk_usage(path.parent).free) < self.nbytes:
                sizes = f"{self.nbytes / 1e9:.1f} GB, and its disk has {free / 1e9:.1f} GB free"
                raise InputError(f"{path} needs {sizes}. Lower frames, or choose another disk.")
            tifffile.imwrite(
                draft,
                iter(self),
                shape=self.shape,
                dtype=self.dtype,
                photometric="minisblack",
                bigtiff=self.nbytes > _LARGEST_PLAIN_TIFF_BYTES,
            )


def render(study: Study, *, member: int = 0) -> np.ndarray:
    """Return the very frames that a member's measurements come from, as (frame, row, column).

    The study must not sweep the plasma, the drive, the camera or the optics. The limit is 4 GB of
    frames; the command ``mcstudy render`` streams any number to a file.
    """
    film = Film(study, member)
    if film.nbytes > _LARGEST_ARRAY_BYTES:
        raise InputError(
            f"These frames take {film.nbytes / 1e9:.1f} GB, and the limit for an array is 4 GB. "
            "Lower frames, or write them to a file with `mcstudy render`."
        )
    return np.fromiter(film, np.dtype((film.dtype, film.shape[1:])), film.shape[0])
