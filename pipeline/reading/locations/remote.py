"""Files on a server: what is the same for S3 and the web.

Credentials stay inside a `Service`. No error of a client library is passed on, since its text may
quote the request.
"""

import hashlib
import re
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from http import HTTPStatus
from typing import Any, BinaryIO, NamedTuple, TypeVar, cast

from unspeckle.pipeline.errors import InputError, MissingInputError, RunError
from unspeckle.pipeline.reading.locations.base import Location, Stamp
from unspeckle.pipeline.reading.locations.blocks import CACHE, BlockFile
from unspeckle.pipeline.storage import retrying

T = TypeVar("T")

_BLOCK = 64 * 2**10
_READ_AHEAD = 4 * 2**20
_ATTEMPTS_AT_A_STRANGER = 3
_BUSY = (408, 429, 500, 502, 503, 504)
_ABSENT = (404, 410)
_WEB_PAGE = re.compile(rb"\s*<(!doctype html|html)", re.I)
_FOLDER_MARKS = (".zmetadata", "zarr.json", ".zgroup", ".zarray", "manifest.safe")


class RefusalError(Exception):
    """The server answered, but not with what was asked for."""

    def __init__(self, status: int) -> None:
        self.status = status


class UnreachableError(Exception):
    """No connection came about."""


class Answer(NamedTuple):
    """Bytes from `start` of a file of `size` bytes."""

    start: int
    data: bytes
    size: int
    version: str

    @classmethod
    def of(cls, data: bytes, content_range: str | None, version: str | None) -> "Answer":
        """Read a response's headers. Without a range, it holds the whole file."""
        version = (version or "").removeprefix("W/").strip('"')
        if not (span := re.fullmatch(r"bytes (\d+)-(\d+)/(\d+)", content_range or "")):
            return cls(0, data, len(data), version)
        start, last, size = map(int, span.groups())
        if len(data) != last + 1 - start:
            raise ConnectionError("an answer was cut short")
        return cls(start, data, size, version)


class Service(ABC):
    """A bucket or a host as one opening saw it: each file is held to its first version."""

    remedy: str
    """What to check when access is denied."""

    def __init__(self, root: str) -> None:
        self.root = root
        self.identity = uuid.uuid4().hex
        self.seen: dict[str, Stamp | int] = {}
        """Each file's stamp, or the status that stood in its place."""
        self._has_answered = False

    def __repr__(self) -> str:
        return self.root

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Service) and other.identity == self.identity

    def __hash__(self) -> int:
        return hash(self.identity)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"seen": self.seen.copy()}  # Other threads may be adding to it.

    @abstractmethod
    def get(self, key: str, byte_range: str | None) -> Answer:
        """Ask once. Raises RefusalError, UnreachableError or ConnectionError."""

    def list(self, prefix: str, *, deep: bool, most: int) -> Mapping[str, Stamp] | None:
        """Give about `most` keys that start with `prefix`; None if the service lists nothing."""
        return None

    def patiently(self, key: str, request: Callable[[], T]) -> T | int:
        """Repeat a request while its failure may pass. Give its result, or the refusal's status."""
        attempts = 0

        def attempt() -> T | int:
            nonlocal attempts
            attempts += 1
            try:
                result: T | int = request()
            except RefusalError as refusal:
                result = refusal.status
            except UnreachableError as error:
                # A host that never answered is more likely mistyped than restarting.
                is_hopeless = not self._has_answered and attempts >= _ATTEMPTS_AT_A_STRANGER
                raise (OSError if is_hopeless else ConnectionError)(str(error)) from None
            self._has_answered = True
            if isinstance(result, int) and result in _BUSY:
                raise ConnectionError(f"the server kept answering {_spelt(result)}")
            return result

        try:
            return retrying(attempt)
        except OSError as error:
            cause = str(error)
        raise RunError(
            f"{self.root}/{key} could not be read: {cause}. "
            "Check the address and the network, and try again."
        )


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
        return InputError(f"{self} was refused ({_spelt(status)}). {self.service.remedy}")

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
            raise InputError(f"{self} has changed since it was opened. Open it again.")
        if answer.start not in (0, span.start) or answer.start + len(answer.data) < span.stop:
            raise RunError(f"{self} came in other parts than were asked for. Download it first.")
        return answer.start, answer.data


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]


def _spelt(status: int) -> str:
    return f"{status} {HTTPStatus(status).phrase}" if status in set(HTTPStatus) else str(status)
