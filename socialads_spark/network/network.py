"""The checked edges, and the graphs that are built of them, which last from day to day."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from socialads_spark.diffusion.layout import Layout
from socialads_spark.diffusion.reach import Reach
from socialads_spark.engines.base import Engine
from socialads_spark.network.edges import EdgeRows, build_direction
from socialads_spark.network.slices import Build, Built, TurnedRound, build_all
from socialads_spark.network.survey import EdgeGroups
from socialads_spark.network.user_ids import UserIndex
from socialads_spark.progress import Progress, counted, name_some
from socialads_spark.sources.parts import Source
from socialads_spark.storage.staging import StagedTable

LARGE_EDGES = 100_000
Mix = tuple[float, ...]  # an ad's weight for each topic; empty where the edges have one chance


class Group(NamedTuple):
    """The edges of one graph, and the ads that spread on it."""

    rows: EdgeRows
    ads: list[int]


class Laid(NamedTuple):
    """A group's graph, at the layout that it was built for."""

    layout: Layout
    built: Built


@dataclass(frozen=True)
class Network:
    """A graph is laid out for the topics of the ads that run, and built again only for others."""

    users: int
    mixes: Sequence[Mix]  # of each ad
    groups: Sequence[Group]
    graphs: Mapping[int, Laid] = field(default_factory=dict)  # by their group's number
    # These two are filled as they are asked for. Reach is kept by its graph's digest.
    reach: dict[str, Reach] = field(default_factory=dict)
    _turned: dict[int, Built] = field(default_factory=dict)

    def layouts_for(self, is_idle: Sequence[bool]) -> list[Layout]:
        """Return for each group the layout that serves the topics of all but the idle ads."""
        layouts = []
        for _, ads in self.groups:
            mixes = {self.mixes[ad] for ad in ads if not is_idle[ad]} or {self.mixes[ads[0]]}
            highest = tuple(map(max, zip(*mixes, strict=True)))
            layouts.append(Layout(ceilings=highest) if len(mixes) > 1 else Layout(mix=highest))
        return layouts

    def laid_out(self, engine: Engine, is_idle: Sequence[bool], progress: Progress) -> "Network":
        """Return the network with graphs that suit the ads which are not idle."""
        wanted = {
            number: layout
            for number, layout in enumerate(self.layouts_for(is_idle))
            if number not in self.graphs or self.graphs[number].layout != layout
        }
        if not wanted:
            return self
        turned = {number: one for number, one in self._turned.items() if number not in wanted}
        builds = [Build(self.groups[n].rows, self.users, layout) for n, layout in wanted.items()]
        if self.groups[0].rows.probability == "weighted-cascade":  # its rows are read turned round
            builds = [build._replace(layout=Layout(is_even=True)) for build in builds]
            first = build_all(engine, builds, progress)
            turned |= zip(wanted, first, strict=True)
            forward = self._turn(engine, list(map(Laid, wanted.values(), first)), progress)
            built = [
                one._replace(dropped=of.dropped) for one, of in zip(forward, first, strict=True)
            ]
        else:
            built = build_all(engine, builds, progress)
        graphs = {
            **self.graphs,
            **dict(zip(wanted, map(Laid, wanted.values(), built), strict=True)),
        }
        groups = [Group(rows.after_building(), ads) for rows, ads in self.groups]
        return replace(self, groups=groups, graphs=graphs, _turned=turned)

    def turned(self, engine: Engine, numbers: Sequence[int], progress: Progress) -> list[Built]:
        """Return these graphs turned round, which are built only once RR sets need them."""
        if missing := {n: self.graphs[n] for n in numbers if n not in self._turned}:
            with progress.stage("graphs"):
                built = self._turn(engine, list(missing.values()), progress)
            self._turned.update(zip(missing, built, strict=True))
        return [self._turned[number] for number in numbers]

    @property
    def is_large(self) -> bool:
        """Whether sweeping its graphs takes longer than reading their reach back."""
        return sum(laid.built.edges for laid in self.graphs.values()) > LARGE_EDGES

    @property
    def tables(self) -> list[StagedTable]:
        """The graphs that are built, either way round."""
        built = [*(laid.built for laid in self.graphs.values()), *self._turned.values()]
        return [one.graph for one in built]

    @property
    def dropped(self) -> dict[str, int]:
        """The counts of the rows that are in no graph."""
        ways = 2 if self.groups[0].rows.direction == "both" else 1
        counts = np.sum([laid.built.dropped for laid in self.graphs.values()], axis=0) // ways
        return dict(zip(("self_loops", "repeated_edges"), counts.tolist(), strict=True))

    def warn_of_dropped(self, progress: Progress) -> None:
        loops, repeated = self.dropped.values()
        if loops:
            progress.warn(f"edges: dropped {counted(loops, 'self-loop')}.")
        if repeated:
            progress.warn(
                f"edges: merged {counted(repeated, 'repeated edge')}, "
                "keeping the highest chance of each."
            )

    def _turn(self, engine: Engine, graphs: Sequence[Laid], progress: Progress) -> list[Built]:
        builds = []
        for layout, (table, edges, _) in graphs:
            source = TurnedRound(table, edges, len(layout.ceilings) or 1)
            builds.append(Build(source, self.users, Layout(ceilings=layout.ceilings)))
        return build_all(engine, builds, progress)


def network_of(
    engine: Engine,
    edges: Source,
    surveyed: EdgeGroups,
    mixes: Mapping[str, Mix],
    ids: StagedTable,
    index: UserIndex,
    is_lasting: bool,
    progress: Progress,
) -> Network:
    """Give each ad, of those whose `mixes` are given by id, its one edges or else the shared ones.

    A network that `is_lasting` keeps the rows that a later day may lay out anew.
    """
    settings, ad_ids, weights = engine.settings, list(mixes), list(mixes.values())
    dense = index.dense.held(engine.staging.hold) if index.dense else None
    if edges.symmetric and settings.direction != "both":
        progress.note("edges: the file says that it is symmetric, so each row counts both ways.")
    members = defaultdict(list)
    for number, ad_id in enumerate(ad_ids):
        members[ad_id if ad_id in surveyed else None].append(number)
    if not surveyed.get(None) and (bare := [ad_ids[number] for number in members.get(None, [])]):
        progress.warn(f"No edges for {name_some(bare)}: each seed engages alone.")
    groups = []
    for name, ads in members.items():
        rows = EdgeRows(
            surveyed.get(name, []),
            ids,
            dense,
            build_direction(settings, edges),
            settings.probability,
            topics=len(weights[0]),
            is_kept=is_lasting and len({weights[ad] for ad in ads}) > 1,
        )
        groups.append(Group(rows, ads))
    return Network(len(index.ids), weights, groups)
