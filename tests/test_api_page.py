"""docs/api.md is made of the public names' docstrings. Run this module to write it."""

import inspect
import re
import textwrap
from pathlib import Path

import mcstudy
import mcstudy.figures

PAGE = Path(__file__).parents[1] / "docs/api.md"
HEAD = """# Python API

<!-- Generated from the docstrings by `python -m tests.test_api_page`. -->

These names of `mcstudy` are public, and programs that use them keep working in later releases. All
else is private."""
GROUPS = {
    "Study": "Running studies",
    "Model": "Writing models",
    "dust_model": "The dusty plasma",
    "locate": "Real footage",
    "infer": "Measuring the plasma",
    "figures": "Figures",
}
BARE = (mcstudy.InputError, mcstudy.RunError, mcstudy.ResultWarning, mcstudy.Section)


def call(name, thing):
    """Write a signature as it is called: without annotations, and without self."""
    if isinstance(thing, property) or thing in BARE:
        return name
    listed = inspect.signature(thing).parameters.values()
    plain = [each.replace(annotation=each.empty) for each in listed if each.name != "self"]
    return name + str(inspect.Signature(plain)).replace("'", '"').replace("<factory>", "{}")


def prose(thing):
    assert thing.__doc__ and not thing.__doc__.startswith(getattr(thing, "__name__", "-") + "(")
    return "\n\n".join(map(paragraph, inspect.getdoc(thing).replace("``", "`").split("\n\n")))


def paragraph(text):
    title, _, body = text.partition("\n")
    if title in ("Args:", "Attributes:", "Raises:"):
        lead = "Raises " * (title == "Raises:")
        return re.sub(r"^(\*{0,2}\w[\w, ]*):", rf"- {lead}`\1`:", textwrap.dedent(body), flags=re.M)
    if title == "Returns:":
        return f"Returns {body.strip()[0].lower()}{textwrap.dedent(body)[1:]}"
    if text.startswith((">>>", "    ")):
        return f"```text\n{textwrap.dedent(text)}\n```"
    return text


def entry(name, thing):
    yield f"**`{call(name, thing)}`**<br>\n{prose(thing)}"
    for attribute in vars(thing) if inspect.isclass(thing) else ():
        member = getattr(thing, attribute, None)
        if attribute[0] != "_" and (inspect.isroutine(member) or isinstance(member, property)):
            yield from entry(f"{name}.{attribute}", member)


def page():
    parts = [HEAD]
    for name in mcstudy.__all__:
        parts += [f"## {GROUPS[name]}"] if name in GROUPS else []
        if name != "figures":
            parts += entry(name, getattr(mcstudy, name))
    parts.append(prose(mcstudy.figures))
    for name in mcstudy.figures.__all__:
        parts += entry(f"figures.{name}", getattr(mcstudy.figures, name))
    return "\n\n".join(parts) + "\n"


def test_the_page_is_up_to_date():
    assert PAGE.read_text(encoding="utf-8") == page(), "Run python -m tests.test_api_page"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
