"""A remote store as Zarr reads it, with the deadlines of `RemoteFiles`."""

from typing import Any

from zarr.abc.store import ByteRequest, SuffixByteRequest
from zarr.storage import FsspecStore, WrapperStore

from mcstudy.store.remote import RemoteFiles


class RemoteZarr(WrapperStore[FsspecStore]):
    def __init__(self, files: RemoteFiles) -> None:
        super().__init__(FsspecStore.from_url(files.url, read_only=True))
        self._files = files

    def __reduce__(self) -> tuple[Any, ...]:
        return RemoteZarr, (self._files,)

    async def get(self, key: str, prototype: Any, byte_range: ByteRequest | None = None) -> Any:
        if isinstance(byte_range, SuffixByteRequest):
            start, end = -byte_range.suffix, None
        else:
            start = getattr(byte_range, "start", getattr(byte_range, "offset", None))
            end = getattr(byte_range, "end", None)
        content = await self._files.fetch(key, start=start, end=end)
        return None if content is None else prototype.buffer.from_bytes(content)
