"""Pickling a model that was given as an object, with the user's own code in it, not its names."""

import functools
import io
import sys
from collections.abc import Callable, Collection
from contextlib import ExitStack
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

import cloudpickle

from mcstudy.common.errors import InputError
from mcstudy.model.code.fingerprint import Reach
from mcstudy.model.model import Model

_CACHED = type(functools.cache(int))


def pickle_model(model: Model) -> bytes:
    """Return what a worker can load without the script or the notebook that defines the model."""
    modules = Reach(model).modules
    registered = cloudpickle.list_registry_pickle_by_value()
    file = io.BytesIO()
    with ExitStack() as stack:
        for name in (modules.keys() & sys.modules.keys()) - registered:
            cloudpickle.register_pickle_by_value(modules[name])
            stack.callback(cloudpickle.unregister_pickle_by_value, modules[name])
        try:
            _Pickler(file, {"__main__", *modules}).dump(replace(model, figures=()))
        except Exception as error:
            raise InputError(
                f'Model "{model.name}" cannot be sent to workers: {error}. '
                'Put it in a file, and name it as "file.py:object".'
            ) from error
    return file.getvalue()


class _Pickler(cloudpickle.Pickler):
    """Also carries functions under `functools.cache`, which cloudpickle would only name."""

    def __init__(self, file: io.BytesIO, own_modules: Collection[str]) -> None:
        super().__init__(file)
        self._own_modules = own_modules

    def reducer_override(self, thing: Any) -> Any:
        if isinstance(thing, _CACHED) and thing.__module__ in self._own_modules:
            return _cached, (thing.__wrapped__, thing.cache_parameters())
        if type(thing) is type(Path()):  # Linux cannot make a WindowsPath, nor Windows a PosixPath.
            return Path, (thing.as_posix(),)
        for module, name in (("numpy.random.mtrand", "_rand"), ("random", "_inst")):
            if thing is vars(import_module(module))[name]:  # A copy would escape the seeding.
                return _global_generator, (module, name)
        return super().reducer_override(thing)


def _global_generator(module: str, name: str) -> Any:
    return vars(import_module(module))[name]


def _cached(function: Callable[..., Any], options: dict[str, Any]) -> Callable[..., Any]:
    return functools.lru_cache(**options)(function)
