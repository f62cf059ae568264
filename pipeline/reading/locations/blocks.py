"""Files whose bytes are dear, read through one bounded cache that all threads share."""

import io
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any

CACHE_BYTES = 64 * 2**20

Fetch = Callable[[range], tuple[int, bytes]]
"""Takes a span of whole blocks. Gives a position, and bytes from there that cover the span."""


class _Cache:
    """Blocks by file and position; those unused for longest go first."""

    def __init__(self) -> None:
        self._blocks: OrderedDict[tuple[Hashable, int], bytes] = OrderedDict()
        self._bytes = 0
        self._lock = threading.Lock()

    def get(self, file: Hashable, position: int) -> bytes | None:
        with self._lock:
            if (block := self._blocks.get((file, position))) is not None:
                self._blocks.move_to_end((file, position))
            return block

    def put(self, file: Hashable, position: int, data: bytes, block_size: int) -> None:
        with self._lock:
            for start in range(0, len(data), block_size):
                block = data[start : start + block_size]
                self._bytes += len(block) - len(self._blocks.pop((file, position + start), b""))
                self._blocks[file, position + start] = block
            while self._bytes > CACHE_BYTES:
                self._bytes -= len(self._blocks.popitem(last=False)[1])


CACHE = _Cache()


class BlockFile(io.RawIOBase):
    """A seekable file. It fetches further ahead, up to `reach`, the longer it is read in order."""

    def __init__(
        self, identity: Hashable, size: int, fetch: Fetch, block_size: int, reach: int = 0
    ) -> None:
        self._identity, self._size, self._fetch = identity, size, fetch
        self._block_size, self._reach = block_size, reach
        self._position = 0
        self._streak = range(0)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        position = (0, self._position, self._size)[whence] + offset
        if position < 0:
            raise OSError("a position before the file's start was asked for")
        self._position = position
        return position

    def readall(self) -> bytes:
        return self.read(max(self._size - self._position, 0)) or b""

    def readinto(self, buffer: Any) -> int:
        target = memoryview(buffer).cast("B")
        first, stop = self._position, min(self._position + len(target), self._size)
        while self._position < stop:
            start, data = self._bytes_around(self._position, stop)
            part = memoryview(data)[self._position - start : stop - start]
            if not part:
                raise OSError("the file ends before its stated size")
            target[self._position - first :][: len(part)] = part
            self._position += len(part)
        return self._position - first

    def _bytes_around(self, position: int, stop: int) -> tuple[int, bytes]:
        start = position - position % self._block_size
        if (block := CACHE.get(self._identity, start)) is not None:
            return start, block
        began = self._streak.start if start == self._streak.stop else start
        stop = max(stop, start + min((start - began) // 2, self._reach))
        stop = min(stop + -stop % self._block_size, start + CACHE_BYTES // 4, self._size)
        start, data = self._fetch(range(start, stop))
        CACHE.put(self._identity, start, data, self._block_size)
        self._streak = range(began, start + len(data))
        return start, data
