"""Building graphs on the workers, in slices, so that no task holds a large one.

Some tasks sort pieces of the edges by the user that they leave. Others each lay out a range of
users. A last one streams those slices into one file. The cuts do not change the graph.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from socialads_spark.diffusion.graph import NODE, graph_bytes
from socialads_spark.diffusion.layout import (
    Dropped,
    Edges,
    Layout,
    binned,
    lay_out,
    turned_edges,
)
from socialads_spark.engines.base import Engine
from socialads_spark.engines.staged_graph import load_graph, stage_graph
from socialads_spark.progress import Progress
from socialads_spark.sources.staging import StagedTable, Staging, load_arrays

SLICE_BYTES = 96 << 20  # of the graph; a task needs about three times that
LEAST_SLICE_BYTES = 8 << 20  # to keep idle workers busy, slices may be this small
BIN_BITS = 10  # slices are cut between so many bits' worth of ranges of users


class EdgeSource(Protocol):
    @property
    def count(self) -> int: ...

    @property
    def width(self) -> int: ...

    def split(self, pieces: int) -> Sequence["EdgeSource"]: ...

    def read(self) -> Edges: ...

    @property
    def used_up(self) -> Sequence[StagedTable]:
        """The tables that were staged only so that it could be read."""


@dataclass(frozen=True)
class TurnedRound:
    """The edges of a graph, each the other way."""

    graph: StagedTable
    count: int
    width: int
    piece: int = 0
    pieces: int = 1
    used_up = ()

    def split(self, pieces: int) -> list["TurnedRound"]:
        return [TurnedRound(self.graph, self.count, self.width, k, pieces) for k in range(pieces)]

    def read(self) -> Edges:
        graph = load_graph(self.graph)
        cuts = [graph.edges * (self.piece + k) // self.pieces for k in (0, 1)]
        return turned_edges(graph, range(*np.searchsorted(graph.nodes["start"], cuts).tolist()))


class Build(NamedTuple):
    source: EdgeSource
    users: int
    layout: Layout

    @property
    def size(self) -> int:
        source = self.source
        return graph_bytes(self.users, source.count, source.width, bool(self.layout.ceilings))

    @property
    def bin_bits(self) -> int:
        """A user's bin is its index without so many of the lowest bits."""
        return max(0, self.users.bit_length() - BIN_BITS)


class Built(NamedTuple):
    graph: StagedTable
    edges: int
    dropped: Dropped


def build_all(engine: Engine, builds: Sequence[Build], progress: Progress) -> list[Built]:
    def run(tasks: Sequence[Any]) -> Iterator[Any]:
        return iter(progress.track(engine.run(tasks), len(tasks)))

    counts = [_count_slices(engine, build.size, len(builds)) for build in builds]
    whole = [number for number, count in enumerate(counts) if count == 1]
    tasks = [
        _BuildWhole(builds[n], engine.staging, engine.unstaged_bytes(builds[n].size)) for n in whole
    ]
    built = {
        number: own._replace(graph=engine.share(own.graph))
        for number, own in zip(whole, run(tasks), strict=True)
    }
    # As few graphs at a time as keep the workers busy: their pieces wait in staging meanwhile.
    batch: list[int] = []
    sliced = [number for number, count in enumerate(counts) if count > 1]
    for number in sliced:
        batch.append(number)
        if sum(counts[n] for n in batch) >= 2 * engine.width or number == sliced[-1]:
            wanted = [(builds[n], counts[n]) for n in batch]
            built |= zip(batch, _in_slices(wanted, engine, run), strict=True)
            batch = []
    return [built[number] for number in range(len(builds))]


def _count_slices(engine: Engine, size: int, graphs: int) -> int:
    if engine.unstaged_bytes(size):  # every piece would pass through the driver
        return 1
    return max(
        math.ceil(size / SLICE_BYTES), min(engine.width // graphs, size // LEAST_SLICE_BYTES)
    )


def _in_slices(wanted: Sequence[tuple[Build, int]], engine: Engine, run: Any) -> list[Built]:
    staging = engine.staging

    def each(tasks: list[list[Any]]) -> list[list[Any]]:
        outcomes = run([task for own in tasks for task in own])
        return [list(itertools.islice(outcomes, len(own))) for own in tasks]

    pieces = each(
        [
            [_SortPiece(build._replace(source=own), staging) for own in build.source.split(count)]
            for build, count in wanted
        ]
    )
    for table in (table for build, _ in wanted for table in build.source.used_up):
        engine.discard(table)
    slices = each([_cut(*own, sorted, staging) for own, sorted in zip(wanted, pieces, strict=True)])
    for piece in itertools.chain(*pieces):
        engine.discard(piece.edges)
    del pieces, piece
    widths = [build.layout.width(build.source.width) for build, _ in wanted]
    built = list(run([_Join(*own, staging) for own in zip(slices, widths, strict=True)]))
    for array in (array for own in itertools.chain(*slices) for array in own.arrays):
        engine.discard(array)
    return built


class _Piece(NamedTuple):
    edges: StagedTable
    starts: np.ndarray  # of each bin of users


class _Slice(NamedTuple):
    arrays: list[StagedTable]  # apart, so that joining fetches each once
    edges: int
    dropped: Dropped


def _cut(build: Build, count: int, pieces: list[_Piece], staging: Staging) -> list["_LayOutSlice"]:
    """Ranges of about equal size, however the edges are spread over the users."""
    starts = np.sum([piece.starts for piece in pieces], axis=0)
    sizes = starts + (np.arange(len(starts)) << build.bin_bits)
    inner = np.searchsorted(sizes, np.arange(1, count) * sizes[-1] / count).tolist()
    return [
        _LayOutSlice(
            [(piece.edges, slice(piece.starts[begin], piece.starts[end])) for piece in pieces],
            range(begin << build.bin_bits, min(end << build.bin_bits, build.users)),
            build.users,
            build.source.width,
            build.layout,
            staging,
        )
        for begin, end in itertools.pairwise(sorted({0, *inner, len(starts) - 1}))
    ]


@dataclass(frozen=True)
class _BuildWhole:
    build: Build
    staging: Staging
    result_bytes: int

    def __call__(self) -> Built:
        source, users, layout = self.build
        graph, dropped = lay_out(source.read(), range(users), users, layout)
        staged = stage_graph(self.staging, ([array] for array in graph), graph.chances.shape[1])
        return Built(staged, graph.edges, dropped)


@dataclass(frozen=True)
class _SortPiece:
    build: Build
    staging: Staging
    result_bytes = 8 << BIN_BITS

    def __call__(self) -> _Piece:
        edges, bits = self.build.source.read(), self.build.bin_bits
        edges, starts = binned(edges, bits, ((self.build.users - 1) >> bits) + 1)
        return _Piece(self.staging.put_arrays([[own] for own in edges]), starts)


@dataclass(frozen=True)
class _LayOutSlice:
    pieces: Sequence[tuple[StagedTable, slice]]
    users: range
    population: int
    width: int
    layout: Layout
    staging: Staging
    result_bytes = 0

    def __call__(self) -> _Slice:
        graph, dropped = lay_out(self._gather(), self.users, self.population, self.layout)
        return _Slice([self.staging.put_arrays([[array]]) for array in graph], graph.edges, dropped)

    def _gather(self) -> Edges:
        count, done = sum(rows.stop - rows.start for _, rows in self.pieces), 0
        ends = np.empty((2, count), np.uint32)
        edges = Edges(ends[0], ends[1], np.empty((count, self.width), np.float32))
        for piece, rows in self.pieces:
            if rows.stop > rows.start:
                src, dst, chances = load_arrays(piece, np.uint32, np.uint32, np.float32)
                into = slice(done, done + rows.stop - rows.start)
                edges.src[into], edges.dst[into] = src[rows], dst[rows]
                edges.chances[into], done = chances.reshape(-1, self.width)[rows], into.stop
        return edges


@dataclass(frozen=True)
class _Join:
    slices: Sequence[_Slice]
    width: int
    staging: Staging
    result_bytes = 0

    def __call__(self) -> Built:
        graph = stage_graph(self.staging, [self._nodes(), *map(self._bytes, (1, 2, 3))], self.width)
        dropped = Dropped(*np.sum([own.dropped for own in self.slices], axis=0).tolist())
        return Built(graph, sum(own.edges for own in self.slices), dropped)

    def _bytes(self, array: int) -> Iterator[np.ndarray]:
        return (load_arrays(own.arrays[array], np.uint8)[0] for own in self.slices)

    def _nodes(self) -> Iterator[np.ndarray]:
        before = 0
        for own in self.slices:
            nodes = load_arrays(own.arrays[0], NODE)[0].copy()
            nodes["start"] += before
            before += own.edges
            yield nodes if own is self.slices[-1] else nodes[:-1]
