"""The public API, pinned in api.txt. Users' programs rely on each line there, for good.

A new public name needs a new line. Never remove or change one.
"""

import dataclasses
import inspect
from pathlib import Path

import typer

import mcstudy
from mcstudy.cli.app import make_app
from mcstudy.cluster.queues.description import ClusterFile
from mcstudy.dust.model import model
from mcstudy.footage.settings import PARAMETERS
from mcstudy.model.parameters import parameters_of, show
from mcstudy.results.status import Status

PINNED = Path(__file__).with_name("api.txt")


def arguments(name, function):
    """Yield a line for each argument, so that one can be added without touching the others."""
    yield name
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        position = f" at {place}" if each.kind is each.POSITIONAL_OR_KEYWORD else ""
        default = "" if each.default is each.empty else f" = {each.default!r}"
        yield f"{name}({'**' * (each.kind is each.VAR_KEYWORD)}{each.name}{position}{default})"


def python_lines():
    for name in mcstudy.__all__:
        thing = getattr(mcstudy, name)
        if name == "figures":
            for figure in thing.__all__:
                yield from arguments(f"figures.{figure}", getattr(thing, figure))
        elif name in ("InputError", "RunError", "ResultWarning", "Section"):
            yield f"{name} is a {thing.__base__.__name__}"
        else:
            yield from arguments(name, thing)
        for attribute in vars(thing) if inspect.isclass(thing) else ():
            member = getattr(thing, attribute, None)
            if not attribute.startswith("_") and inspect.isroutine(member):
                yield from arguments(f"{name}.{attribute}", member)
            elif isinstance(member, property):
                yield f"{name}.{attribute}"
    yield from (f"status().{field.name}" for field in dataclasses.fields(Status))


def command_lines():
    for name, command in typer.main.get_command(make_app()).commands.items():
        yield from (f"mcstudy {name} {option}" for each in command.params for option in each.opts)


def file_lines():
    for name, parameter in parameters_of(model.sections).items():
        yield f"dust [{parameter.section}] {name} = {show(parameter.default)}"
    for stage in model.stages:
        yield from (f"dust output {name}{output.dims}" for name, output in stage.outputs.items())
    yield from (f"dust metric {name}" for name in model.metrics)
    yield from (f"footage setting {name}" for name in PARAMETERS)
    yield from (f"cluster file {name}" for name in ClusterFile.model_fields)


def public_lines():
    return {*python_lines(), *command_lines(), *file_lines()}


def test_nothing_that_was_public_has_gone_or_changed():
    assert sorted(set(PINNED.read_text().splitlines()) - public_lines()) == []


def test_nothing_is_public_by_accident():
    assert sorted(public_lines() - set(PINNED.read_text().splitlines())) == []
