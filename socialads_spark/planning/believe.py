"""Believe: how each ad spreads from here on, by the priors and its logs."""

from dataclasses import dataclass, replace

import numpy as np

from socialads_spark.campaign.graphs import AdGraph, Graphs, sharing
from socialads_spark.campaign.reading import Campaign
from socialads_spark.diffusion.evidence import Inferred, Observed, infer, quantiles
from socialads_spark.diffusion.graph import CERTAIN, LANES, median
from socialads_spark.diffusion.priors import Priors
from socialads_spark.engines.base import Engine
from socialads_spark.engines.staged_graph import load_graph
from socialads_spark.progress import Progress, name_some

FAR_OFF = 2.0  # a factor beyond this and beyond 3 deviations of its prior suggests a faulty log
# Lanes take the click factors in this order, so that those do not follow the appeals.
_SHUFFLE = np.arange(LANES) * 27 % LANES


def priors_of(engine: Engine, campaign: Campaign) -> Priors:
    """Return the priors that the settings give, or else the model that the edges came from."""
    settings, appeal = engine.settings, engine.settings.appeal_deviation
    if appeal is None and settings.objective == "risk":
        appeal = campaign.appeal_deviation
    return Priors(appeal, settings.ctr_deviation)


def believe(
    engine: Engine, campaign: Campaign, graphs: Graphs, progress: Progress
) -> list[AdGraph]:
    """Return what is believed of each ad. Those with no logs share what they have in common."""
    flight, priors = campaign.flight, priors_of(engine, campaign)
    beliefs, ads = list(graphs.of_ad), range(len(campaign.ads))
    begun = [ad for ad in ads if len(flight.shown[ad]) or flight.billed[ad]]
    begun = [ad for ad in begun if not campaign.ads[ad].terms.has_ended(campaign.clock)]
    tasks = []
    for ad in begun:
        shown = flight.shown[ad] if flight.has_responses else flight.shown[ad][:0]
        logs = (shown, campaign.clicks[ad].of(shown), flight.engaged[ad], flight.ages[ad])
        tasks.append(_Infer(beliefs[ad], Observed(*logs, flight.tick), priors))
    if tasks:
        with progress.stage("update"):
            for ad, inferred in zip(
                begun, progress.track(engine.run(tasks), len(tasks)), strict=True
            ):
                beliefs[ad] = _updated(beliefs[ad], inferred, flight.engaged[ad], priors)
    appeals, click_factors = (
        quantiles(deviation)
        if deviation or engine.settings.waves_left > 1 or campaign.clock
        else CERTAIN
        for deviation in (priors.appeal_deviation, priors.ctr_deviation)
    )
    prior = Inferred(appeals, click_factors, np.empty(0, np.uint32), np.empty(0))
    for graph, members in sharing(beliefs, np.setdiff1d(ads, begun)).items():
        belief = _updated(graph, prior, prior.pending, priors)
        for ad in members:
            beliefs[ad] = belief
    if names := name_some(campaign.ads[ad].id for ad in begun if _is_far_off(beliefs[ad], priors)):
        progress.warn(
            f"By the logs, the chances or click rates of {names} are off by more than a factor of "
            f"{FAR_OFF:g}, and this wave allows for that. Check that --engaged is complete, and "
            "that --shown lists only pairs that were really served."
        )
    return beliefs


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


def _is_far_off(belief: AdGraph, priors: Priors) -> bool:
    logs = np.abs(np.log([median(belief.view.appeals), median(belief.click_factors)]))
    deviations = np.array([priors.appeal_deviation or 0, priors.ctr_deviation or 0])
    return bool((logs > np.maximum(np.log(FAR_OFF), 3 * deviations)).any())
