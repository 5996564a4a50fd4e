"""Building graphs on the workers, in slices, so that no task holds a large one.

The edges are sorted in pieces by the bin of the user that they leave, unless the survey did that.
Tasks then each lay out a range of users, and a last one streams those slices into one file. The
cuts do not change the graph.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice, pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from socialads_spark.diffusion.graph import NODE, graph_bytes
from socialads_spark.diffusion.layout import Dropped, Edges, Layout, lay_out, turned_edges
from socialads_spark.engines.base import Engine, Outcome, Task, sized
from socialads_spark.engines.staged_graph import load_graph, stage_graph
from socialads_spark.network.bins import by_bin
from socialads_spark.network.edges import CheckedPart, EdgeRows, stage_in_bins
from socialads_spark.network.user_ids import DenseIds
from socialads_spark.progress import Progress
from socialads_spark.storage.staging import StagedTable, Staging, load_arrays

SLICE_BYTES = 96 << 20  # of the graph; a task needs about three times that
LEAST_SLICE_BYTES = 8 << 20  # to keep idle workers busy, slices may be this small
# A bin of users is laid out at once, so it should fit the processor's cache. Slices are cut between
# bins, of which it takes a few dozen to cut them evenly.
BIN_BYTES, FEWEST_BINS = 2 << 20, 64


@dataclass(frozen=True)
class TurnedRound:
    """The edges of a graph, each the other way."""

    graph: StagedTable
    count: int
    width: int
    piece: int = 0
    pieces: int = 1

    def split(self, pieces: int) -> list["TurnedRound"]:
        return [TurnedRound(self.graph, self.count, self.width, k, pieces) for k in range(pieces)]

    def read(self) -> Edges:
        graph = load_graph(self.graph)
        cuts = [graph.edges * (self.piece + k) // self.pieces for k in (0, 1)]
        return turned_edges(graph, range(*np.searchsorted(graph.nodes["start"], cuts).tolist()))


class Build(NamedTuple):
    source: EdgeRows | TurnedRound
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


class _Slice(NamedTuple):
    arrays: list[StagedTable]  # apart, so that joining fetches each once
    edges: int
    dropped: Dropped


def build_all(engine: Engine, builds: Sequence[Build], progress: Progress) -> list[Built]:
    counts = [_count_slices(engine, build.size, len(builds)) for build in builds]
    whole = {number: builds[number] for number, count in enumerate(counts) if count == 1}
    tasks = [
        sized(partial(_build_whole, build, engine.staging), engine.unstaged_bytes(build.size))
        for build in whole.values()
    ]
    built = {}
    for number, outcome in zip(whole, progress.track(engine.run(tasks), len(tasks)), strict=True):
        built[number] = outcome._replace(graph=engine.share(outcome.graph))
    # As few graphs at a time as keep the workers busy: their pieces wait in staging meanwhile.
    batch: dict[int, tuple[Build, int]] = {}
    sliced = [number for number, count in enumerate(counts) if count > 1]
    for number in sliced:
        batch[number] = builds[number], counts[number]
        if sum(counts[n] for n in batch) >= 2 * engine.width or number == sliced[-1]:
            built |= zip(batch, _in_slices(engine, [*batch.values()], progress), strict=True)
            batch = {}
    return [built[number] for number in range(len(builds))]


def _count_slices(engine: Engine, size: int, graphs: int) -> int:
    if engine.unstaged_bytes(size):  # every piece would pass through the driver
        return 1
    busy = min(engine.width // graphs, size // LEAST_SLICE_BYTES)
    return max(math.ceil(size / SLICE_BYTES), busy)


def _in_slices(engine: Engine, wanted: list[tuple[Build, int]], progress: Progress) -> list[Built]:
    """Build some graphs, each in so many slices."""
    slices, joins = _lay_out_slices(engine, wanted, progress), []
    for (build, _), of_graph in zip(wanted, slices, strict=True):
        width = build.layout.width(build.source.width)
        joins.append(partial(_join, of_graph, width, engine.staging))
    (built,) = _run(engine, [joins], progress)
    for array in (array for piece in chain(*slices) for array in piece.arrays):
        engine.discard(array)
    return built


def _lay_out_slices(
    engine: Engine, wanted: list[tuple[Build, int]], progress: Progress
) -> list[list[_Slice]]:
    """Sort the edges by bins where need be, lay them out, and free the rows."""
    splits = [build.source.split(count) if build.needs_sorting() else [] for build, count in wanted]
    sorts = [[partial(_sort_piece, piece, engine.staging) for piece in split] for split in splits]
    ready = []
    for (build, count), parts in zip(wanted, _run(engine, sorts, progress), strict=True):
        if parts:
            _discard_source(engine, build)
            indices, width = DenseIds(0, build.users - 1), build.source.width
            rows = EdgeRows(parts, None, indices, "influences", None, width if width > 1 else 0)
            build = build._replace(source=rows)
        ready.append((build, count))
    slices = _run(engine, [_cut(build, count, engine.staging) for build, count in ready], progress)
    for build, _ in ready:
        _discard_source(engine, build)
    return slices


def _run(
    engine: Engine, groups: Sequence[Sequence[Task[Outcome]]], progress: Progress
) -> list[list[Outcome]]:
    """Run some lists of tasks in one round, and return a list of outcomes for each."""
    tasks = list(chain(*groups))
    outcomes = iter(list(progress.track(engine.run(tasks), len(tasks))))
    return [list(islice(outcomes, len(group))) for group in groups]


def _discard_source(engine: Engine, build: Build) -> None:
    if isinstance(build.source, EdgeRows) and not build.source.is_kept:
        for table in build.source.staged:
            engine.discard(table)


def _cut(build: Build, count: int, staging: Staging) -> list[Task[_Slice]]:
    """Ranges of about equal size, however the edges are spread over the users."""
    source, bins, tasks = build.source, build.bins(), list[Task[_Slice]]()
    assert bins and isinstance(source, EdgeRows)
    firsts, starts = bins
    sizes = starts.sum(axis=0) + firsts
    inner = np.searchsorted(sizes, np.arange(1, count) * sizes[-1] / count).tolist()
    for begin, end in pairwise(sorted({0, *inner, len(firsts) - 1})):
        piece = build._replace(source=source.between(starts[:, begin], starts[:, end]))
        counts, users = np.diff(starts[:, begin : end + 1]), firsts[begin : end + 1].tolist()
        tasks.append(partial(_lay_out_slice, piece, counts, users, staging))
    return tasks


def _build_whole(build: Build, staging: Staging) -> Built:
    graph, dropped = lay_out(build.source.read(), range(build.users), build.users, build.layout)
    staged = stage_graph(staging, ([array] for array in graph), graph.chances.shape[1])
    return Built(staged, graph.edges, dropped)


def _sort_piece(source: EdgeRows | TurnedRound, staging: Staging) -> CheckedPart:
    return stage_in_bins(staging, source.read())


def _lay_out_slice(build: Build, counts: np.ndarray, firsts: list[int], staging: Staging) -> _Slice:
    """`counts` has the edges of [pieces, bins], and `firsts` the users at which the bins start."""
    bins = zip(by_bin(build.source.read(), counts), pairwise(firsts), strict=True)
    laid = [lay_out(edges, range(*users), build.users, build.layout) for edges, users in bins]
    nodes, *others = zip(*(graph for graph, _ in laid), strict=True)
    arrays = [staging.put_arrays([pieces]) for pieces in (_joined(nodes), *others)]
    return _Slice(arrays, sum(graph.edges for graph, _ in laid), _total(d for _, d in laid))


def _join(slices: Sequence[_Slice], width: int, staging: Staging) -> Built:
    def pieces(array: int, dtype: DTypeLike) -> Iterator[np.ndarray]:
        return (load_arrays(piece.arrays[array], dtype)[0] for piece in slices)

    arrays = [_joined(pieces(0, NODE)), *(pieces(k, np.uint8) for k in (1, 2, 3))]
    edges, dropped = sum(piece.edges for piece in slices), _total(piece.dropped for piece in slices)
    return Built(stage_graph(staging, arrays, width), edges, dropped)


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
