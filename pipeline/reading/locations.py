"""Where a product is kept: the one module that knows that this is a local file system."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from unspeckle.pipeline.errors import InputError, MissingInputError


@dataclass(frozen=True)
class Location:
    """A file or folder, by a path that holds in any working directory."""

    path: str

    def __str__(self) -> str:
        return self.path

    def holds(self, name: str) -> bool:
        """Tell whether this is a folder with `name` in it."""
        return (Path(self.path) / name).exists()

    def is_folder(self) -> bool:
        """Tell a folder from a file."""
        return Path(self.path).is_dir()

    def size(self) -> int:
        """Give the file's length in bytes."""
        return Path(self.path).stat().st_size

    def stamp(self) -> tuple[int, ...]:
        """Give a value that changes when the file is written anew."""
        status = Path(self.path).stat()
        return status.st_size, status.st_mtime_ns, status.st_ino

    def open(self) -> BinaryIO:
        """Open the file to read its bytes."""
        return Path(self.path).open("rb")


def locate(source: str | os.PathLike[str]) -> Location:
    """Find what the user named, or say why it cannot be read."""
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"The source must be a path, not a {type(source).__name__}.")
    name = os.fspath(source)
    if not name:
        raise MissingInputError("The input's path is empty. Name a file.")
    # The rest of an address may hold a credential, so it stays out of the message.
    if remote := re.match(r"[a-z][a-z0-9+]+://|/vsi\w+[/?]", name):
        raise InputError(f"Only local files are read, not {remote[0]}... Download it first.")
    # Links stay as they are: sidecars, and the evidence in a name, go with the link.
    path = Path(name).expanduser().absolute()
    if ".." in path.parts:
        path = path.parent.resolve() / path.name
    try:
        path.stat()
    except (FileNotFoundError, NotADirectoryError):
        raise MissingInputError(f"{name} does not exist. Check the path.") from None
    except OSError as error:
        raise InputError(f"{name} cannot be read: {error.strerror}.") from error
    if not os.access(path, os.R_OK):
        raise InputError(f"{name} cannot be read: permission denied.")
    if not (path.is_file() or path.is_dir()):
        raise InputError(f"{name} is neither a file nor a folder. Save the image to a file.")
    return Location(str(path))
