"""The follower graph, listed by receiver and by source."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from socialads_spark.diffusion.layout import sort_into_bins
from socialads_spark.engines.base import Engine, sized
from socialads_spark.errors import InputError
from socialads_spark.jit.compiled import kernel
from socialads_spark.learning.arrays import load_array, pack
from socialads_spark.learning.logs import TASK_ROWS, about
from socialads_spark.network.edges import EdgeRows
from socialads_spark.network.sizes import MOST_EDGES, MOST_USERS, check_size
from socialads_spark.network.survey import survey_edges
from socialads_spark.sources.columns.checks import Faults
from socialads_spark.sources.parts import Source
from socialads_spark.storage.staging import InMemoryTable, StagedTable, Staging


class Network(NamedTuple):
    """Edges are numbered in the order of (dst, src). A user's friends are its influencers."""

    friend_starts: np.ndarray  # [users + 1], into the edges
    src: np.ndarray  # [edges]
    mutual: np.ndarray  # [edges]: 1 where the opposite edge exists too
    follower_starts: np.ndarray  # [users + 1], into the next two
    followers: np.ndarray  # [edges]
    follower_edges: np.ndarray  # [edges]: the number of the edge to that follower

    @property
    def users(self) -> int:
        return len(self.friend_starts) - 1

    @property
    def dst(self) -> np.ndarray:
        return np.repeat(np.arange(self.users, dtype=np.int32), np.diff(self.friend_starts))


class Graph(NamedTuple):
    """The users' ids and their network, on the driver and for the workers."""

    ids: pa.ChunkedArray
    network: Network
    staged_ids: StagedTable
    staged_network: StagedTable
    about: dict[str, Any]


def read_graph(engine: Engine, edges: Source) -> Graph:
    ids, groups = survey_edges(engine, edges, {None: edges.parts}, None, faults := Faults())
    faults.raise_any()
    staged_ids = engine.share(InMemoryTable(pa.table({"id": ids})))
    direction = "both" if edges.symmetric else engine.settings.direction
    rows = EdgeRows(groups[None], staged_ids, None, direction, probability=1.0, topics=0)
    check_size("users", len(ids), MOST_USERS)
    check_size("edges", rows.count, MOST_EDGES)
    tasks = [
        sized(partial(_sort_keys, piece, engine.staging), engine.unstaged_bytes(8 * piece.count))
        for piece in rows.split(rows.count // TASK_ROWS + 1)
    ]
    keys = np.concatenate([load_array(staged) for staged in engine.run(tasks)])
    if not len(keys):
        raise InputError("edges: every row has the same `src` and `dst`. Check the columns.")
    network = build_network(keys, len(ids))
    return Graph(ids, network, staged_ids, engine.share(InMemoryTable(pack(network))), about(edges))


def _sort_keys(rows: EdgeRows, staging: Staging) -> StagedTable:
    """Stage each edge but a loop as one number: its receiver's index above its source's."""
    src, dst, _ = rows.read()
    return staging.put(pa.table({"values": (dst.astype(np.int64) << 32 | src)[src != dst]}))


def build_network(keys: np.ndarray, users: int) -> Network:
    """`keys` are sorted in place. Repeated edges count once."""
    keys.sort()
    keys = keys[np.append(True, keys[1:] != keys[:-1])]
    src = (keys & 0xFFFFFFFF).astype(np.int32)
    friend_starts = np.searchsorted(keys, np.arange(users + 1, dtype=np.int64) << 32)
    follower_edges, follower_starts = sort_into_bins(src.view(np.uint32), users)
    followers = np.right_shift(keys, 32, out=keys).astype(np.int32).take(follower_edges)
    mutual = np.zeros(len(src), np.uint8)
    _find_mutual(friend_starts, src, follower_starts, followers, mutual)
    return Network(friend_starts, src, mutual, follower_starts, followers, follower_edges)


@kernel
def _find_mutual(
    friend_starts: np.ndarray,
    src: np.ndarray,
    follower_starts: np.ndarray,
    followers: np.ndarray,
    mutual: np.ndarray,
) -> None:
    for user in range(len(friend_starts) - 1):
        at, end = follower_starts[user], follower_starts[user + 1]
        for edge in range(friend_starts[user], friend_starts[user + 1]):
            while at < end and followers[at] < src[edge]:
                at += 1
            mutual[edge] = at < end and followers[at] == src[edge]
