"""The dask cluster that a job runs on: our own on this machine, or one that the user has."""

import contextlib
import json
import logging
import time
from collections.abc import Iterator
from pathlib import Path

import dask
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster

from unspeckle.pipeline.errors import InputError, MissingInputError, require, warn
from unspeckle.pipeline.reading.locations.base import without_secrets
from unspeckle.workflows.keys import temporary_security

LOOPBACK = "127.0.0.1"

PATIENCE = 15.0
"""Seconds to wait for a scheduler or its file, which a script may only just have started."""

SETTINGS = {
    # Each of these samples stacks or keeps source code, and holds the GIL while it does.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.diagnostics.computations.nframes": 0,
    # A tile is not to blame for the batch queue that kills its workers.
    "distributed.scheduler.allowed-failures": 20,
}
"""dask's settings for every scheduler that we start."""

# With one worker there is nothing to balance, and each wake-up takes a core from the tiles.
_ONE_WORKER = {
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.tick.interval": "1s",
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.scheduler.work-stealing": False,
}

NO_HTTP: dict = {"distributed.scheduler.http.routes": [], "distributed.worker.http.routes": []}
"""dask always opens HTTP ports, and has no TLS keys for them; with these they serve nothing."""


@contextlib.contextmanager
def local_cluster(workers: int | None = None, *, dashboard: bool = False) -> Iterator[Client]:
    """Solve `workers` tiles at once in this process, by default one for each core it may use.

    A scheduler runs whatever code it is sent, and other users of a machine reach loopback too.
    So it listens there only, and speaks TLS with keys that never leave this process.
    """
    if workers is not None and workers < 1:
        raise InputError(f"--workers must be 1 or more, not {workers}.")
    if dashboard:
        require("bokeh", extra="dashboard", feature="The dashboard")
    with dask.config.set(SETTINGS | _ONE_WORKER | ({} if dashboard else NO_HTTP)):
        cluster = LocalCluster(
            processes=False,  # The kernels release the GIL, and threads share tiles uncopied.
            n_workers=1,
            threads_per_worker=workers or CPU_COUNT,
            memory_limit=None,
            host=LOOPBACK,
            protocol="tls://",
            security=temporary_security(),
            dashboard_address=f"{LOOPBACK}:0",
            worker_dashboard_address=None,
            scheduler_kwargs={"dashboard": dashboard},
            silence_logs=logging.CRITICAL,
        )
        with cluster, Client(cluster) as client:
            try:
                yield client
            except BaseException:
                # Closing would otherwise wait for the tiles that are being solved.
                client.sync(cluster.workers[0].close, executor_wait=False)
                raise


@contextlib.contextmanager
def existing_cluster(scheduler: str) -> Iterator[Client]:
    """Connect by an address or a scheduler file. TLS keys come from dask's own configuration."""
    address = scheduler if is_address(scheduler) else _address_in(Path(scheduler))
    # A failed tile is reported once, by us, and not by dask as well.
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    try:
        client = Client(address, timeout=PATIENCE)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(
            f"Cannot connect to the scheduler at {without_secrets(f'{address}: {cause}')}. "
            "Check the address, that it runs, and dask's TLS settings if it needs keys."
        ) from error
    with client:
        yield client


def cluster_for(
    scheduler: str | None, workers: int | None, dashboard: bool
) -> contextlib.AbstractContextManager[Client]:
    """Choose by the command line's options."""
    if scheduler is None:
        return local_cluster(workers, dashboard=dashboard)
    if workers is not None or dashboard:
        warn("--workers and --dashboard are for our own cluster, and do nothing with --scheduler.")
    return existing_cluster(scheduler)


def is_address(text: str) -> bool:
    """Tell a scheduler's address from its file."""
    return "://" in text or (text.rpartition(":")[2].isdigit() and not Path(text).exists())


def _address_in(file: Path) -> str:
    give_up = time.monotonic() + PATIENCE
    while not (file.exists() and file.stat().st_size) and time.monotonic() < give_up:
        time.sleep(0.1)
    try:
        return str(json.loads(file.read_bytes())["address"])
    except FileNotFoundError:
        raise MissingInputError(
            f"There is no scheduler file {file}. Give one that exists, or tcp://HOST:PORT."
        ) from None
    except (OSError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{file} is no scheduler file. Give the one from 'dask scheduler --scheduler-file'."
        ) from error
