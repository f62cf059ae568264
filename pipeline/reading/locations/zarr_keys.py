"""Show any location to zarr as a store. A chunk is absent only if the server says just that."""

import asyncio
from collections.abc import AsyncIterator, Iterable
from typing import Any

from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype

from unspeckle.pipeline.reading.locations.base import Location

_METADATA = (".zgroup", ".zarray", ".zattrs", ".zmetadata", "zarr.json")


class LocationStore(Store):
    """A folder, to be read only."""

    supports_writes = supports_deletes = False
    supports_listing = True

    def __init__(self, folder: Location) -> None:
        super().__init__(read_only=True)
        self.folder = folder

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LocationStore) and other.folder == self.folder

    def __repr__(self) -> str:
        return self.folder.path

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        # Where listing is not allowed, a server denies what it lacks. Zarr tries many names.
        if key.endswith(_METADATA) and not await self.exists(key):
            return None
        data = await asyncio.to_thread((self.folder / key).read_if_there, _as_slice(byte_range))
        return None if data is None else prototype.buffer.from_bytes(data)

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return [await self.get(key, prototype, part) for key, part in key_ranges]

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread((self.folder / key).is_file)

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        for name in await asyncio.to_thread((self.folder / prefix).names) or ():
            yield name

    def _unsupported(self, *arguments: Any) -> Any:
        raise NotImplementedError("An input is only read, and listed a folder at a time.")

    set = delete = list = list_prefix = _unsupported  # type: ignore[assignment]


def _as_slice(request: ByteRequest | None) -> slice:
    if request is None:
        return slice(None)
    if isinstance(request, RangeByteRequest):
        return slice(request.start, request.end)
    return slice(
        request.offset if isinstance(request, OffsetByteRequest) else -request.suffix, None
    )
