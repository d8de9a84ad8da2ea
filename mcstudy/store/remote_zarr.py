"""A remote store as Zarr reads it, with the deadlines of `RemoteFiles`."""

from typing import Any

from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, SuffixByteRequest
from zarr.storage import FsspecStore, WrapperStore

from mcstudy.store.remote import RemoteFiles


class RemoteZarr(WrapperStore[FsspecStore]):
    def __init__(self, files: RemoteFiles) -> None:
        super().__init__(FsspecStore.from_url(files.url, read_only=True))
        self._files = files

    def __reduce__(self) -> tuple[Any, ...]:
        return RemoteZarr, (self._files,)

    async def get(self, key: str, prototype: Any, byte_range: ByteRequest | None = None) -> Any:
        span: dict[str, int] = {}
        match byte_range:
            case RangeByteRequest(start, end):
                span = {"start": start, "end": end}
            case OffsetByteRequest(offset):
                span = {"start": offset}
            case SuffixByteRequest(suffix):
                span = {"start": -suffix}
        content = await self._files.fetch(key, **span)
        return None if content is None else prototype.buffer.from_bytes(content)
