"""The graphs of a run, and how each ad spreads on its own."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from socialads_spark.campaign.reading import Campaign
from socialads_spark.campaign.slices import Build, Built, TurnedRound, build_all
from socialads_spark.diffusion.graph import AS_GIVEN, CERTAIN, AdView, median
from socialads_spark.diffusion.layout import Layout
from socialads_spark.engines.base import Engine
from socialads_spark.progress import Progress, counted
from socialads_spark.sources.staging import StagedTable


@dataclass(frozen=True, eq=False)
class AdGraph:
    """What is believed of how an ad spreads. Ads that spread alike have the same object."""

    number: int  # of the graph
    table: StagedTable
    edges: int
    view: AdView
    click_factors: np.ndarray = field(default_factory=CERTAIN.copy)  # [LANES], equally likely
    # Users whom earlier engagements may yet reach, and the chance of that.
    pending: np.ndarray = field(default_factory=lambda: np.empty(0, np.uint32))
    pending_chances: np.ndarray = field(default_factory=lambda: np.empty(0))

    @cached_property
    def is_as_given(self) -> bool:
        """Whether the chances and the click rates are believed to be exactly those given."""
        return self.view.is_as_given and bool((self.click_factors == 1).all())

    @cached_property
    def doubt(self) -> float:
        """The relative deviation of the appeal and the click factor together."""
        lanes = (self.view.appeals, self.click_factors)
        return float(np.hypot(*(factors.std() / median(factors) for factors in lanes)))


def sharing(graphs: Sequence[AdGraph], ads: Iterable[int]) -> dict[AdGraph, list[int]]:
    """Group those of the ads that spread alike."""
    groups: dict[AdGraph, list[int]] = {}
    for ad in ads:
        groups.setdefault(graphs[ad], []).append(int(ad))
    return groups


class Graphs:
    """The graphs at the chances given, built on the workers."""

    def __init__(self, engine: Engine, campaign: Campaign, progress: Progress) -> None:
        self._engine, self._progress, self._users = engine, progress, campaign.users
        recipes = campaign.recipes
        self._ceilings = [recipe.layout.ceilings for recipe in recipes]
        self._turned: dict[int, Built] = {}
        builds = [Build(recipe.rows, self._users, recipe.layout) for recipe in recipes]
        if engine.settings.probability == "weighted-cascade":  # its rows are read turned round
            builds = [build._replace(layout=Layout(is_even=True)) for build in builds]
            first = build_all(engine, builds, progress)
            self._turned = dict(enumerate(first))
            self._built = self._turn(self._turned)
        else:
            first = self._built = build_all(engine, builds, progress)
        self.dropped = _count_dropped(first, recipes[0].rows.direction, progress)
        of_ad, views = {}, {}
        for number, (recipe, built) in enumerate(zip(recipes, self._built, strict=True)):
            for ad in recipe.ads:
                weights = campaign.ads[ad].topics if recipe.layout.ceilings else (1.0,)
                if (number, weights) not in views:
                    view = AS_GIVEN._replace(weights=np.array(weights, np.float32))
                    views[number, weights] = AdGraph(number, built.graph, built.edges, view)
                of_ad[ad] = views[number, weights]
        self.of_ad = [of_ad[ad] for ad in range(len(campaign.ads))]

    def table(self, number: int) -> StagedTable:
        return self._built[number].graph

    def turned(self, numbers: Sequence[int]) -> list[StagedTable]:
        """Return these graphs turned round, which are built only once RR sets need them."""
        if missing := {n: self._built[n] for n in numbers if n not in self._turned}:
            with self._progress.stage("graphs"):
                self._turned |= zip(missing, self._turn(missing), strict=True)
        return [self._turned[number].graph for number in numbers]

    def for_walks(self, graph: AdGraph) -> StagedTable | None:
        """Return an ad's graph turned round, if that is built and the ad spreads as given."""
        if not graph.is_as_given or len(graph.view.engaged):
            return None
        return self._turned[graph.number].graph if graph.number in self._turned else None

    def _turn(self, graphs: dict[int, Built]) -> list[Built]:
        builds = []
        for number, (table, edges, _) in graphs.items():
            ceilings = self._ceilings[number]
            source = TurnedRound(table, edges, len(ceilings) or 1)
            builds.append(Build(source, self._users, Layout(ceilings=ceilings)))
        return build_all(self._engine, builds, self._progress)


def _count_dropped(graphs: Sequence[Built], direction: str, progress: Progress) -> dict[str, int]:
    ways = 2 if direction == "both" else 1
    loops, repeated = (np.sum([built.dropped for built in graphs], axis=0) // ways).tolist()
    if loops:
        progress.warn(f"edges: dropped {counted(loops, 'self-loop')}.")
    if repeated:
        progress.warn(
            f"edges: merged {counted(repeated, 'repeated edge')}, "
            "keeping the highest chance of each."
        )
    return {"self_loops": loops, "repeated_edges": repeated}
