"""Tuning the command's own process, in ways that a library must not impose on its caller."""

import atexit
import contextlib
import ctypes
import gc
import importlib
import os
import sys
from collections.abc import Iterator
from typing import NoReturn

# What these import if they can, for features that we never use, at a fifth of a small job's time.
_SPARED_IMPORTS = {"dask.array": ("scipy.sparse", "scipy.fftpack"), "rasterio": ("boto3",)}

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


def prepare_for_work() -> None:
    """Import the pipeline quickly, and make tile-sized arrays cheap."""
    _keep_freed_memory()
    gc.disable()  # Imports make a million objects, and no garbage.
    for library, spared in _SPARED_IMPORTS.items():
        with _hidden(spared):
            importlib.import_module(library)
    importlib.import_module("unspeckle.pipeline")
    gc.freeze()
    gc.set_threshold(20_000)
    gc.enable()


def leave(status: int) -> NoReturn:
    """Exit without freeing each object, or waiting for tiles that nobody wants any more."""
    if not status:
        atexit._run_exitfuncs()
    with contextlib.suppress(OSError):
        sys.stdout.flush()
    os._exit(status)


def _keep_freed_memory() -> None:
    """Stop glibc from giving each freed tile back, only to have the system zero it again."""
    with contextlib.suppress(AttributeError, OSError, TypeError):  # Another C library.
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        mallopt(_M_TRIM_THRESHOLD, 256 << 20)
        mallopt(_M_ARENA_MAX, 1)


@contextlib.contextmanager
def _hidden(modules: tuple[str, ...]) -> Iterator[None]:
    absent = [name for name in modules if name not in sys.modules]
    sys.modules.update(dict.fromkeys(absent))  # type: ignore[arg-type]
    try:
        yield
    finally:
        for name in absent:
            del sys.modules[name]
