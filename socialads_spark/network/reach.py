"""Working out a graph's reach on the workers, unless the network has it already."""

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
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
from socialads_spark.engines.base import Engine
from socialads_spark.engines.staged_graph import holding, load_graph
from socialads_spark.network.graphs import AdGraph, Graphs, sharing
from socialads_spark.storage.staging import Staging, discard


def reach_of(engine: Engine, graphs: Graphs, ads: Iterable[int]) -> dict[int, Reach]:
    """Return the reach of each ad's graph. It is kept under a digest of all that it depends on."""
    groups, known, users = sharing(graphs.of_ad, ads), graphs.network.reach, graphs.network.users
    digests = dict(zip(groups, engine.run([_Digest(graph) for graph in groups]), strict=True))
    size = engine.unstaged_bytes(2 * len(CAPS) * users)
    found: dict[str, Any] = {digest: known.get(digest) for digest in digests.values()}
    for graph, digest in digests.items():
        if not found[digest]:
            sweeps = list(engine.run([_Sweep(graph, a, engine.staging, size) for a in APPEALS]))
            (found[digest],) = engine.run([_Classify(sweeps, 2 * users)])
            for sweep in sweeps:
                engine.discard(sweep)
    known |= found
    for digest in known.keys() - found.keys():  # of other edges
        known.pop(digest, None)
    return {ad: found[digests[graph]] for graph, members in groups.items() for ad in members}


@dataclass(frozen=True)
class _Digest:
    graph: AdGraph
    result_bytes = 0

    def __call__(self) -> str:
        digest = hashlib.sha256(repr(CLASS_WIDTHS).encode())
        for array in (APPEALS, CAPS, self.graph.view.weights, *load_graph(self.graph.table)):
            digest.update(repr(array.shape).encode())
            digest.update(array.reshape(-1).view(np.uint8).data)
        return digest.hexdigest()


@dataclass(frozen=True)
class _Sweep:
    graph: AdGraph
    appeal: float
    staging: Staging
    result_bytes: int

    def __call__(self) -> ArrayLike:
        with holding(self.graph.table) as hold:
            workers = in_process(load_graph(self.graph.table), hold)._replace(release=discard)
            return self.staging.hold(sweep_reach(workers, self.graph.view.weights, self.appeal))


@dataclass(frozen=True)
class _Classify:
    sweeps: Sequence[ArrayLike]
    result_bytes: int

    def __call__(self) -> Reach:
        return classify(self.sweeps)
