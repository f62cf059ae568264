"""Feeding a scheduler a few tiles at a time, so that memory does not grow with the scene.

Given a whole scene at once, dask reads far ahead of what it solves. Given bands of it, it reads
each band's neighbours again. Here tasks go out in order, and a result that a later tile needs
is held until then: a panel's chunks are read once, and about one row of them is in memory.
"""

import contextlib
import sys
import time
from collections.abc import Generator, Iterable, Iterator
from typing import TYPE_CHECKING, Any

import dask.base
import dask.system
import dask.threaded
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode
from dask.typing import Key

from unspeckle.pipeline.errors import warn
from unspeckle.pipeline.writing.graph import Graph, dependents_in, is_rim

if TYPE_CHECKING:
    from distributed import Client, Future

Stretch = tuple[Graph, list[Key]]
"""A graph, and the keys that are wanted from it, in order."""

_POLL_SECONDS = 2.0
_LEAST_BATCH = 4


def active_client() -> "Client | None":
    """Give the caller's dask client, unless dask is set to use another scheduler."""
    if "distributed" not in sys.modules:
        return None
    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    return owner if isinstance(owner, sys.modules["distributed"].Client) else None


def stream(stretches: Iterable[Stretch], client: "Client | None") -> Generator[list, None, None]:
    """Compute the wanted keys, and yield their results, but for None, in groups as they come."""
    groups = _stream_on_cluster(stretches, client) if client else _stream_locally(stretches)
    with contextlib.closing(groups):
        for group in groups:
            if results := [result for result in group if result is not None]:
                yield results


class _Feed:
    """Deals out a graph in batches, and holds the results that later batches need."""

    def __init__(self, graph: Graph, wanted: list[Key]) -> None:
        self._unsent = graph
        self._wanted = wanted[::-1]
        self._dependents = dependents_in(graph)
        self.held: dict[Key, Any] = {}

    def __bool__(self) -> bool:
        return bool(self._wanted)

    def deal(self, count: int) -> tuple[Graph, list[Key], list[Key], dict[Key, Any]]:
        """Give the next tasks, their keys to return and to hold, and the held ones they take."""
        wanted = [self._wanted.pop() for _ in range(min(count, len(self._wanted)))]
        batch: Graph = {}
        stack = list(wanted)
        while stack:
            key = stack.pop()
            if key in self._unsent:
                batch[key] = self._unsent.pop(key)
                stack.extend(batch[key].dependencies)
                # With its rim cut at once, a tile can go as soon as it is solved.
                stack.extend(filter(is_rim, self._dependents[key]))
        taken = {k: self.held[k] for t in batch.values() for k in t.dependencies if k in self.held}
        for key in taken:
            if not self._is_needed(key):
                del self.held[key]
        return batch, wanted, [key for key in batch if self._is_needed(key)], taken

    def _is_needed(self, key: Key) -> bool:
        takers = self._dependents[key]
        while takers and takers[-1] not in self._unsent:
            takers.pop()
        return bool(takers)


def _stream_locally(stretches: Iterable[Stretch]) -> Generator[list, None, None]:
    get: Any = dask.base.get_scheduler() or dask.threaded.get
    threads = dask.config.get("num_workers", None) or dask.system.CPU_COUNT
    for stretch in stretches:
        feed = _Feed(*stretch)
        while feed:
            batch, wanted, to_hold, taken = feed.deal(4 * threads)
            batch.update({key: DataNode(key, value) for key, value in taken.items()})
            results, held = get(batch, [wanted, to_hold])
            feed.held.update(zip(to_hold, held, strict=True))
            del batch, taken, held
            yield list(results)


def _stream_on_cluster(
    stretches: Iterable[Stretch], client: "Client"
) -> Generator[list, None, None]:
    flight = _Flight(client)
    try:
        for stretch in stretches:
            feed = _Feed(*stretch)
            while feed:
                threads = flight.threads()
                if len(flight) <= threads + 1:
                    flight.send(feed, max(_LEAST_BATCH, threads))
                else:
                    yield from flight.land()
        while flight:
            yield from flight.land()
    finally:
        flight.cancel()


class _Flight:
    """The tasks that a cluster has been given, and has not yet finished."""

    def __init__(self, client: "Client") -> None:
        self._client = client
        # Each with the futures that it takes, which must live until the scheduler has seen it.
        self._pending: dict[Future, dict[Key, Any]] = {}
        self._threads = 1
        self._counted_at = -_POLL_SECONDS

    def __len__(self) -> int:
        return len(self._pending)

    def threads(self) -> int:
        """Count the cluster's threads, now and then: workers come and go."""
        if time.monotonic() - self._counted_at >= _POLL_SECONDS:
            had_workers = self._threads > 0
            self._threads = sum(self._client.nthreads().values())
            self._counted_at = time.monotonic()
            if had_workers and not self._threads:
                warn("The cluster has no workers now. Waiting for one.")
        return self._threads

    def send(self, feed: _Feed, count: int) -> None:
        batch, wanted, to_hold, taken = feed.deal(count)
        # Of a plain dict dask would hash every task, holding the GIL, to find it a name.
        graph = HighLevelGraph({"tiles": batch}, {"tiles": set()})
        futures, held = self._client.get(graph, [wanted, to_hold], sync=False, fifo_timeout="0 ms")
        feed.held.update(zip(to_hold, held, strict=True))
        self._pending.update(dict.fromkeys(futures, taken))

    def land(self) -> Iterator[list]:
        """Wait a while for results. Those that came are yielded before a failure is raised."""
        from distributed import wait

        with contextlib.suppress(TimeoutError):
            wait(list(self._pending), _POLL_SECONDS, return_when="FIRST_COMPLETED")
        done = [future for future in self._pending if future.done()]
        finished = [future for future in done if future.status == "finished"]
        if finished:
            yield self._client.gather(finished)
        for future in done:
            if future not in finished:
                future.result()
        for future in finished:
            del self._pending[future]
        self.threads()

    def cancel(self) -> None:
        for future in self._pending:
            future.release()
