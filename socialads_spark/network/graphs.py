"""The graphs of a wave, and how each ad spreads on its own."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from socialads_spark.diffusion.graph import AS_GIVEN, CERTAIN, AdView, median
from socialads_spark.engines.base import Engine
from socialads_spark.network.network import Network
from socialads_spark.progress import Progress
from socialads_spark.storage.staging import StagedTable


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
    def click_factor(self) -> float:
        """The likeliest one."""
        return median(self.click_factors)

    @cached_property
    def is_as_given(self) -> bool:
        """Whether the chances and the click rates are believed to be exactly those given."""
        return self.view.is_as_given and bool((self.click_factors == 1).all())

    @cached_property
    def deviation(self) -> float:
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
    """One wave's use of a network that is laid out for it, at the chances given."""

    def __init__(self, engine: Engine, network: Network, progress: Progress) -> None:
        self._engine, self.network, self._progress = engine, network, progress
        self._turned = dict[int, StagedTable]()
        if network.groups[0].rows.probability == "weighted-cascade":  # those cost nothing
            self.turned(list(network.graphs))
        of_ad, views = {}, {}
        for number, (layout, built) in network.graphs.items():
            for ad in network.groups[number].ads:
                weights = network.mixes[ad] if layout.ceilings else (1.0,)
                if (number, weights) not in views:
                    view = AS_GIVEN._replace(weights=np.array(weights, np.float32))
                    views[number, weights] = AdGraph(number, built.graph, built.edges, view)
                of_ad[ad] = views[number, weights]
        self.of_ad = [of_ad[ad] for ad in range(len(network.mixes))]

    def table(self, number: int) -> StagedTable:
        return self.network.graphs[number].built.graph

    def turned(self, numbers: Sequence[int]) -> list[StagedTable]:
        """Return these graphs turned round."""
        tables = [own.graph for own in self.network.turned(self._engine, numbers, self._progress)]
        self._turned |= zip(numbers, tables, strict=True)
        return tables

    def for_walks(self, graph: AdGraph) -> StagedTable | None:
        """Return an ad's graph turned round, if this wave has used that and it spreads as given.

        What other waves have left in the network does not count, as it must not change a plan.
        """
        is_plain = graph.is_as_given and not len(graph.view.engaged)
        return self._turned.get(graph.number) if is_plain else None
