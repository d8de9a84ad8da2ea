"""Numba's options, set in one place, and the cache of compiled code.

Numba's own cache misses changes to a callee in another file, and does not lock its index. So the
cache folder is keyed by a hash of a kernel's file and of every kernel file that it imports, and a
file lock lets one process per machine compile while the others wait and then load.
"""

import hashlib
import logging
import os
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from filelock import FileLock
from numba.core.caching import FunctionCache
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys

Function = TypeVar("Function", bound=Callable[..., Any])

# No fastmath: NaN marks a miss, and a fixed order of operations gives a member fixed bits.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
_njit: Any = numba.njit  # Its annotations leave out the options used here.
_config: Any = numba.config
_NOTICE = "Compiling kernels for this machine. This happens once, and takes up to half a minute."

signed: Callable[[Any], int] = cast(Any, np.int64)
"""Cast to a 64-bit integer. In compiled code ``int`` leaves an unsigned number unsigned."""

_log = logging.getLogger("mcstudy.compile")


def kernel(function: Function) -> Function:
    """Compile an entry point: called from Python, cached on disk, and free of the GIL."""
    return _cached(function, _njit(nogil=True, **_OPTIONS)(function))


def lean_kernel(function: Function) -> Function:
    """Compile a `kernel` that, like a `step`, cannot allocate or return an array."""
    return _cached(function, _njit(nogil=True, _nrt=False, **_OPTIONS)(function))


def _cached(function: Function, dispatcher: Any) -> Function:
    if (root := _cache_root()) is None:
        return cast(Function, dispatcher)
    folder = root / _fingerprint(Path(function.__code__.co_filename))
    users_folder, _config.CACHE_DIR = _config.CACHE_DIR, str(folder)
    try:
        dispatcher._cache = _AnnouncingCache(function)
    finally:
        _config.CACHE_DIR = users_folder
    compile_unlocked = dispatcher.compile

    def compile_locked(signature: Any) -> Any:
        with global_compiler_lock, _machine_lock(folder):
            return compile_unlocked(signature)

    dispatcher.compile = compile_locked
    return cast(Function, dispatcher)


def step(function: Function) -> Function:
    """Compile a part of a kernel. It cannot allocate, so it never counts references to arrays."""
    return cast(Function, _njit(_nrt=False, no_cpython_wrapper=True, **_OPTIONS)(function))


def formula(function: Function) -> Function:
    """Compile a small `step` that is always inlined."""
    jit = _njit(_nrt=False, no_cpython_wrapper=True, forceinline=True, **_OPTIONS)
    return cast(Function, jit(function))


class _AnnouncingCache(FunctionCache):
    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            # Numba's own method first loads all its compiler tables, and SciPy's linear algebra
            # with them. That takes longer than the rest of a worker's start, and is not needed.
            rtsys.initialize(context)
            found = self._load_overload(signature, context)
        except Exception:  # A power cut can leave a cache file empty; compile again.
            self.flush()
            found = None
        if found is None:
            _announce()
        return found

    def save_overload(self, signature: Any, data: Any) -> None:
        with suppress(OSError):  # A full disk costs the next run its head start, and no more.
            super().save_overload(signature, data)


@cache
def _announce() -> None:
    _log.info(_NOTICE)


@cache
def _fingerprint(source: Path) -> str:
    """Hash a file, and the kernel files that it names, directly or through others."""
    text = source.read_bytes()
    digest = hashlib.sha256(numba.__version__.encode() + text)
    for name in sorted(set(re.findall(rb"from mcstudy\.kernels\.([\w.]+) import", text))):
        imported = Path(__file__).parents[1].joinpath(*name.decode().split(".")).with_suffix(".py")
        digest.update(_fingerprint(imported).encode())
    return digest.hexdigest()[:16]


@cache
def _cache_root() -> Path | None:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    user = os.getuid() if hasattr(os, "getuid") else 0
    roots = [Path(home, "mcstudy"), Path(tempfile.gettempdir(), f"mcstudy-{user}")]
    if chosen := os.environ.get("MCSTUDY_CACHE_DIR") or _config.CACHE_DIR:
        roots.insert(0, Path(chosen, "mcstudy"))
    for root in roots:
        with suppress(OSError):
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            # The cache holds code, so a folder that another user made is not to be trusted.
            if root.stat().st_uid == user and os.access(root, os.W_OK):
                return root
    return None


@contextmanager
def _machine_lock(folder: Path) -> Iterator[None]:
    """Hold the cache's lock, where the file system has locks. A kernel may compile another."""
    with ExitStack() as stack:
        with suppress(OSError, NotImplementedError):
            # A lock file of the soft kind would outlive a kill.
            stack.enter_context(
                FileLock(folder / "lock", is_singleton=True, fallback_to_soft=False)
            )
        yield
