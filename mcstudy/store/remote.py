"""The files of a store behind an fsspec URL, where every request has a deadline."""

import asyncio
import concurrent.futures
import errno
import logging
import math
import secrets
import threading
import time
from collections.abc import Awaitable, Callable, Coroutine, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import fsspec.asyn

from mcstudy.common.errors import InputError, scrub
from mcstudy.common.progress import duration_text
from mcstudy.store.files import SCRATCH, Files, cause_of, open_files

ANSWER_S = 5.0  # A request that takes longer is large, or else the store is silent.
BRIEF_PATIENCE_S = 5.0  # For a store that has never answered, and for letting go of one.
PATIENCE_S = 20.0
DRIVER_PATIENCE_S = 300.0
_CLOSING_S = 60.0  # A finished run opens its store again, for the summary.
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.1, 2.0
_SLOWEST_BYTES_PER_S = 20e3
_LISTING_BYTES = 2**25  # About 100,000 names.
_REQUESTS_AT_ONCE = 8
_BUSY_STATUSES = {408, 429, 500, 502, 503, 504}
# By name, since botocore and aiohttp have classes of their own, and need not be installed.
_NETWORK_ERRORS = {
    *("TimeoutError", "ConnectionError", "HTTPClientError", "ClientConnectionError"),
    *("ClientPayloadError", "IncompleteReadError", "ResponseParserError"),
}
_S3_FIX = 'Install the "s3" extra: pip install ".[s3]" in the source folder.'

_log = logging.getLogger("mcstudy.cluster")
_answered: set[str] = set()
_driver = threading.local()  # Workers may be other threads of the driver's process.

Request = Callable[[], Awaitable[Any]]


class RemoteFiles(Files):
    """Repeats a request that meets an outage until its patience ends, which a claim prolongs."""

    def __init__(self, url: str) -> None:
        self.name = self.url = url
        self._system, self._root = _file_system(url)
        is_driver = time.monotonic() < vars(_driver).get(url, -math.inf)
        self._patience_s = DRIVER_PATIENCE_S if is_driver else PATIENCE_S
        self._claim: str | None = None
        self._is_awaited = False

    def __reduce__(self) -> tuple[Any, ...]:
        return open_files, (self.url,)

    def hold(self, claim: str) -> None:
        self._claim, self._patience_s = claim, DRIVER_PATIENCE_S
        vars(_driver)[self.url] = math.inf

    def release(self, *, finished: bool) -> None:
        if self._claim:
            self._claim, self._patience_s = None, BRIEF_PATIENCE_S
            vars(_driver)[self.url] = time.monotonic() + _CLOSING_S * finished

    def for_zarr(self) -> Any:
        from mcstudy.store.remote_zarr import RemoteZarr

        return RemoteZarr(self)

    def read_many(self, keys: Sequence[str]) -> list[bytes | None]:
        return self._run("read", (partial(self._read, key) for key in keys))

    async def fetch(self, key: str, **span: int | None) -> bytes | None:
        """Read a file, or from its ``start`` to its ``end``, in any event loop."""
        with self.reporting("read"):
            return await asyncio.wrap_future(
                _start(self._persist(partial(self._read, key, **span)))
            )

    def write(self, contents: Mapping[str, bytes], *, durable: bool = False) -> None:
        *others, last = (partial(self._write, *each) for each in contents.items())
        self._run("written", others)
        self._run("written", [last])

    def remove(self, keys: Sequence[str]) -> None:
        for key in keys:
            self._run("written", [partial(self._remove, key)])

    def entries(self, folder: str = "") -> list[str]:
        path = f"{self._root}/{folder}".rstrip("/")
        (listed,) = self._run("read", [partial(self._list, path)])
        return [each.rstrip("/").rpartition("/")[2] for each in listed if each != f"{path}/"]

    async def _read(self, key: str, **span: int | None) -> bytes | None:
        with suppress(FileNotFoundError):
            return bytes(await self._ask("cat_file", f"{self._root}/{key}", **span))
        return None

    async def _list(self, path: str) -> list[str]:
        self._system.invalidate_cache()
        with suppress(FileNotFoundError):
            return list(await self._ask("ls", path, size=_LISTING_BYTES, detail=False))
        return []

    async def _write(self, key: str, content: bytes) -> None:
        await self._check_claim()
        path = f"{self._root}/{key}"
        if self._system.async_impl:  # An object store: one put is atomic.
            await self._ask("pipe_file", path, content, size=len(content))
            return
        temporary = f"{self._root}/{SCRATCH}/{secrets.token_hex(8)}"
        for each in (temporary, path):
            await self._ask("makedirs", each.rpartition("/")[0], exist_ok=True)
        await self._ask("pipe_file", temporary, content, size=len(content))
        await self._ask("mv", temporary, path)

    async def _remove(self, key: str) -> None:
        await self._check_claim()
        with suppress(FileNotFoundError):
            await self._ask("rm_file", f"{self._root}/{key}", size=0)

    async def _check_claim(self) -> None:
        """While this driver was cut off, another may have taken it for dead."""
        if self._claim and await self._read(self._claim) is None:
            raise OSError(errno.EPERM, "it was removed, or taken over by another run")

    def _run(self, action: str, requests: Iterable[Request]) -> list[Any]:
        with self.reporting(action):
            future = _start(self._gather(list(requests)))
            try:
                while not future.done():  # On Windows, Ctrl-C does not end a wait.
                    concurrent.futures.wait([future], timeout=0.5)
                return list(future.result())
            finally:
                future.cancel()

    async def _gather(self, requests: Sequence[Request]) -> list[Any]:
        """Make a few requests at a time, so that none spends its time in a queue."""
        answers: list[Any] = [None] * len(requests)
        waiting = enumerate(requests)

        async def work() -> None:
            for place, request in waiting:
                answers[place] = await self._persist(request)

        width = _REQUESTS_AT_ONCE if self._system.async_impl else 1
        tasks = [asyncio.ensure_future(work()) for _ in requests[:width]]
        try:
            await asyncio.gather(*tasks)
        finally:
            for task in tasks:
                task.cancel()
        return answers

    async def _persist(self, request: Request) -> Any:
        waited_s, pause_s, has_told = 0.0, _FIRST_PAUSE_S, False
        while True:
            start = time.monotonic()
            try:
                answer = await request()
                break
            except Exception as error:
                if not (_is_unanswered(error) or _is_busy(error)):
                    raise
                cause = cause_of(error)
            # The rest of a long attempt went on a large file, or on a process that was suspended.
            waited_s += min(time.monotonic() - start, 2 * ANSWER_S)
            if waited_s >= (self._patience_s if self.url in _answered else BRIEF_PATIENCE_S):
                raise OSError(errno.ETIMEDOUT, f"{cause} (tried for {duration_text(waited_s)})")
            if self._patience_s > PATIENCE_S and waited_s >= ANSWER_S and not self._is_awaited:
                self._is_awaited = has_told = True
                limit = duration_text(self._patience_s)
                _log.warning("Waiting up to %s for %s: %s.", limit, self.name, cause)
            # At random, so that throttled workers do not return together. No model draws from this.
            waited_s += (slept_s := pause_s * secrets.SystemRandom().uniform(0.5, 1))
            await asyncio.sleep(slept_s)
            pause_s = min(2 * pause_s, _LONGEST_PAUSE_S)
        _answered.add(self.url)
        if has_told:
            self._is_awaited = False
            _log.warning("%s answers again, after %s.", self.name, duration_text(waited_s))
        return answer

    async def _ask(
        self, method: str, path: str, *arguments: Any, size: int | None = None, **options: Any
    ) -> Any:
        """Give a request the time for its size, for as long as the store answers a small one."""
        start, request = time.monotonic(), self._call(method, path, *arguments, **options)
        try:
            while not (await asyncio.wait([request], timeout=ANSWER_S))[0]:
                try:
                    found = await asyncio.wait_for(self._call("size", path), ANSWER_S)
                except Exception as error:
                    if _is_unanswered(error):
                        break
                    found = None
                transfer_s = ((found or 0) if size is None else size) / _SLOWEST_BYTES_PER_S
                if time.monotonic() - start > 2 * ANSWER_S + transfer_s:
                    break
            if not request.done():
                raise TimeoutError(errno.ETIMEDOUT, "it does not answer")
            return request.result()
        finally:
            request.cancel()

    def _call(self, method: str, *arguments: Any, **options: Any) -> asyncio.Future[Any]:
        if self._system.async_impl:
            return asyncio.ensure_future(getattr(self._system, f"_{method}")(*arguments, **options))
        future: concurrent.futures.Future[Any] = concurrent.futures.Future()

        def call() -> None:
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(getattr(self._system, method)(*arguments, **options))
                except Exception as error:
                    future.set_exception(error)

        threading.Thread(target=call, daemon=True).start()  # A pool's would hold up the exit.
        return asyncio.wrap_future(future)


def _start(work: Coroutine[Any, Any, Any]) -> concurrent.futures.Future[Any]:
    return asyncio.run_coroutine_threadsafe(work, fsspec.asyn.get_loop())


def _file_system(url: str) -> tuple[Any, str]:
    # s3fs answers from its cached listings, where a file that was written since is absent. And it
    # reads a large file in parts, which could be of two versions.
    is_s3 = url.startswith(("s3://", "s3a://"))
    options = {"use_listings_cache": False, "max_concurrency": 1} if is_s3 else {}
    try:
        system, root = fsspec.core.url_to_fs(url, **options)
    except ImportError as error:
        fix = _S3_FIX if is_s3 else str(error)
        raise InputError(f"{url} needs a package that is missing. {fix}") from None
    except Exception as error:
        raise InputError(f"{url} cannot be opened: {scrub(str(error))}.") from None
    if is_s3:  # Its own attempts, and botocore's, would make throttling look like silence.
        system.retries = 1
        ours = {"retries": {"total_max_attempts": 1}, "max_pool_connections": 8 * _REQUESTS_AT_ONCE}
        system.config_kwargs = system.config_kwargs | ours
    return system, root


def _is_unanswered(error: Exception) -> bool:
    return any(kind.__name__ in _NETWORK_ERRORS for kind in type(error).__mro__)


def _is_busy(error: Exception) -> bool:
    """Tell throttling, or a fault of the server, from a refusal that no waiting can cure."""
    status = getattr(error, "status", None)
    if isinstance(response := getattr(error.__cause__ or error, "response", None), dict):
        status = response.get("ResponseMetadata", {}).get("HTTPStatusCode")
    return status in _BUSY_STATUSES or getattr(error, "errno", None) == errno.EBUSY
