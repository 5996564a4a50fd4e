"""Building graphs on the workers, in slices, so that no task holds a large one.

The edges are sorted in pieces by the bin of the user that they leave, unless the survey did that.
Tasks then each lay out a range of users, and a last one streams those slices into one file. The
cuts do not change the graph.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import DTypeLike

from socialads_spark.diffusion.graph import NODE, graph_bytes
from socialads_spark.diffusion.layout import (
    Dropped,
    Edges,
    Layout,
    lay_out,
    turned_edges,
)
from socialads_spark.engines.base import Engine
from socialads_spark.engines.staged_graph import load_graph, stage_graph
from socialads_spark.network.bins import BIN_BITS, by_bin
from socialads_spark.network.edges import CheckedPart, EdgeRows, stage_in_bins
from socialads_spark.network.user_ids import DenseIds
from socialads_spark.progress import Progress
from socialads_spark.storage.staging import StagedTable, Staging, load_arrays

SLICE_BYTES = 96 << 20  # of the graph; a task needs about three times that
LEAST_SLICE_BYTES = 8 << 20  # to keep idle workers busy, slices may be this small
# A bin of users is laid out at once, so it should fit the processor's cache. Slices are cut between
# bins, of which it takes a few dozen to cut them evenly.
BIN_BYTES, FEWEST_BINS = 2 << 20, 64

_Run = Callable[[Sequence[Any]], Iterator[Any]]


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

    def bins(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Return those of `EdgeRows`, where the source is sorted by them."""
        wanted = 2 * max(self.size // BIN_BYTES, FEWEST_BINS)  # it gives from half as many
        return self.source.bins(wanted, self.users) if isinstance(self.source, EdgeRows) else None

    def needs_sorting(self) -> bool:
        """Say whether it has no bins, or one too large, as where ids crowd a part of their span."""
        if (bins := self.bins()) is None:
            return True
        largest = int(np.diff(bins[1].sum(axis=0)).max())
        return largest * self.size > SLICE_BYTES * self.source.count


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


def _in_slices(wanted: Sequence[tuple[Build, int]], engine: Engine, run: _Run) -> list[Built]:
    slices = _lay_out_slices(_with_bins(wanted, engine, run), engine, run)
    widths = [build.layout.width(build.source.width) for build, _ in wanted]
    built = list(run([_Join(*own, engine.staging) for own in zip(slices, widths, strict=True)]))
    for array in (array for own in itertools.chain(*slices) for array in own.arrays):
        engine.discard(array)
    return built


def _with_bins(
    wanted: Sequence[tuple[Build, int]], engine: Engine, run: _Run
) -> list[tuple[Build, int]]:
    """Return the builds with sources that are sorted by bins."""
    splits = [build.source.split(count) if build.needs_sorting() else [] for build, count in wanted]
    tasks = [[_SortPiece(source, engine.staging) for source in split] for split in splits]
    ready = []
    for (build, count), parts in zip(wanted, _each(run, tasks), strict=True):
        if not parts:
            ready.append((build, count))
            continue
        _discard_source(build, engine)
        indices, width = DenseIds(0, build.users - 1), build.source.width
        rows = EdgeRows(parts, None, indices, "influences", None, width if width > 1 else 0)
        ready.append((build._replace(source=rows), count))
    return ready


def _lay_out_slices(
    wanted: Sequence[tuple[Build, int]], engine: Engine, run: _Run
) -> list[list["_Slice"]]:
    slices = _each(run, [_cut(build, count, engine.staging) for build, count in wanted])
    for build, _ in wanted:
        _discard_source(build, engine)
    return slices


def _each(run: _Run, tasks: Sequence[Sequence[Any]]) -> list[list[Any]]:
    """Run some lists of tasks in one round, and return a list of outcomes for each."""
    outcomes = run([task for own in tasks for task in own])
    return [list(itertools.islice(outcomes, len(own))) for own in tasks]


def _discard_source(build: Build, engine: Engine) -> None:
    for table in build.source.used_up:
        engine.discard(table)


class _Slice(NamedTuple):
    arrays: list[StagedTable]  # apart, so that joining fetches each once
    edges: int
    dropped: Dropped


def _cut(build: Build, count: int, staging: Staging) -> list["_LayOutSlice"]:
    """Ranges of about equal size, however the edges are spread over the users."""
    source, bins = build.source, build.bins()
    assert bins and isinstance(source, EdgeRows)
    firsts, starts = bins
    sizes = starts.sum(axis=0) + firsts
    inner = np.searchsorted(sizes, np.arange(1, count) * sizes[-1] / count).tolist()
    return [
        _LayOutSlice(
            build._replace(source=source.between(starts[:, begin], starts[:, end])),
            np.diff(starts[:, begin : end + 1]),
            firsts[begin : end + 1].tolist(),
            staging,
        )
        for begin, end in itertools.pairwise(sorted({0, *inner, len(firsts) - 1}))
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
    staging: Staging
    result_bytes = 8 << BIN_BITS

    def __call__(self) -> CheckedPart:
        return stage_in_bins(self.staging, self.source.read())


@dataclass(frozen=True)
class _LayOutSlice:
    build: Build  # with this slice's edges
    counts: np.ndarray  # [pieces, bins]; of those, in their order
    firsts: Sequence[int]  # the user at which each bin starts, and the last one's end
    staging: Staging
    result_bytes = 0

    def __call__(self) -> _Slice:
        (source, population, layout), ranges = self.build, itertools.pairwise(self.firsts)
        bins = zip(by_bin(source.read(), self.counts), ranges, strict=True)
        laid = [lay_out(edges, range(*users), population, layout) for edges, users in bins]
        nodes, *others = zip(*(graph for graph, _ in laid), strict=True)
        arrays = [self.staging.put_arrays([own]) for own in (_joined(nodes), *others)]
        return _Slice(arrays, sum(graph.edges for graph, _ in laid), _total(d for _, d in laid))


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
