"""Finding a model by its reference, and carrying it to workers that lack its files."""

import dis
import importlib
import inspect
import os
import pickle
import socket
import sys
import traceback
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mcstudy.common.errors import InputError, suggest
from mcstudy.model.code.bundle import MAX_BYTES, Bundle, is_built_in, is_installed
from mcstudy.model.code.data_files import DataFile
from mcstudy.model.code.fingerprint import Reach, digest, source_files
from mcstudy.model.code.logic import BYTECODE, SCHEME, STAGES, UNITS, Logic
from mcstudy.model.code.random_state import fixed_randomness
from mcstudy.model.code.versions import PACKAGE, versions_of
from mcstudy.model.model import Model
from mcstudy.model.parameters import show
from mcstudy.model.wiring import Wiring

_BUILT_IN = {"dust": "mcstudy.dust.model:model"}
OWN_DUST = "dust with own methods"  # The name of what `dust_model` returns.
_MAIN = "_mcstudy_model"


@dataclass(frozen=True, eq=False)
class ModelCode:
    """A loaded model, with what it takes to load it again elsewhere. It can be pickled.

    Attributes:
        reference: As the study names it. A model that was given as an object has its own name.
        target: ``module:object``, once the bundle is active. None for a model given as an object.
        path: The model's file, if the reference names one.
        file_hashes: Of the files that decide its results.
        data: Those of the files that are not its modules. Only the driver has them.
        reached: What the stages reached as the model was loaded, with the files that count whole.
            Only the driver has it.
        origin: For a model given as an object, the process that has its real modules.
    """

    wiring: Wiring
    bundle: Bundle
    reference: str
    target: str | None
    path: Path | None
    file_hashes: dict[str, str]
    data: list[DataFile] = field(default_factory=list)
    reached: Logic | None = None
    origin: tuple[str, int] | None = None

    def hashes(self) -> dict[str, str]:
        """Return a hash for each named piece of code that decides the results."""
        if self.target is not None:
            return self.file_hashes
        return self.file_hashes | Reach(self.wiring.model).hashes

    def logic(self) -> dict[str, str]:
        """Return hashes that comments, meanings, metrics and figures leave alone."""
        with self.active():
            stages = (self.reached or Logic(self.wiring.model)).digest()
            if self.target is None:  # A notebook may have changed a value since.
                stages += Logic(self.wiring.model).digest()
        units = digest(repr([output.units for output in self.wiring.outputs.values()]).encode())
        watched = {file.digest for file in self.data if not file.path.endswith(".py")}
        data = {name: each for name, each in self.file_hashes.items() if each in watched}
        return data | {STAGES: stages, UNITS: units, BYTECODE: SCHEME}

    def unseeded(self) -> list[str]:
        """Return the names in use that stand for a generator with no seed, or for what it draws."""
        return sorted(self.bundle.unseeded & self.reached.names) if self.reached else []

    def versions(self) -> dict[str, str]:
        """Return those of mcstudy, of Python, and of the libraries that the model imports."""
        return versions_of(self.libraries())

    def libraries(self) -> list[str]:
        """Return the modules that the model imports, but for its own."""
        modules = set(self.bundle.imports)
        if self.reached:
            used = self.reached.libraries | self.reached.imported
            modules |= {
                name for name in used if not name.startswith("pydantic")
            }  # Any section does.
        own = {"", *(name.partition(".")[0] for name in self.bundle.paths)}
        return sorted(name for name in modules if name.partition(".")[0] not in own)

    def shared_modules(self) -> list[str]:
        """Return what each worker will import, and what is known to be safe before a fork."""
        own = (each.function for each in self.wiring.model.stages if each._is_built_in)
        steps = (step for function in own for step in dis.get_instructions(function))
        modules = {step.argval for step in steps if step.opname == "IMPORT_NAME"}
        if modules or any(name.partition(".")[0] == "numba" for name in self.bundle.imports):
            modules.add("numba.np.arrayobj")  # Numba imports it late, even for cached code.
        return sorted(modules)

    def active(self) -> AbstractContextManager[None]:
        """Within this, the model's stages import its own modules, if this process lacks them."""
        return nullcontext() if self.origin == _this_process() else self.bundle.active()

    def __reduce__(self) -> tuple[Any, ...]:
        if self.target is None:
            from mcstudy.model.code.pickling import pickle_model

            return _unpickled, (self.bundle, pickle_model(self.wiring.model), self.origin)
        watched = {file.digest for file in self.data}
        hashes = {name: each for name, each in self.file_hashes.items() if each not in watched}
        return _reloaded, (self.bundle, self.reference, self.target, hashes)


def load_model(model: Any, folder: Path) -> ModelCode:
    """Load a model. A file is sought from ``folder``, and so is a module that is not installed."""
    if isinstance(model, Model):
        return _from_object(model)
    text = _BUILT_IN.get(model, model) if isinstance(model, str) else ""
    home, _, name = text.rpartition(":")
    if not home or not name.isidentifier():
        hint = f' Did you mean "{text}:model"?' if text.endswith(".py") else ""
        raise InputError(
            f'model = {show(model)} must be "dust", "file.py:object" or "module:object".{hint}'
        )
    path = None
    if home.endswith(".py"):
        path = (folder / Path(home).expanduser()).resolve()
        if not path.is_file():
            raise InputError(f"model = {show(model)}: there is no file {path}.")
        if _is_loading(path):
            raise InputError(
                "it reads its own study while it is being imported. Put that part under "
                '`if __name__ == "__main__":`, or pass the model itself, as in Study(model).'
            )
        bundle, home = Bundle(path.parent), _MAIN
        bundle.add_module(_MAIN, path)
    else:
        bundle = Bundle(folder.resolve())
        bundle.add_imports([home])
    with bundle.active():
        wiring = Wiring(_import(bundle, f"{home}:{name}", model))
        others = _other_files(wiring.model, bundle)
        files = _hash_files(wiring.model, bundle, others, home)
    return ModelCode(wiring, bundle, model, f"{home}:{name}", path, *files)


def built_in(reference: str, name: str) -> ModelCode | None:
    """Return a store's model as far as it is mcstudy's own. No other is ever run unasked."""
    is_own = reference in (*_BUILT_IN, *_BUILT_IN.values()) or name == OWN_DUST
    return load_model("dust", PACKAGE) if is_own else None


def _is_loading(path: Path) -> bool:
    """Tell whether this call comes from importing that very file as a model."""
    callers = (frame.f_globals for frame, _ in traceback.walk_stack(None))
    return any(
        (each.get("__name__"), each.get("__file__")) == (_MAIN, str(path)) for each in callers
    )


def _import(bundle: Bundle, target: str, reference: str) -> Model:
    home, _, name = target.partition(":")
    try:
        with fixed_randomness():
            module = importlib.import_module(home)
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        own = [f for f in frames if Path(f.filename).is_relative_to(bundle.folder)]
        own = [frame for frame in own if not is_installed(frame.filename)]
        place = f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""
        raise InputError(
            f"model = {show(reference)} cannot be loaded{place}: {type(error).__name__}: {error}"
        ) from error
    found = getattr(module, name, None)
    if not isinstance(found, Model):
        models = [key for key, value in vars(module).items() if isinstance(value, Model)]
        fault = f'model = {show(reference)}: there is no mcstudy.Model named "{name}".'
        raise InputError(f"{fault} {suggest(name, models)}".strip())
    return found


def _other_files(model: Model, bundle: Bundle) -> dict[str, Path]:
    """Bundle the sources beside the model. Return the rest, and the stages' other modules."""
    files = dict(source_files(model.sources, bundle.folder))
    homes = (inspect.getmodule(stage.function) for stage in model.stages)
    for module in [*filter(None, homes), *Reach(model).modules.values()]:
        if module.__name__ not in bundle.paths and getattr(module, "__file__", None):
            path = Path(str(module.__file__)).resolve()
            if path not in files.values():
                files[module.__name__] = path
    others = {}
    for name, path in files.items():
        is_beside = path.is_relative_to(bundle.folder) and not is_installed(path)
        # A folder of data may be of any size, so workers read it where it lies.
        if bundle.paths and is_beside and (path.suffix == ".py" or "/" not in name):
            bundle.add_file(path)
        elif not is_built_in(path):
            others[name] = path
    return others


def _hash_files(
    model: Model, bundle: Bundle, others: dict[str, Path], home: str = ""
) -> tuple[dict[str, str], list[DataFile], Logic]:
    """Hash a bundle, and other files by their paths or modules. The module ``home`` has run."""
    hashes, data, room, logic = {}, [], MAX_BYTES, Logic(model)
    modules = {relative: module for module, relative in reversed(bundle.paths.items())}
    own = {"", *(part for module in bundle.paths for part in module.split("."))}
    imports_late = any(name.partition(".")[0] in own for name in logic.imported)
    for name in others | bundle.files:
        content = bundle.files[name] if name in bundle.files else others[name].read_bytes()
        hashes[name] = digest(content)
        path = bundle.folder / name if name in bundle.files else others[name]
        if name not in modules and (path.suffix != ".py" or name.endswith(".py")):
            fits = name in bundle.files or len(content) <= room
            room -= len(content) * fits
            data.append(
                DataFile(path.resolve().as_posix(), hashes[name], content if fits else None)
            )
        is_traced = name in modules and (modules[name] == home or not imports_late)
        if name.endswith(".py") and not is_traced:
            logic.add_file(name, content)
    return hashes, data, logic


def _from_object(model: Model) -> ModelCode:
    wiring = Wiring(model)
    folder = Path(getattr(sys.modules["__main__"], "__file__", None) or "notebook").resolve().parent
    bundle = Bundle(Path.cwd() if is_installed(folder) else folder)
    reach = Reach(model)
    bundle.add_imports(sorted(reach.imported))
    files = _hash_files(model, bundle, dict(source_files(model.sources, folder)))
    bundle.add_imports(sorted(reach.modules))
    return ModelCode(wiring, bundle, model.name, None, None, *files, _this_process())


def _unpickled(bundle: Bundle, pickled: bytes, origin: tuple[str, int]) -> ModelCode:
    bundle.settle()
    try:
        with nullcontext() if origin == _this_process() else bundle.active():
            model = pickle.loads(pickled)
    except Exception as error:
        raise InputError(f"A worker cannot load the model: {error!r}") from error
    return ModelCode(Wiring(model), bundle, model.name, None, None, {}, origin=origin)


def _this_process() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()


def _reloaded(bundle: Bundle, reference: str, target: str, hashes: dict[str, str]) -> ModelCode:
    bundle.settle()
    with bundle.active():
        model = _import(bundle, target, reference)
        # What is not in the bundle is this machine's copy, and may differ from the driver's.
        others = _other_files(model, bundle)
        found = {name: digest(path.read_bytes()) for name, path in others.items() if name in hashes}
    if changed := sorted(name for name in hashes if hashes[name] != found.get(name, hashes[name])):
        raise InputError(
            f"A worker's copy of the model {show(reference)} differs from the driver's, in "
            f"{', '.join(changed)}. Install the same version everywhere, and restart the workers."
        )
    return ModelCode(Wiring(model), bundle, reference, target, None, hashes)
