"""Asking a server, and asking again: what is the same for S3 and the web.

Credentials stay inside a `Service`. No error of a client library is passed on, since its text may
quote the request.
"""

import re
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from http import HTTPStatus
from typing import Any, NamedTuple, TypeVar

from unspeckle.pipeline.errors import RunError
from unspeckle.pipeline.reading.locations.base import Stamp
from unspeckle.pipeline.storage import retrying

T = TypeVar("T")

_ATTEMPTS_AT_A_STRANGER = 3
_BUSY = (408, 429, 500, 502, 503, 504)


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
                raise ConnectionError(f"the server kept answering {status_text(result)}")
            return result

        try:
            return retrying(attempt)
        except OSError as error:
            cause = str(error)
        raise RunError(
            f"{self.root}/{key} could not be read: {cause}. "
            "Check the address and the network, and try again."
        )


def status_text(status: int) -> str:
    """Give a status with its phrase, as in "404 Not Found"."""
    return f"{status} {HTTPStatus(status).phrase}" if status in set(HTTPStatus) else str(status)
