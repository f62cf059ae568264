"""Tuning the command's own process, in ways that a library must not impose on its caller."""

import atexit
import contextlib
import ctypes
import gc
import importlib
import os
import signal
import sys
import threading
from collections.abc import Iterator
from typing import NoReturn

# What these import if they can, for features that we never use, at a fifth of a small job's time.
_SPARED_IMPORTS = {"dask.array": ("scipy.sparse", "scipy.fftpack"), "rasterio": ("boto3",)}

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


class Signalled(BaseException):
    """Ctrl-C or SIGTERM. Not a KeyboardInterrupt, which typer would swallow with its notes."""


def stop_on_signals() -> None:
    """Raise `Signalled` on Ctrl-C or SIGTERM. A second one ends the process where it stands."""

    def interrupt(number: int, _frame: object) -> NoReturn:
        signal.signal(number, signal.SIG_DFL)
        raise Signalled(number)

    def send_again(lost: "sys.UnraisableHookArgs") -> None:
        # Python drops what is raised in a finaliser or during garbage collection.
        if not isinstance(lost.exc_value, Signalled):
            sys.__unraisablehook__(lost)
            return
        (number,) = lost.exc_value.args
        signal.signal(number, interrupt)
        threading.Timer(0.05, os.kill, (os.getpid(), number)).start()

    sys.unraisablehook = send_again
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, interrupt)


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
