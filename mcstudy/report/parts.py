"""What a page is made of. All text here is plain, and the template escapes it."""

import base64
import io
import json
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from importlib import resources
from typing import Any

import jinja2
import matplotlib
import xarray as xr
from matplotlib.figure import Figure

import mcstudy
from mcstudy.model.wiring import STUDY_KEYS
from mcstudy.report.canvas import NotDrawn, with_units
from mcstudy.results.tables import column, label, value_texts
from mcstudy.store.manifest import Manifest

MOST_ROWS = 500
_OPEN_ROWS = 30


@dataclass(frozen=True)
class Table:
    caption: str
    head: Sequence[str]
    rows: Sequence[Sequence[str]]
    folded: bool = False


@dataclass(frozen=True)
class Image:
    """A figure as an SVG image in a data URL, where nothing in it can act on the page."""

    title: str
    caption: str
    source: str


@dataclass
class PageSection:
    title: str
    text: str = ""
    tables: list[Table] = field(default_factory=list)
    images: list[Image] = field(default_factory=list)
    lacking: list[str] = field(default_factory=list)

    def __bool__(self) -> bool:
        return bool(self.tables or self.images or self.lacking)

    def draw(self, title: str, caption: str, function: Callable[[], Figure]) -> None:
        """Add a figure, or the reason why these results cannot give it."""
        try:
            self.images.append(Image(title, caption, _data_url(function())))
        except NotDrawn as reason:
            self.lacking.append(f"{title}: {reason}")


@dataclass(frozen=True)
class Page:
    """``warnings`` stand above all else, since they qualify every result."""

    title: str
    lead: str
    warnings: Sequence[str]
    sections: Sequence[PageSection]
    error: str = "Monte Carlo standard error"  # What follows a ±.

    def html(self) -> str:
        source = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
        template = jinja2.Template(source, autoescape=True, trim_blocks=True, lstrip_blocks=True)
        return template.render(page=self, version=mcstudy.__version__)


def points_table(
    caption: str,
    data: xr.Dataset,
    keys: Sequence[str],
    metrics: Sequence[str],
    counts: Iterable[str] = (),
) -> Table:
    """Return a row for each entry of a dataset with one dimension."""
    sizes = data.sizes
    columns = {with_units(data[name]): list(map(label, column(data, name, sizes))) for name in keys}
    columns |= {with_units(data[name]): value_texts(data, name, sizes) for name in metrics}
    columns |= {name: [f"{count:,}" for count in column(data, name, sizes)] for name in counts}
    rows = list(zip(*columns.values(), strict=True))
    return Table(caption, list(columns), rows, folded=len(rows) > _OPEN_ROWS)


def provenance(manifest: Manifest, unit: str = "member") -> PageSection:
    """Return the study, and the versions that computed it."""
    study = manifest.study
    tables = [name for name in study if name not in STUDY_KEYS or name == "sweep"]
    rows = [["", key, _as_typed(study[key])] for key in ("model", "members", "seed")]
    for table, name, value in ((t, *entry) for t in tables for entry in study[t].items()):
        if table == "sweep" and (cases := manifest.cases.get(name)):
            entry = cases.entry
            design = [(key, entry[key]) for key in ("sample", "num")] if cases.sample else []
            lines = [*design, *(entry["inputs"] if design else entry).items()]
            rows += [[f"[sweep.{name}]", key, _as_typed(v)] for key, v in lines[:MOST_ROWS]]
        else:
            rows.append([f"[{table}]", name, _as_typed(value)])
    text = f"Version {manifest.model_version} of the model."
    for writer in manifest.writers:
        versions = ", ".join(f"{name} {version}" for name, version in writer.versions.items())
        start = f"From {unit} {writer.first:,} on, computed" if manifest.history else "Computed"
        text += f" {start} with {versions}."
    return PageSection("Study", text, [Table("Parameters", ["table", "name", "value"], rows, True)])


def value_text(point: xr.Dataset, metric: str) -> str:
    return value_texts(point, metric, {})[0]


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _as_typed(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} = {json.dumps(v, ensure_ascii=False)}" for key, v in value.items())
    if not isinstance(value, list):
        return json.dumps(value, ensure_ascii=False)
    if len(value) <= 6:
        return ", ".join(map(_as_typed, value))
    return f"{label(value[0])}, {label(value[1])}, …, {label(value[-1])} ({len(value):,} values)"


def _data_url(figure: Figure) -> str:
    image = io.BytesIO()
    # A fixed salt and no date, so that the same results give the same page.
    with matplotlib.rc_context({"svg.hashsalt": "mcstudy"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(image, format="svg", dpi=200, metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode()}"
