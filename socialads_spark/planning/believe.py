"""Believe: how each ad spreads from here on, by the priors and its logs."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from socialads_spark.campaign.day import Day
from socialads_spark.diffusion.evidence import Inferred, Observed, infer, quantiles
from socialads_spark.diffusion.graph import CERTAIN, LANES, median
from socialads_spark.diffusion.priors import Priors
from socialads_spark.engines.base import Engine, sized
from socialads_spark.engines.staged_graph import load_graph
from socialads_spark.network.graphs import AdGraph, Graphs
from socialads_spark.progress import Progress, name_some

FAR_OFF = 2.0  # a factor beyond this and beyond 3 deviations of its prior suggests a faulty log


def believe(engine: Engine, day: Day, graphs: Graphs, progress: Progress) -> list[AdGraph]:
    """Return each ad's posterior. Alike ads with no logs share one object, which has the prior."""
    delivery, nobody = day.delivery, np.empty(0, np.uint32)

    def updated(graph: AdGraph, inferred: Inferred, engaged: np.ndarray) -> AdGraph:
        view = graph.view._replace(appeals=inferred.appeals, engaged=engaged)
        return replace(
            graph,
            view=view._replace(scales_sure_edges=day.priors.appeal_deviation is None),
            # They are shuffled, so that a lane's click factor does not follow its appeal.
            click_factors=inferred.click_factors[np.arange(LANES) * 27 % LANES],
            pending=inferred.pending,
            pending_chances=inferred.pending_chances,
        )

    @functools.cache
    def prior(graph: AdGraph, ctr_deviation: float | None) -> AdGraph:
        """In a last wave, figures that have no deviation count as exact."""
        appeals, click_factors = (
            quantiles(deviation) if deviation or day.policy.waves_left > 1 else CERTAIN
            for deviation in (day.priors.appeal_deviation, ctr_deviation)
        )
        return updated(graph, Inferred(appeals, click_factors, nobody, np.empty(0)), nobody)

    inferred = _infer_all(engine, day, graphs, progress)
    beliefs = [
        updated(graph, inferred[ad], delivery.engaged[ad])
        if ad in inferred
        else prior(graph, day.priors_of(ad).ctr_deviation)
        for ad, graph in enumerate(graphs.of_ad)
    ]
    factors = {ad: (median(beliefs[ad].view.appeals), beliefs[ad].click_factor) for ad in inferred}
    warn_if_far_off(day, factors, progress)
    return beliefs


def _infer_all(engine: Engine, day: Day, graphs: Graphs, progress: Progress) -> dict[int, Inferred]:
    """Return the posteriors of the ads that have begun."""
    delivery, tasks = day.delivery, {}
    for ad, (shown, engaged) in enumerate(zip(delivery.shown, delivery.engaged, strict=True)):
        if len(shown) or delivery.engagements[ad] or len(engaged):
            heeded = slice(None if delivery.engaged_times.is_given else 0)
            impressions = shown[heeded], day.logged_ctr(ad)[heeded]
            observed = Observed(*impressions, engaged, delivery.ages[ad], delivery.tick)
            task = functools.partial(_infer, graphs.of_ad[ad], observed, day.priors_of(ad))
            tasks[ad] = sized(task, 100 * len(engaged))
    if not tasks:
        return {}
    with progress.stage("update"):
        outcomes = progress.track(engine.run(list(tasks.values())), len(tasks))
        return dict(zip(tasks, outcomes, strict=True))


def _infer(graph: AdGraph, observed: Observed, priors: Priors) -> Inferred:
    return infer(load_graph(graph.table), graph.view.weights, observed, priors)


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
