"""Finding out before the work starts whether a cluster's workers can do it."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from unspeckle.pipeline.errors import InputError, warn
from unspeckle.pipeline.record import version

if TYPE_CHECKING:
    from distributed import Client


def check_cluster(client: "Client", paths: Sequence[str]) -> None:
    """Wait for a worker. Then require our version everywhere, and `paths` on every worker."""
    probe = _probe(version())
    _refuse("The scheduler", client.run_on_scheduler(probe, []))
    if not client.nthreads():
        warn("The cluster has no workers yet. Waiting for one.")
        # A task, since a cluster that scales with its load starts no worker without one.
        client.submit(probe, [], pure=False).result()
    for address, fault in client.run(probe, list(paths), on_error="ignore").items():
        _refuse(f"The worker {address}", fault)


def _probe(expected: str) -> Callable[[list[str]], str | None]:
    # Nested, so that it is sent as code: the other side may not have this module.
    def probe(paths: list[str]) -> str | None:
        from importlib import import_module, metadata
        from pathlib import Path

        remedy = f"Install unspeckle {expected} where it runs."
        try:
            import_module("unspeckle.pipeline")
            found = metadata.version("unspeckle")
        except ImportError as error:
            return f"cannot import the package unspeckle ({error}). {remedy}"
        if found != expected:
            return f"has unspeckle {found}. {remedy}"
        for path in paths:
            if not Path(path).exists():
                return f"cannot see {path}. Use storage that every worker shares, or s3://."
        return None

    return probe


def _refuse(who: str, fault: str | None) -> None:
    if fault:
        raise InputError(f"{who} {fault}")
