"""Working out a graph's reach on the workers, unless the network has it already."""

import hashlib
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from socialads_spark.diffusion.branching import in_process
from socialads_spark.diffusion.reach import (
    APPEALS,
    CAPS,
    CLASS_WIDTHS,
    Reach,
    classify,
    sweep_reach,
)
from socialads_spark.engines.base import Engine, sized
from socialads_spark.engines.staged_graph import holding, load_graph
from socialads_spark.network.graphs import AdGraph, Graphs, sharing
from socialads_spark.storage.staging import Staging, discard


def reach_of(engine: Engine, graphs: Graphs, ads: Iterable[int]) -> dict[int, Reach]:
    """Return the reach of each ad's graph. It is kept under a digest of all that it depends on."""
    groups, known, users = sharing(graphs.of_ad, ads), graphs.network.reach, graphs.network.users
    digests = dict(
        zip(groups, engine.run([partial(_digest, graph) for graph in groups]), strict=True)
    )
    size = engine.unstaged_bytes(2 * len(CAPS) * users)
    found: dict[str, Any] = {digest: known.get(digest) for digest in digests.values()}
    missing = {digest: graph for graph, digest in digests.items() if not found[digest]}
    if len(missing) >= max(
        engine.width, 2
    ):  # whole graphs then keep the workers busy, in one round
        tasks = [sized(partial(_reach, graph), 2 * users) for graph in missing.values()]
        found |= zip(missing, engine.run(tasks), strict=True)
    else:
        for digest, graph in missing.items():
            steps = [sized(partial(_sweep, graph, a, engine.staging), size) for a in APPEALS]
            sweeps = list(engine.run(steps))
            (found[digest],) = engine.run([sized(partial(classify, sweeps), 2 * users)])
            for sweep in sweeps:
                engine.discard(sweep)
    known |= found
    for digest in known.keys() - found.keys():  # of other edges
        known.pop(digest, None)
    return {ad: found[digests[graph]] for graph, members in groups.items() for ad in members}


def _digest(graph: AdGraph) -> str:
    digest = hashlib.sha256(repr(CLASS_WIDTHS).encode())
    for array in (APPEALS, CAPS, graph.view.weights, *load_graph(graph.table)):
        digest.update(repr(array.shape).encode())
        digest.update(array.reshape(-1).view(np.uint8).data)
    return digest.hexdigest()


def _sweep(graph: AdGraph, appeal: float, staging: Staging) -> ArrayLike:
    with holding(graph.table) as hold:
        workers = in_process(load_graph(graph.table), hold)._replace(release=discard)
        return staging.hold(sweep_reach(workers, graph.view.weights, appeal))


def _reach(graph: AdGraph) -> Reach:
    return classify([_sweep(graph, appeal, Staging()) for appeal in APPEALS])
