"""Building graphs on the workers, in slices, so that no task holds a large one.

Some tasks sort pieces of the edges by the user that they leave. Others each lay out a range of
users. A last one streams those slices into one file. The cuts do not change the graph.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import DTypeLike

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
# A bin is a range of users that is laid out at once, so it should fit the processor's cache. Slices
# are cut between bins, whose number has from so few to so many bits.
BIN_BYTES, LEAST_BIN_BITS, BIN_BITS = 2 << 20, 6, 10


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
        wanted = min(max((self.size // BIN_BYTES).bit_length(), LEAST_BIN_BITS), BIN_BITS)
        return max(0, self.users.bit_length() - wanted)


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
            [_SortPiece(own, build.users, build.bin_bits, staging) for own in build.source.split(n)]
            for build, n in wanted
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
    firsts = np.minimum(np.arange(len(starts)) << build.bin_bits, build.users).tolist()
    return [
        _LayOutSlice(
            [_Piece(piece.edges, piece.starts[begin : end + 1]) for piece in pieces],
            firsts[begin : end + 1],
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
    source: EdgeSource
    users: int
    bin_bits: int
    staging: Staging
    result_bytes = 8 << BIN_BITS

    def __call__(self) -> _Piece:
        bins = ((self.users - 1) >> self.bin_bits) + 1
        edges, starts = binned(self.source.read(), self.bin_bits, bins)
        return _Piece(self.staging.put_arrays([[own] for own in edges]), starts)


@dataclass(frozen=True)
class _LayOutSlice:
    pieces: Sequence[_Piece]  # with the starts of this slice's bins
    firsts: Sequence[int]  # the user at which each of those starts, and the last one's end
    population: int
    width: int
    layout: Layout
    staging: Staging
    result_bytes = 0

    def __call__(self) -> _Slice:
        bins = zip(self._gather(), itertools.pairwise(self.firsts), strict=True)
        laid = [lay_out(own, range(*users), self.population, self.layout) for own, users in bins]
        nodes, *others = zip(*(graph for graph, _ in laid), strict=True)
        arrays = [self.staging.put_arrays([own]) for own in (_joined(nodes), *others)]
        return _Slice(arrays, sum(graph.edges for graph, _ in laid), _total(d for _, d in laid))

    def _gather(self) -> list[Edges]:
        """Return each bin's edges. The pieces are opened one at a time, as they may be remote."""
        counts = np.diff([piece.starts for piece in self.pieces])  # [pieces, bins]
        ends, bins = np.cumsum(counts, axis=0), list[Edges]()
        for count in ends[-1].tolist():
            chances = np.empty((count, self.width), np.float32)
            bins.append(Edges(np.empty(count, np.uint32), np.empty(count, np.uint32), chances))
        for number in np.flatnonzero(counts.any(axis=1)):
            table, starts = self.pieces[number]
            src, dst, chances = load_arrays(table, np.uint32, np.uint32, np.float32)
            columns = (src, dst, chances.reshape(-1, self.width))
            for k, end in enumerate(ends[number].tolist()):
                for into, column in zip(bins[k], columns, strict=True):
                    into[end - counts[number, k] : end] = column[starts[k] : starts[k + 1]]
        return bins


@dataclass(frozen=True)
class _Join:
    slices: Sequence[_Slice]
    width: int
    staging: Staging
    result_bytes = 0

    def __call__(self) -> Built:
        arrays = [_joined(self._load(0, NODE)), *(self._load(k, np.uint8) for k in (1, 2, 3))]
        graph = stage_graph(self.staging, arrays, self.width)
        edges = sum(own.edges for own in self.slices)
        return Built(graph, edges, _total(own.dropped for own in self.slices))

    def _load(self, array: int, dtype: DTypeLike) -> Iterator[np.ndarray]:
        return (load_arrays(own.arrays[array], dtype)[0] for own in self.slices)


def _joined(parts: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """Yield the nodes of the graph that has these parts' nodes, whose slots follow one another."""
    end = np.zeros(1, NODE)
    for part in parts:
        nodes = part.copy()
        nodes["start"] += end["start"]
        end = nodes[-1:]
        yield nodes[:-1]
    yield end


def _total(counts: Iterable[Dropped]) -> Dropped:
    return Dropped(*map(sum, zip(*counts, strict=True)))
