"""Believe: how each ad spreads from here on, by the priors and its logs."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from socialads_spark.campaign.day import Day
from socialads_spark.diffusion.estimate import Spread
from socialads_spark.diffusion.evidence import Inferred, Observed, infer, quantiles
from socialads_spark.diffusion.graph import CERTAIN, LANES, median
from socialads_spark.diffusion.priors import Priors
from socialads_spark.engines.base import Engine
from socialads_spark.engines.staged_graph import load_graph
from socialads_spark.measuring.simulator import NO_SEEDS, Request, Simulator
from socialads_spark.network.graphs import AdGraph, Graphs
from socialads_spark.progress import Progress, name_some

FAR_OFF = 2.0  # a factor beyond this and beyond 3 deviations of its prior suggests a faulty log
PENDING_TRIALS = 256  # what is coming only shifts an aim, which each check then corrects
# Lanes take the click factors in this order, so that those do not follow the appeals.
_SHUFFLE = np.arange(LANES) * 27 % LANES


class Beliefs(NamedTuple):
    graphs: list[AdGraph]  # of each ad
    simulator: Simulator  # which measures by those
    pending: list[Spread]  # what will come with no further wave
    coming: np.ndarray  # the centre of that


def believe(
    engine: Engine,
    day: Day,
    graphs: Graphs,
    centre: Callable[[Spread], float],
    is_last: bool,
    progress: Progress,
) -> Beliefs:
    """Return what is believed of each ad. Those with no logs share what they have in common.

    Figures that have no deviation count as exact for such an ad, if this wave `is_last`.
    """
    inferred = _infer_all(engine, day, graphs, progress)
    beliefs = _posteriors(day, graphs, inferred, is_last)
    factors = {ad: (median(beliefs[ad].view.appeals), beliefs[ad].click_factor) for ad in inferred}
    warn_if_far_off(day, factors, progress)
    simulator = Simulator(engine, day, graphs, beliefs, progress)
    unseeded = Request(NO_SEEDS, "pending", trials=PENDING_TRIALS)
    pending = list(simulator.measure(dict.fromkeys(range(len(beliefs)), unseeded)).values())
    coming = np.array([centre(spread) if spread.mean else 0 for spread in pending])
    return Beliefs(beliefs, simulator, pending, coming)


def _infer_all(engine: Engine, day: Day, graphs: Graphs, progress: Progress) -> dict[int, Inferred]:
    """Return the posteriors of the ads that have begun."""
    flight, tasks = day.flight, {}
    for ad, (shown, engaged) in enumerate(zip(flight.shown, flight.engaged, strict=True)):
        if len(shown) or flight.engagements[ad] or len(engaged):
            heeded = slice(None if flight.engaged_times.is_given else 0)
            impressions = shown[heeded], day.logged_ctr(ad)[heeded]
            observed = Observed(*impressions, engaged, flight.ages[ad], flight.tick)
            tasks[ad] = _Infer(graphs.of_ad[ad], observed, day.priors_of(ad))
    if not tasks:
        return {}
    with progress.stage("update"):
        outcomes = progress.track(engine.run(list(tasks.values())), len(tasks))
        return dict(zip(tasks, outcomes, strict=True))


def _posteriors(
    day: Day, graphs: Graphs, inferred: Mapping[int, Inferred], is_last: bool
) -> list[AdGraph]:
    priors, beliefs = day.priors, list(graphs.of_ad)
    for ad, own in inferred.items():
        beliefs[ad] = _updated(beliefs[ad], own, day.flight.engaged[ad], priors)
    alike, nobody = dict[object, AdGraph](), np.empty(0, np.uint32)
    for ad in (ad for ad in range(len(beliefs)) if ad not in inferred):
        deviations = priors.appeal_deviation, day.priors_of(ad).ctr_deviation
        if (key := (beliefs[ad], deviations)) not in alike:
            appeals, click_factors = (
                quantiles(deviation) if deviation or not is_last else CERTAIN
                for deviation in deviations
            )
            prior = Inferred(appeals, click_factors, nobody, np.empty(0))
            alike[key] = _updated(beliefs[ad], prior, nobody, priors)
        beliefs[ad] = alike[key]
    return beliefs


def warn_if_far_off(day: Day, factors: Mapping[int, Sequence[float]], progress: Progress) -> None:
    """`factors` has the appeal and the click factor of the ads that have begun."""

    def is_far_off(ad: int) -> bool:
        priors = day.priors_of(ad)
        deviations = np.array([priors.appeal_deviation or 0, priors.ctr_deviation or 0])
        return bool(
            (np.abs(np.log(factors[ad])) > np.maximum(np.log(FAR_OFF), 3 * deviations)).any()
        )

    if names := name_some(day.ads[ad].id for ad in filter(is_far_off, factors)):
        progress.warn(
            f"By the logs, the chances or click rates of {names} are off by more than a factor of "
            f"{FAR_OFF:g}, and this wave allows for that. Check that --engaged is complete, and "
            "that --shown lists only pairs that were really served."
        )


@dataclass(frozen=True)
class _Infer:
    graph: AdGraph
    observed: Observed
    priors: Priors

    @property
    def result_bytes(self) -> int:
        return 100 * len(self.observed.engaged)

    def __call__(self) -> Inferred:
        graph = load_graph(self.graph.table)
        return infer(graph, self.graph.view.weights, self.observed, self.priors)


def _updated(graph: AdGraph, inferred: Inferred, engaged: np.ndarray, priors: Priors) -> AdGraph:
    view = graph.view._replace(appeals=inferred.appeals, engaged=engaged)
    return replace(
        graph,
        view=view._replace(doubts_sure_edges=priors.appeal_deviation is None),
        click_factors=inferred.click_factors[_SHUFFLE],
        pending=inferred.pending,
        pending_chances=inferred.pending_chances,
    )
