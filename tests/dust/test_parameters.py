"""The parameter reference is generated. To renew it: python -m tests.dust.test_parameters"""

from pathlib import Path

from mcstudy.dust.model import model
from mcstudy.model.parameters import parameters_of, show

PAGE = Path(__file__).parents[2] / "docs" / "parameters.md"
HEAD = """# The dust model's parameters and outputs

<!-- Generated from the declarations by `python -m tests.dust.test_parameters`. -->

[The science](science.md) explains them, and says which defaults are assumed.

## Parameters

"""
OUTPUTS = """
## Outputs

Each also has the sweep dimensions that it depends on. Those marked *kept* are stored only if the
study's `keep` names them.

| Output | Dimensions | Units | Meaning |
|---|---|---|---|
"""


def parameter_reference():
    """Return a Markdown table for each of the model's sections."""
    lines = []
    for section, kind in model.sections.items():
        lines += [f"### `[{section}]`", ""]
        lines += ["| Parameter | Default | Units | Takes | Meaning |", "|---|---|---|---|---|"]
        for name, parameter in parameters_of({section: kind}).items():
            default = "" if parameter.info.is_required() else f"`{show(parameter.default)}`"
            cells = (f"`{name}`", default, parameter.units, parameter.allowed, parameter.meaning)
            lines.append("| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |")
        lines.append("")
    return "\n".join(lines)


def page():
    rows = []
    for name, output in (item for stage in model.stages for item in stage.outputs.items()):
        if output.store == "never":
            continue
        dims = (*output.dims, "chunk") if output.summed else ("member", *output.dims)
        kept = " (*kept*)" if output.dims and not output.summed else ""
        rows.append(f"| `{name}` | {', '.join(dims)} | {output.units} | {output.meaning}{kept} |\n")
    return HEAD + parameter_reference() + OUTPUTS + "".join(rows)


def test_the_reference_page_follows_the_declarations():
    assert PAGE.read_text(encoding="utf-8") == page()


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
