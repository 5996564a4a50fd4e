"""Staging checked edge rows, and reading them as arrays, on the workers."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, cast

import numpy as np
import pyarrow as pa

from socialads_spark.diffusion.layout import Edges
from socialads_spark.errors import InputError
from socialads_spark.network.bins import Bins, common_bins, in_bins
from socialads_spark.network.user_ids import DenseIds, UserIndex
from socialads_spark.sources.columns.checks import Checked, Faults, is_list
from socialads_spark.sources.parts import Part, Source, TablePart, count_rows, gathered
from socialads_spark.storage.staging import StagedTable, Staging

if TYPE_CHECKING:  # executors have no pydantic
    from socialads_spark.settings import Settings

_REVERSED = {"influences": "follows", "follows": "influences", "both": "both"}
_COUNTS = "If these are counts or weights, give --probability weighted-cascade, or a constant."
_TOPICS = "Give one chance for each of the topics in the ads table."


def checked_chances(rows: Checked, topics: int) -> np.ndarray:
    if is_list(rows.rows["p"].type):
        return rows.lists("p", topics, _TOPICS)
    return rows.numbers("p", most=1, remedy=f"Give a chance from 0 to 1. {_COUNTS}")


@dataclass(frozen=True)
class CheckedPart(TablePart):
    """Edges that were staged once they had passed the checks, and are of no use after building."""

    bins: Bins | None = None  # of the end that they leave


def stage_checked(
    staging: Staging, rows: pa.Table, leaving: str | None, ad_id: str | None = None
) -> CheckedPart:
    rows, bins = in_bins(rows, leaving) if leaving else (rows, None)
    return CheckedPart(staging.put(rows), 0, len(rows), ad_id, bins=bins)


def stage_in_bins(staging: Staging, edges: Edges) -> CheckedPart:
    ends = {end: pa.chunked_array([getattr(edges, end).view(np.int32)]) for end in ("src", "dst")}
    chances = edges.chances if edges.chances.shape[1] > 1 else edges.chances[:, 0]
    return stage_checked(staging, compacted(ends, chances), "src")


def build_direction(settings: "Settings", edges: Source) -> str:
    """Return the direction of the first graph that is built of these rows."""
    direction = "both" if edges.symmetric else settings.direction
    is_turned = settings.probability == "weighted-cascade"  # only dst's edges tell its share
    return _REVERSED[direction] if is_turned else direction


def compacted(ends: dict[str, pa.ChunkedArray], chances: np.ndarray | None) -> pa.Table:
    columns = dict(ends)
    for name, ids in ends.items():
        if ids.type == pa.int64():
            with suppress(pa.ArrowInvalid):
                columns[name] = ids.cast(pa.int32())
    if chances is not None and chances.size:  # empty lists are refused with the ads
        flat = pa.array(chances.astype(np.float32, copy=False).ravel())
        listed = chances.ndim > 1
        columns["p"] = pa.FixedSizeListArray.from_arrays(flat, chances.shape[1]) if listed else flat
    return pa.table(columns)


@dataclass(frozen=True)
class EdgeRows:
    """Some checked rows, and how they become edges."""

    parts: Sequence[Part]
    ids: StagedTable | None  # None where the rows have the users' indices
    dense: DenseIds | None  # spares each task an index of those
    direction: str
    probability: str | float | None
    topics: int  # in each list of chances; 0 where there is one chance
    is_kept: bool = False  # whether another graph may yet be built of them

    @property
    def count(self) -> int:
        return count_rows(self.parts) * (2 if self.direction == "both" else 1)

    @property
    def width(self) -> int:
        """The chances that an edge has."""
        return max(self.topics, 1)

    def split(self, pieces: int) -> list["EdgeRows"]:
        runs = in_runs(self.parts, count_rows(self.parts) / pieces)
        return [replace(self, parts=parts) for parts in runs]

    def read(self) -> Edges:
        (src, dst), chances = self._read()
        if self.direction == "both":
            return Edges(*map(np.concatenate, ([src, dst], [dst, src], [chances, chances])))
        return Edges(dst, src, chances) if self.direction == "follows" else Edges(src, dst, chances)

    def bins(self, wanted: int, users: int) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the user at which each bin starts, and its row in each part, if all are sorted."""
        known = [part.bins for part in self.parts if isinstance(part, CheckedPart) and part.bins]
        if len(known) < max(len(self.parts), 1):
            return None
        low_bits, starts = common_bins(known, wanted)
        lowest = np.arange(1, starts.shape[1] - 1) << low_bits
        if self.ids is not None:
            if (ids := self.ids.load()["id"]).type != pa.int64():  # text has another order
                return None
            lowest = ids.to_numpy().searchsorted(lowest)
        return np.r_[0, lowest.clip(max=users), users], starts

    def between(self, starts: np.ndarray, ends: np.ndarray) -> "EdgeRows":
        """Return the edges from these rows of the staged parts to those."""
        spans = zip(self.staged, starts.tolist(), (ends - starts).tolist(), strict=True)
        return replace(self, parts=[TablePart(*span) for span in spans if span[2]])

    def after_building(self) -> "EdgeRows":
        """Return what is still needed once a graph is built, which lets the rows' memory go."""
        return self if self.is_kept else replace(self, parts=[], ids=None, dense=None)

    @property
    def staged(self) -> list[StagedTable]:
        return [part.table for part in self.parts if isinstance(part, CheckedPart)]

    def _read(self) -> tuple[np.ndarray, np.ndarray]:
        count = count_rows(self.parts)
        ends, p = np.empty((2, count), np.int32), np.empty((count, self.width), np.float32)
        index: DenseIds | UserIndex
        if self.dense:
            index, least_rows = self.dense.held(np.asarray), 1
        else:  # each search hashes all the ids, so many rows share one
            index = UserIndex(cast(StagedTable, self.ids).load()["id"])
            least_rows = 4 * len(index.ids)
        faults, read = Faults(), 0
        for batch in gathered((rows for part in self.parts for rows in part.batches()), least_rows):
            rows, start, read = Checked("edges", batch, faults), read, read + len(batch)
            if read > count:
                raise _changed()
            if self.probability is None:
                p[start:read] = checked_chances(rows, self.topics).reshape(len(batch), self.width)
            for end, name in zip(ends, ("src", "dst"), strict=True):
                places = index.find(index.matching(rows.user_ids(name)))
                end[start:read] = -1 if places is None else places
        if faults.found or read != count or ends.min(initial=0) < 0:
            raise _changed()
        if self.probability is not None:
            p.fill(self.probability if isinstance(self.probability, float) else 1)
        return ends.view(np.uint32), p


def in_runs(parts: Sequence[Part], rows: float) -> list[list[Part]]:
    """Neighbouring parts together, until they have about so many rows."""
    runs: list[list[Part]] = [[]]
    taken = 0
    for part in parts:
        if runs[-1] and taken + part.rows / 2 > rows:
            runs.append([])
            taken = 0
        runs[-1].append(part)
        taken += part.rows
    return runs


def _changed() -> InputError:
    return InputError("edges: the files changed while they were read. Run again once they rest.")
