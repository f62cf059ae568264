"""Files and folders that we write, on a disk or in object storage, behind one small interface."""

import contextlib
import errno
import os
import secrets
import shutil
import tempfile
import time
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self, TypeVar

from unspeckle.pipeline.errors import InputError, require

T = TypeVar("T")

PATIENCE = 300.0
"""Seconds for which a store may answer "busy" or drop connections before a request fails."""

_PARALLEL_REQUESTS = 16
# What s3fs makes of 503 and 500. EIO stands for any answer that it has no name for.
_PASSING_FAULTS = (errno.EBUSY, errno.EIO, errno.ETIMEDOUT, getattr(errno, "EREMOTEIO", None))


@dataclass(frozen=True)
class DiskPath:
    """An absolute path. Its methods are those of `ObjectPath`."""

    path: Path

    def __str__(self) -> str:
        return str(self.path)

    def __truediv__(self, name: str) -> Self:
        return replace(self, path=self.path / name)

    @property
    def parent(self) -> Self:
        return replace(self, path=self.path.parent)

    def suffixed(self, suffix: str) -> Self:
        return replace(self, path=self.path.with_name(self.path.name + suffix))

    def exists(self) -> bool:
        return os.path.lexists(self.path)

    def is_folder(self) -> bool:
        return self.path.is_dir()

    def names(self) -> list[str]:
        return sorted(child.name for child in self.path.iterdir()) if self.is_folder() else []

    def make_folder(self) -> None:
        self.path.mkdir(parents=True, exist_ok=True)

    def open(self) -> Any:
        return self.path.open("rb")

    def read(self) -> bytes:
        return self.path.read_bytes()

    def write(self, data: bytes) -> None:
        """Write whole or not at all, so that a task that runs twice does no harm."""
        draft = self.path.with_name(f".draft-{secrets.token_hex(8)}")
        try:
            draft.write_bytes(data)
            draft.replace(self.path)
        except BaseException:
            draft.unlink(missing_ok=True)
            raise

    def create(self, data: bytes) -> None:
        """Write a new file, or raise FileExistsError."""
        with self.path.open("xb") as file:
            file.write(data)

    def remove(self) -> None:
        """Remove a file, or a folder with all in it, if it is there."""
        if self.is_folder() and not self.path.is_symlink():
            # Renamed first, so that a task that is still running cannot add to it.
            doomed = self.path.with_name(f".removed-{secrets.token_hex(8)}")
            shutil.rmtree(self.path.rename(doomed), ignore_errors=True)
        else:
            self.path.unlink(missing_ok=True)


@dataclass(frozen=True)
class ObjectPath:
    """A key, or a prefix of keys, in S3. Every request is retried while the store is busy."""

    url: str
    options: Mapping[str, Any] = field(default_factory=dict, repr=False)

    def __str__(self) -> str:
        return self.url

    def __truediv__(self, name: str) -> Self:
        return self.suffixed(f"/{name}")

    @property
    def parent(self) -> Self:
        return replace(self, url=self.url.rpartition("/")[0])

    def suffixed(self, suffix: str) -> Self:
        return replace(self, url=self.url + suffix)

    def exists(self) -> bool:
        return self._kind() is not None

    def is_folder(self) -> bool:
        return self._kind() == "directory"

    def names(self) -> list[str]:
        if not self.is_folder():
            return []
        return sorted(key.rstrip("/").rpartition("/")[2] for key in self._request("ls"))

    def make_folder(self) -> None:
        """Do nothing: a prefix comes with its first key."""

    def open(self) -> Any:
        return self._request("open", "rb", block_size=1 << 20)

    def read(self) -> bytes:
        return self._request("cat_file")

    def write(self, data: bytes) -> None:
        self._request("pipe_file", data)

    def create(self, data: bytes) -> None:
        self._request("pipe_file", data, mode="create")

    def upload(self, file: Path) -> None:
        """Put a local file here. It appears whole or not at all."""
        retrying(lambda: self._store().put_file(str(file), self.url))

    def copy_into(self, folder: "ObjectPath", names: Iterable[str]) -> None:
        """Copy some of the keys under this prefix to another, within the store."""
        _in_parallel(lambda name: (self / name)._request("cp_file", (folder / name).url), names)

    def remove(self) -> None:
        keys = [replace(self, url=f"s3://{key}") for key in self._request("find")]
        _in_parallel(lambda key: key._request("rm_file"), keys)

    def _kind(self) -> str | None:
        # Not fsspec's `exists`, which takes a busy store for an absent key.
        with contextlib.suppress(FileNotFoundError):
            return str(self._request("info")["type"])
        return None

    def _store(self) -> Any:
        s3fs = require("s3fs", extra="s3", feature="Writing to s3://")
        return s3fs.S3FileSystem(**{**self.options, "use_listings_cache": False})

    def _request(self, method: str, *args: Any, **options: Any) -> Any:
        return retrying(lambda: getattr(self._store(), method)(self.url, *args, **options))


StoragePath = DiskPath | ObjectPath


def storage_path(target: str | os.PathLike[str], options: Mapping[str, Any] | None) -> StoragePath:
    """Make a target absolute, so that it means the same on every worker."""
    text = os.fspath(target).removeprefix("file://")
    scheme, is_url, _ = text.partition("://")
    if not is_url:
        return DiskPath(Path(text).expanduser().resolve())
    if scheme != "s3":
        raise InputError(f"Cannot write to {scheme}:// addresses. Give a path, or an s3:// URL.")
    if "?" in text or "@" in text.split("/")[2]:
        raise InputError(
            "An s3:// output takes no query or key in its URL. "
            "Give credentials in the environment, or as storage_options."
        )
    return ObjectPath(text.rstrip("/"), dict(options or {}))


def private_scratch() -> DiskPath:
    """Give a temporary folder that is the same for each of this user's runs, and no one else's."""
    user = os.getuid() if hasattr(os, "getuid") else 0
    folder = Path(tempfile.gettempdir(), f"unspeckle-{user}")
    folder.mkdir(mode=0o700, exist_ok=True)
    if folder.lstat().st_uid != user:
        raise InputError(f"{folder} belongs to someone else. Set TMPDIR to a folder of your own.")
    return DiskPath(folder)


def retrying(request: Callable[[], T]) -> T:
    """Repeat a request, ever more slowly, while its failure is of a kind that passes."""
    give_up, pause = time.monotonic() + PATIENCE, 0.25
    while True:
        try:
            return request()
        except OSError as error:
            passes = error.errno in _PASSING_FAULTS or isinstance(error, ConnectionError)
            if not passes or time.monotonic() > give_up:
                raise
        time.sleep(pause)
        pause = min(2 * pause, 8.0)


def _in_parallel(action: Callable[[T], object], items: Iterable[T]) -> None:
    with ThreadPoolExecutor(_PARALLEL_REQUESTS) as pool:
        list(pool.map(action, items))
