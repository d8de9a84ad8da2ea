"""Which columns of a table hold the frame and the position, as other trackers name them."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

from mcstudy.common.delimited import tidy
from mcstudy.common.errors import InputError, suggest

NEEDED = ("frame", "x", "y")
METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9, "inch": 0.0254}
PIXELS = "px"

# In lower case, without spaces and marks. Of two that a table has, the earlier counts.
_AXIS = (
    "{0} position{0} {0}position pos{0} {0}pos {0}coordinate {0}coord coord{0} {0}m centroid{0} "
    "{0}centroid center{0} {0}center centre{0} {0}centre locationcenter{0} location{0} {0}c"
)
_COUNTS = (
    "frame frames framenumber frameno framenr framenum framen frameid frameindex frameidx "
    "slice slicen sliceno slicenumber imagenumber timepoint"
)
_TIMES = ["t", "time", "positiont", "timestamp"]
_USUAL = {
    "frame": [*_COUNTS.split(), *_TIMES],
    "x": [*_AXIS.format("x").split(), "centroid1"],
    "y": [*_AXIS.format("y").split(), "centroid0"],
    "z": [*_AXIS.format("z").split(), "slice"],
}
_SPELLINGS = {
    PIXELS: "px|pix|pixels?",
    "um": "[uμ]m|microns?|micromet(?:er|re)s?",
    "inch": "inch(?:es)?",
    **{unit: unit for unit in ("m", "cm", "mm", "nm", "s", "ms", "sec")},
}
_BRACKETS = re.compile(r"[(\[]([^()\[\]]*)[)\]]$")
_SUFFIX = re.compile(rf"(?:[\s_/]+({'|'.join(_SPELLINGS.values())})|(px|pix|pixels?))$")


def unit_of(name: object) -> str:
    """Return the unit of length that a name ends in, as ``X (µm)`` does, or nothing."""
    unit = _split(name)[1]
    return unit if unit in (*METRES, PIXELS) else ""


def is_time(name: object) -> bool:
    """Tell whether a column may hold the readings of a clock, and not frame numbers."""
    stem, unit = _split(name)
    return stem in _TIMES or "time" in stem.replace("timepoint", "") or unit in ("s", "ms", "sec")


def _split(name: object) -> tuple[str, str]:
    """Return a name's letters and digits, and its unit. Brackets that hold no unit are kept."""
    text, unit = unicodedata.normalize("NFKC", tidy(name).replace("Âµ", "µ")).lower(), ""
    if found := _BRACKETS.search(text) or _SUFFIX.search(text):
        spelt = found[found.lastindex or 0].strip()
        unit = next((k for k, forms in _SPELLINGS.items() if re.fullmatch(forms, spelt)), "")
        text = text[: found.start()] if unit or spelt in ("frame", "frames") else text
    return re.sub("[^a-z0-9]", "", text), unit


def usual_places(role: str, names: Sequence[Any]) -> list[int]:
    """Return the columns that usually play a role, with the likeliest first."""
    return [place for _, place in _ranked(role, names)]


def _ranked(role: str, names: Sequence[Any]) -> list[tuple[tuple[bool, int], int]]:
    usual, parts = _USUAL[role], list(map(_split, names))
    if ("centroid2", "") in parts:  # scikit-image counts the axes, and x is the last.
        axes = {"centroid0": "centroidz", "centroid1": "centroidy", "centroid2": "centroidx"}
        parts = [(axes.get(stem, stem), unit) for stem, unit in parts]
    return sorted(
        ((unit in METRES, usual.index(stem)), place)
        for place, (stem, unit) in enumerate(parts)
        if stem in usual
    )


def find_columns(names: Sequence[Any], given: Mapping[str, Any]) -> dict[str, list[int]]:
    """Return the best columns for each of frame, x and y. There may be none, or several."""
    found = {role: _named(name, names) for role, name in given.items()}
    taken = {place for places in found.values() for place in places}
    for role in set(NEEDED) - set(given):
        ranked = [each for each in _ranked(role, names) if each[1] not in taken]
        found[role] = [place for rank, place in ranked if rank == ranked[0][0]]
    return {role: found[role] for role in NEEDED}


def _named(name: Any, names: Sequence[Any]) -> list[int]:
    for plain in tidy, lambda each: tidy(each).lower(), lambda each: _split(each)[0] or tidy(each):
        if places := [k for k, each in enumerate(names) if plain(each) == plain(name)]:
            return places
    return []


def chosen_columns(where: str, names: Sequence[Any], given: Mapping[str, Any]) -> dict[str, int]:
    """Return the column of each of frame, x and y, or say what is missing or ambiguous."""
    found, shown = find_columns(names, given), [tidy(name) for name in names if tidy(name)]
    for role, places in found.items():
        if len(places) > 1:
            raise InputError(
                f'{where}: two columns are named "{role}": "{names[places[0]]}" and '
                f'"{names[places[1]]}". Choose with --columns {role}=NAME, or rename one.'
            )
        if not places and role in given:
            name = str(given[role])
            raise InputError(f'{where} has no column "{name}". {suggest(name, shown)}')
    if missing := [role for role, places in found.items() if not places]:
        flag = ",".join(f"{role}=NAME" for role in missing)
        raise InputError(
            f"{where} needs the columns frame, x and y, and has {', '.join(shown)[:300]}. "
            f"Name yours with --columns {flag}, or with columns= in Python."
        )
    chosen = {role: places[0] for role, places in found.items()}
    if len(set(chosen.values())) < len(chosen):
        raise InputError(f"{where}: columns must name one column each for frame, x and y.")
    return chosen
