"""A study as a notebook shows it. Every word of a user's goes through `_table`, or is escaped."""

from collections.abc import Iterable, Sequence
from html import escape

from mcstudy.model.parameters import show
from mcstudy.study.axes import Axis
from mcstudy.study.resolved import ResolvedStudy

_LISTED_VALUES = 6
_STYLE = "text-align: left; padding-right: 1.5em"
_PARAMETER_HEAD = ("parameter", "value", "units", "meaning")


def study_html(study: ResolvedStudy) -> str:
    """Show the ensemble, the sweep and the parameters that were changed. The rest is folded."""
    model, points = study.wiring.model, len(study.grid)
    lead = f"{study.members:,} member{'s' * (study.members != 1)}"
    lead += f" at each of {points:,} points" * (points > 1) + f", with seed {study.seed}."
    lead += f" It keeps {', '.join(study.keep)}." * bool(study.keep)
    title = f"{study.title} (model {model.name})" if study.title else f"A study of {model.name}"
    changed, defaults = list[list[str]](), list[list[str]]()
    for name, value in study.parameters.items():
        each = study.wiring.parameters[name]
        is_default = not each.info.is_required() and value == each.default
        (defaults if is_default else changed).append([name, show(value), each.units, each.meaning])
    sweep = [[axis.name, f"{len(axis.labels):,}", _values(axis)] for axis in study.axes]
    parts = [
        f"<p><strong>{escape(title)}</strong><br/>{escape(lead)}</p>",
        _table(("swept", "size", "values"), sweep),
        _table(_PARAMETER_HEAD, changed),
        _table(("tuning", "value"), [[key, show(v)] for key, v in (study.tune or {}).items()]),
    ]
    if defaults:
        summary = f"<summary>Parameters at their defaults ({len(defaults):,})</summary>"
        parts.append(f"<details>{summary}{_table(_PARAMETER_HEAD, defaults)}</details>")
    # Without these classes, a notebook would typeset the text between two dollars.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _values(axis: Axis) -> str:
    names = ", ".join(axis.columns)
    if axis.seed is not None:
        return f"a {axis.entry['sample']} sample of {names}"
    texts = [f"{each:.4g}" if isinstance(each, float) else show(each) for each in axis.labels]
    if len(texts) > _LISTED_VALUES:
        texts[_LISTED_VALUES - 2 : -1] = ["…"]
    return ", ".join(texts) + f", which set {names}" * axis.has_cases


def _table(head: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    def row(tag: str, cells: Iterable[str]) -> str:
        text = "".join(f'<{tag} style="{_STYLE}">{escape(cell)}</{tag}>' for cell in cells)
        return f"<tr>{text}</tr>"

    body = "".join(row("td", cells) for cells in rows)
    return f"<table><thead>{row('th', head)}</thead><tbody>{body}</tbody></table>" * bool(rows)
