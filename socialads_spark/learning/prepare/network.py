"""The follower graph, listed by receiver and by source."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from socialads_spark.diffusion.layout import sort_into_bins
from socialads_spark.jit.compiled import kernel
from socialads_spark.network.user_ids import UserIndex, distinct_ids
from socialads_spark.sources.columns.checks import Checked, Faults
from socialads_spark.sources.parts import Part
from socialads_spark.storage.staging import StagedTable, Staging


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


@dataclass(frozen=True)
class ListUsers:
    """Check some edges, and list their users."""

    part: Part
    result_bytes: int

    def __call__(self) -> tuple[pa.ChunkedArray, Faults]:
        faults = Faults()
        ids = distinct_ids([])
        with faults.gathering():
            batches = (Checked("edges", batch, faults) for batch in self.part.batches())
            ids = distinct_ids(rows.user_ids(end) for rows in batches for end in ("src", "dst"))
        return ids, faults


@dataclass(frozen=True)
class IndexEdges:
    """Some edges as sort keys: the index of the receiver above that of the source."""

    part: Part
    ids: StagedTable
    direction: str
    staging: Staging
    result_bytes: int

    def __call__(self) -> StagedTable:
        index, faults = UserIndex(self.ids.load()["id"]), Faults()
        rows = Checked("edges", pa.concat_tables(self.part.batches()), faults)
        src, dst = (index.find(rows.user_ids(end)).astype(np.int64) for end in ("src", "dst"))
        rows.flag((src < 0) | (dst < 0), "src", "changed while it was read", "Run again.")
        faults.raise_any()
        src, dst = src[src != dst], dst[src != dst]
        ways = {"influences": [(src, dst)], "follows": [(dst, src)]}
        ends = ways.get(self.direction, [(src, dst), (dst, src)])
        return self.staging.put(pa.table({"key": np.concatenate([b << 32 | a for a, b in ends])}))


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
