"""Tracking a simulated member as `track` does its rendered frames. The truth only scores it."""

from collections.abc import Sequence

import numpy as np

from mcstudy.common.errors import RunError
from mcstudy.common.warnings import collect_warnings
from mcstudy.kernels.filtering.track_filter import NIS, RESULTS, VX, VY, Rows
from mcstudy.kernels.linking.along_flow import Links
from mcstudy.kernels.locating.uneven_spots import X, Y
from mcstudy.physics.film import MemberFilm
from mcstudy.tracking.filtering.fitting import fit_filter
from mcstudy.tracking.filtering.run import TrackFilter
from mcstudy.tracking.linking.tables import earlier_rows, linked_rows, links_of
from mcstudy.tracking.locating.centroids import AUTO
from mcstudy.tracking.locating.locator import Locator, sample_places, sample_size
from mcstudy.tracking.locating.view import Area
from mcstudy.tracking.method import Context
from mcstudy.tracking.parameters import Link, Locate


def link_member(film: MemberFilm, variants: Sequence[tuple[Locate, Link, Context]]) -> list[Rows]:
    """Return each variant's linked detections. A frame is drawn once, and located once each way."""
    keys = [(locate, repr([c.values[k] for k in locate.method.asks])) for locate, _, c in variants]
    places = sample_places(len(film))[: sample_size(film.pixels)]
    sample = [next(film.frames(place, place + 1)) for place in places]
    with collect_warnings():  # The scores say more than a verdict without the truth could.
        ways = {key: context for key, (_, _, context) in zip(keys, variants, strict=True)}
        locators = {key: Locator(sample, _asked(key[0]), c, Area()) for key, c in ways.items()}
        spots: dict[object, list[np.ndarray]] = {key: [] for key in locators}
        for frame in film.frames():
            for key, locator in locators.items():
                spots[key].append(locator.locate(frame))
    linked = []
    for key, (_, link, context) in zip(keys, variants, strict=True):
        ticks = np.repeat(np.arange(len(film)), list(map(len, spots[key])))
        found = np.concatenate(spots[key])
        points = found[:, X] + 1j * found[:, Y]
        links, _ = link.method.link_table(ticks, points, link, context, 1)
        linked.append(linked_rows(ticks, points, links))
    return linked


def _asked(locate: Locate) -> Locate:
    """Plain settings see the frames as the kernels do, whose camera has no faults to repair."""
    if locate.method is AUTO:
        return locate.left_open()
    return locate.changed(repair=False, invert=False) if locate.is_plain else locate


def pack_rows(rows: Rows, table: np.ndarray) -> None:
    """Write rows into a table of `LINKED_COLUMNS` that is full of NaN."""
    if len(rows.tick) > len(table):
        raise RunError(
            f"there are {len(rows.tick):,} detections, and a study holds {len(table):,} for this "
            "linker. Most must be false: raise the threshold"
        )
    table[: len(rows.tick)] = np.column_stack(rows[:-1])


def filter_member(asked: TrackFilter, measured: np.ndarray, table: np.ndarray | None) -> np.ndarray:
    """Return results (result, frame, particle), from a packed ``table`` or from ``measured``."""
    frame, particle = np.nonzero(np.isfinite(measured[..., 0]))
    points = measured[frame, particle] @ [1, 1j]
    if table is None:
        order = np.lexsort((points.real, points.imag, frame))
        rows = linked_rows(
            frame[order], points[order], links_of(frame[order], particle[order], asked.memory)
        )
    else:
        table = table[np.isfinite(table[:, 0])]
        tick, number, slot = table[:, :3].T.astype(np.int64, order="C")
        links = Links(number, slot, table[:, 5:].copy(), np.empty(0))
        rows = linked_rows(tick, table[:, 3] + 1j * table[:, 4], links)
    fit = fit_filter(asked, rows)
    if fault := fit.faults.get("estimator"):
        raise RunError(fault.partition(". ")[0])
    with collect_warnings():  # A flaw fails the member if it is scored.
        found = fit.results()
    begins = earlier_rows(fit.rows.number) < 0  # There is no innovation, and maybe no velocity.
    found[NIS, begins], found[VX : VY + 1, begins] = (
        np.nan,
        np.nan_to_num(found[VX : VY + 1, begins]),
    )
    # Rows are in the order of frame, y and x, which leads from a measurement back to its own.
    keys = np.rec.fromarrays([rows.tick, rows.measured[:, 1], rows.measured[:, 0]])
    own = keys.searchsorted(np.rec.fromarrays([frame, points.imag, points.real], keys.dtype))
    results = np.full((RESULTS, *measured.shape[:2]), np.nan)
    results[:, frame, particle] = found[:, own]
    return results
