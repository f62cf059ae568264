"""Cutting dask's graph of an overlap down to three tasks a tile: read, cut the rim, solve.

`map_overlap` makes a dozen, and at half a millisecond each the scheduler would feel them.
"""

import operator
import uuid
from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np
from dask._task_spec import convert_legacy_graph, cull
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import GraphNode, Task, TaskRef
from dask.typing import Key
from dask.utils import ensure_dict, key_split

from unspeckle.pipeline.tiling import RUNNING_SUM

Graph = dict[Key, GraphNode]

_RIM = "rim"
# A caller's own `rechunk` may be one of dask's shuffles. The scheduler knows it by this key,
# and sees to the tasks on either side of it one by one.
_BARRIER = "shuffle-barrier-"


def lean_graph(whole: HighLevelGraph, outputs: Sequence[Task]) -> tuple[Graph, list[Key]]:
    """Take what `outputs` need from a graph, fused, under keys that nothing else uses.

    Returns the tasks, and the keys to ask for in order: the outputs, after any that give None.
    """
    needed = {key for task in outputs for key in task.dependencies}
    graph: Graph = convert_legacy_graph(ensure_dict(whole.cull(needed)))
    graph.update({task.key: task for task in outputs})
    outputs = [*_pace_running_sums(graph), *outputs]
    graph = cull(graph, [task.key for task in outputs])
    _gather_rims(graph)
    graph = _fused(graph)

    token = uuid.uuid4().hex
    renamed: dict = {
        key: key if _is_barrier(key) else (f"{key_split(key)}-{token}", i)
        for i, key in enumerate(graph)
    }
    graph = {
        renamed[key]: task.substitute(renamed, key=renamed[key]) for key, task in graph.items()
    }
    return graph, [renamed[task.key] for task in outputs]


def dependents_in(graph: Graph) -> dict[Key, list[Key]]:
    """Map each key to the keys of the tasks that take it."""
    dependents = defaultdict(list)
    for key, task in graph.items():
        for dependency in task.dependencies:
            dependents[dependency].append(key)
    return dependents


def is_rim(key: Key) -> bool:
    """Tell whether a task cuts from a tile the slivers that its neighbours need."""
    return key_split(key) == _RIM


def _is_barrier(key: Key) -> bool:
    return isinstance(key, str) and key.startswith(_BARRIER)


def _pace_running_sums(graph: Graph) -> list[Task]:
    """Let sums over dates go out date by date, and read the dates for themselves.

    Otherwise the first output would ask for all dates at once, and each would be held in memory
    until its own turn. Returns a task for each link of the sums, in the order to ask for them.
    """
    links = {key for key in graph if key_split(key) == RUNNING_SUM}
    stack = [key for link in links for key in graph[link].dependencies - links]
    twins: dict = {}
    while stack:
        if (key := stack.pop()) in graph and key not in twins:
            twins[key] = (f"{key[0]}-twin", *key[1:]) if isinstance(key, tuple) else f"{key}-twin"
            stack.extend(graph[key].dependencies)
    graph.update({twin: graph[key].substitute(twins, key=twin) for key, twin in twins.items()})
    graph.update({link: graph[link].substitute(twins) for link in links})
    paced = [Task(("pace", i), _nothing, TaskRef(key)) for i, key in enumerate(sorted(links))]
    graph.update({task.key: task for task in paced})
    return paced


def _nothing(_: object) -> None:
    return None


def _gather_rims(graph: Graph) -> None:
    slivers = defaultdict(list)
    for key, task in graph.items():
        # dask numbers the slivers of a halo with fractions.
        if isinstance(key, tuple) and any(isinstance(i, float) for i in key):
            slivers[task.dependencies].append(task)
    for number, tasks in enumerate(slivers.values()):
        rim = (_RIM, number)
        graph[rim] = Task(rim, _copies, *tasks)
        for i, task in enumerate(tasks):
            graph[task.key] = Task(task.key, operator.getitem, TaskRef(rim), i)


def _copies(*views: np.ndarray) -> list[np.ndarray]:
    """Copy, since a view would keep its whole tile in memory."""
    return [view.copy() for view in views]


def _fused(graph: Graph) -> Graph:
    """Fold each task that only one other takes into that one."""
    dependents = dependents_in(graph)
    folded = {key for key in graph if len(dependents[key]) == 1}
    for barrier in filter(_is_barrier, graph):
        folded -= {barrier, *graph[barrier].dependencies, *dependents[barrier]}

    def with_folded(root: Key) -> Iterable[GraphNode]:
        stack = [root]
        while stack:
            task = graph[stack.pop()]
            stack.extend(key for key in task.dependencies if key in folded)
            yield task

    return {key: Task.fuse(*with_folded(key), key=key) for key in graph if key not in folded}
