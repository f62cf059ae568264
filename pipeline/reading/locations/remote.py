"""A file or folder on a server, as a `Location`."""

import hashlib
import re
from dataclasses import dataclass, field
from http import HTTPStatus
from typing import BinaryIO, cast

from unspeckle.pipeline.errors import InputError, MissingInputError, RunError
from unspeckle.pipeline.reading.locations.base import Location, Stamp, changed
from unspeckle.pipeline.reading.locations.blocks import CACHE, BlockFile
from unspeckle.pipeline.reading.locations.service import Answer, Service, status_text

_BLOCK = 64 * 2**10
_READ_AHEAD = 4 * 2**20
_ABSENT = (404, 410)
_WEB_PAGE = re.compile(rb"\s*<(!doctype html|html)", re.I)
_FOLDER_MARKS = (".zmetadata", "zarr.json", ".zgroup", ".zarray", "manifest.safe")


@dataclass(frozen=True)
class Remote(Location):
    """A key in a bucket, or a path on a host."""

    service: Service = field(kw_only=True)

    @property
    def path(self) -> str:
        return f"{self.service.root}/{self.key}"

    def is_file(self) -> bool:
        return isinstance(self._first_sight(), Stamp)

    def is_folder(self) -> bool:
        if self.is_file():
            return False
        keys = self.below(deep=False, most=1)
        if keys is None:
            return any((self / mark).is_file() for mark in _FOLDER_MARKS)
        return bool(keys)

    def names(self) -> list[str] | None:
        keys = self.below(deep=False, most=100_000)
        return keys if keys is None else sorted({key.rstrip("/") for key in keys} - {""})

    def below(self, *, deep: bool, most: int, start: str = "") -> dict[str, Stamp] | None:
        """Give what lies in this folder and has a name that begins with `start`, if it can be."""
        folder = f"{self.key}/" if self.key else ""
        keys = self.service.patiently(
            self.key, lambda: self.service.list(folder + start, deep=deep, most=most)
        )
        if keys is None or isinstance(keys, int):
            return None
        return {key.removeprefix(folder): stamp for key, stamp in keys.items()}

    def stamp(self) -> Stamp:
        if isinstance(seen := self._first_sight(), Stamp):
            return seen
        parts = self.below(deep=True, most=20_000) or {
            mark: (self / mark).stamp() for mark in _FOLDER_MARKS if (self / mark).is_file()
        }
        if not parts:
            raise self.refusal()
        versions = repr(sorted((key, stamp.version) for key, stamp in parts.items()))
        return Stamp(sum(stamp.size for stamp in parts.values()), _digest(versions.encode()))

    def open(self) -> BinaryIO:
        if not self.is_file():
            raise self.refusal()
        return cast(BinaryIO, BlockFile(self, self.size(), self._fetch, _BLOCK, _READ_AHEAD))

    def read_if_there(self, part: slice = slice(None)) -> bytes | None:
        answer = self._get(part)
        if isinstance(answer, Answer):
            return answer.data[part] if len(answer.data) == answer.size else answer.data
        if answer not in _ABSENT:
            raise self.refusal(answer)
        return None

    def refusal(self, status: int | None = None) -> InputError:
        """Make the error for a file that the server did not give."""
        status = status or cast(int, self._first_sight())
        if status in _ABSENT:
            return MissingInputError(f"{self} does not exist ({status}). Check the address.")
        if status == HTTPStatus.OK:
            return InputError(
                f"{self} is a web page, perhaps one for logging in, and no product. "
                "Give the address of the file itself."
            )
        return InputError(f"{self} was refused ({status_text(status)}). {self.service.remedy}")

    def _get(self, part: slice) -> Answer | int:
        if part == slice(None):
            span = None
        elif (part.start or 0) < 0:
            span = f"bytes={part.start}"
        else:
            span = f"bytes={part.start or 0}-{'' if part.stop is None else part.stop - 1}"
        return self.service.patiently(self.key, lambda: self.service.get(self.key, span))

    def _first_sight(self) -> Stamp | int:
        if self.key not in self.service.seen:
            self.service.seen[self.key] = self._look() if self.key else HTTPStatus.NOT_FOUND
        return self.service.seen[self.key]

    def _look(self) -> Stamp | int:
        # Not HEAD, which an address signed for GET does not allow.
        answer = self._get(slice(0, _BLOCK))
        if isinstance(answer, int):
            return Stamp(0, "") if answer == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE else answer
        if _WEB_PAGE.match(answer.data):
            return HTTPStatus.OK
        CACHE.put(self, 0, answer.data, _BLOCK)
        return Stamp(answer.size, answer.version or f"#{_digest(answer.data[:_BLOCK])}")

    def _fetch(self, span: range) -> tuple[int, bytes]:
        answer, first = self._get(slice(span.start, span.stop)), self.stamp()
        if isinstance(answer, int):
            raise self.refusal(answer)
        if answer.size != first.size or answer.version not in ("", first.version):
            raise changed(self)
        if answer.start not in (0, span.start) or answer.start + len(answer.data) < span.stop:
            raise RunError(f"{self} came in other parts than were asked for. Download it first.")
        return answer.start, answer.data


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]
