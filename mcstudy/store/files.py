"""The files of a store, in a folder or behind an fsspec URL. A file appears whole or not at all."""

import errno
import os
import re
import secrets
import shutil
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from mcstudy.common.errors import InputError, RunError, scrub
from mcstudy.common.replacing import despite_readers

BOOKKEEPING = "_mcstudy"
SCRATCH = f"{BOOKKEEPING}/scratch"
Location = str | os.PathLike[str]


class Files(ABC):
    """Files by key. ``name`` is for messages, and ``url`` means the same on every machine."""

    name: str
    url: str

    @abstractmethod
    def read_many(self, keys: Sequence[str]) -> list[bytes | None]:
        """Return the content of each file, or None if it is absent."""

    @abstractmethod
    def write(self, contents: Mapping[str, bytes], *, durable: bool = False) -> None:
        """Write files, of which the last appears last. ``durable`` ones outlast a power cut."""

    @abstractmethod
    def remove(self, keys: Sequence[str]) -> None:
        """Remove those of some files that exist."""

    @abstractmethod
    def entries(self, folder: str = "") -> list[str]:
        """Return the names in a folder, if there is one."""

    def hold(self, claim: str) -> None:  # noqa: B027
        """Ride out long outages from now on, and change files only while a claim's is there."""

    def release(self, *, finished: bool) -> None:  # noqa: B027
        """Undo `hold`, and cut short any wait."""

    def for_zarr(self) -> Any:
        """Return the store as `xarray.open_zarr` takes it."""
        return self.url

    def free_bytes(self) -> float:
        return float("inf")

    def free_files(self) -> float:
        return float("inf")

    def read(self, key: str) -> bytes | None:
        return self.read_many([key])[0]

    def exists(self, key: str) -> bool:
        return self.read(key) is not None

    @contextmanager
    def reporting(self, action: str) -> Iterator[None]:
        """Turn an error of the file system into one that says the store cannot be so acted on."""
        try:
            yield
        except Exception as error:
            if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
                raise RunError(
                    f"{self.name}: the disk is full, or its quota is used up. Finished work is "
                    "safe: make room, then run the same command again."
                ) from None
            raise StoreError(f"{self.name} cannot be {action}: {cause_of(error)}.") from None


def cause_of(error: Exception) -> str:
    return scrub(getattr(error, "strerror", None) or f"{type(error).__name__}: {error}").rstrip(".")


class StoreError(RunError):
    """The store's files are out of reach."""


@contextmanager
def before_any_work() -> Iterator[None]:
    """A store that is out of reach from the start is bad input, not a run that failed."""
    try:
        yield
    except StoreError as error:
        raise InputError(str(error)) from None


def open_files(location: Location) -> Files:
    """Return the files at a path or a URL, which need not exist yet."""
    text = os.fspath(location)
    if not text:
        raise InputError("The store's name is empty. Give a path, such as results.zarr.")
    if "://" not in text or text.startswith("file://"):
        return _Folder(text.removeprefix("file://"))
    if re.search(r"://[^@]*:.*@|\?", text):
        raise InputError(
            "A store's URL must hold no password and no query, since URLs end up in logs. "
            "Give credentials in the environment, or in fsspec's configuration."
        )
    from mcstudy.store.remote import RemoteFiles

    return RemoteFiles(text.rstrip("/"))


class _Folder(Files):
    def __init__(self, path: str) -> None:
        self.name = path
        if os.name != "nt" and re.match(r"[A-Za-z]:\\|\\\\", path):
            raise InputError(
                f"{path} is a path on Windows, and means nothing on this system. A driver on "
                "Windows and workers elsewhere need a store at a URL, such as s3://."
            )
        self.url = os.path.abspath(os.path.expanduser(path))
        if "::" in self.url:
            raise InputError(f'{self.url}: xarray cannot open a path with "::". Give another.')

    def read_many(self, keys: Sequence[str]) -> list[bytes | None]:
        with self.reporting("read"):
            return [despite_readers(self._read, key) for key in keys]

    def write(self, contents: Mapping[str, bytes], *, durable: bool = False) -> None:
        # All the writing comes first, so that the files appear within an instant of each other.
        prefix = f"{self.url}/{SCRATCH}/{secrets.token_hex(8)}"
        temporaries = {key: f"{prefix}.{place}" for place, key in enumerate(contents)}
        with self.reporting("written"):
            try:
                for key, temporary in temporaries.items():
                    self._write_temporary(key, temporary, contents[key], durable)
                for key, temporary in temporaries.items():
                    despite_readers(os.replace, temporary, f"{self.url}/{key}")
            except BaseException:
                for temporary in temporaries.values():
                    with suppress(OSError):
                        os.unlink(temporary)
                raise

    def remove(self, keys: Sequence[str]) -> None:
        with self.reporting("written"):
            for key in keys:
                with suppress(FileNotFoundError):
                    despite_readers(os.unlink, f"{self.url}/{key}")

    def entries(self, folder: str = "") -> list[str]:
        if os.path.isfile(self.url):
            raise InputError(f"{self.name} is a file, and a store is a folder. Give another name.")
        with self.reporting("read"), suppress(FileNotFoundError):
            return os.listdir(f"{self.url}/{folder}")
        return []

    def exists(self, key: str) -> bool:
        # On NFS, reading a file that another machine is replacing can fail.
        return os.path.exists(f"{self.url}/{key}")

    def free_bytes(self) -> float:
        usage = shutil.disk_usage(self._nearest())
        return usage.free if usage.total else super().free_bytes()

    def free_files(self) -> float:
        usage = os.statvfs(self._nearest()) if hasattr(os, "statvfs") else None
        return usage.f_favail if usage and usage.f_files else super().free_files()

    def _nearest(self) -> Path:
        path = Path(self.url)
        return next(each for each in (path, *path.parents) if each.exists())

    def _read(self, key: str) -> bytes | None:
        with suppress(FileNotFoundError, NotADirectoryError), open(f"{self.url}/{key}", "rb") as f:
            return f.read()
        return None

    def _write_temporary(self, key: str, temporary: str, content: bytes, durable: bool) -> None:
        for path in (temporary, f"{self.url}/{key}"):
            if not os.path.isdir(folder := os.path.dirname(path)):
                os.makedirs(folder, exist_ok=True)
        with open(temporary, "wb") as file:
            file.write(content)
            if durable:
                file.flush()
                os.fsync(file.fileno())
