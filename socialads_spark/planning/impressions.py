"""Ads that are sold by impressions, which the planner takes for posts that spread to nobody."""

from dataclasses import replace

import numpy as np

from socialads_spark.campaign.clicks import ClickRates
from socialads_spark.diffusion.estimate import NO_SPREAD
from socialads_spark.diffusion.graph import CERTAIN, AdView
from socialads_spark.measuring.simulator import Simulator
from socialads_spark.network.graphs import AdGraph
from socialads_spark.planning.aim import aim
from socialads_spark.planning.delivery.learning import NORMAL
from socialads_spark.planning.sweeps import worths_of
from socialads_spark.planning.wave import Wave

NO_APPEAL = 1e-9
# A user who is worth the mean to the other ads costs so many seeds more than one worth nothing.
SPARING = 10


def as_billed(wave: Wave) -> Wave:
    """Return a wave whose engagements are what each ad is billed for, with its `posts` beside."""
    day, delivery, clock = wave.day, wave.delivery, wave.day.clock
    if not (sold := [ad for ad in day.running if day.ads[ad].by_impression]):
        return wave
    assert delivery and clock
    beliefs, clicks, pending = (
        list(wave.beliefs),
        list(day.campaign.clicks),
        list(wave.aims.pending),
    )
    unlogged, (rates, doubts) = np.zeros(len(beliefs)), delivery.serving
    for ad in sold:
        post = beliefs[ad]
        beliefs[ad] = AdGraph(
            post.number,
            post.table,
            post.edges,
            AdView(post.view.weights, NO_APPEAL * CERTAIN, np.empty(0, np.uint32), True),
            delivery_factors=rates[ad] * np.exp(doubts[ad] * NORMAL),
            delays=post.delays,
            maybe_served=post.maybe_served,
        )
        clicks[ad], pending[ad] = ClickRates(1.0), NO_SPREAD
        unlogged[ad] = rates[ad] * np.sum((delivery.history.visits - delivery.history.due)[:, ad])
    day = replace(day, campaign=replace(day.campaign, clicks=clicks))
    simulator = Simulator(wave.engine, day, wave.graphs, beliefs, wave.progress)
    fading = delivery.fading.rates.copy()
    soon, coming, fading[sold] = delivery.soon.copy(), wave.aims.coming.copy(), 0
    soon[sold], coming[sold] = unlogged[sold] * (clock.now > clock.midnight), 0
    return replace(
        wave,
        day=day,
        aims=aim(day, wave.pace.schedule(day), pending, coming, unlogged),
        beliefs=beliefs,
        simulator=simulator,
        delivery=replace(delivery, soon=soon, fading=delivery.fading._replace(rates=fading)),
        posts=wave,
    )


def sparing(wave: Wave) -> dict[int, np.ndarray]:
    """Return what each user costs an ad that is sold by impressions: more, the more it spreads."""
    ads = [ad for ad in wave.day.running if wave.aims.gaps[ad]]
    sold = [ad for ad in ads if wave.day.ads[ad].by_impression]
    if len(sold) in (0, len(ads)):
        return {}
    # One sweep serves all that share a graph, whatever their own gaps.
    gaps = np.full(len(wave.ads), max(wave.aims.gaps[ad] for ad in {*ads} - {*sold}))
    plain = replace(wave, beliefs=wave.graphs.of_ad, aims=replace(wave.aims, gaps=gaps))
    factors, costs = wave.campaign.ctr_factors, dict[AdGraph, np.ndarray]()
    for ad, own in worths_of(plain, sold).items():
        if (graph := plain.beliefs[ad]) not in costs:
            worth = own.rough(np.arange(wave.campaign.users))
            worth = worth if factors is None else worth * factors
            costs[graph] = (1 + SPARING * worth / (worth.mean() or 1)).astype(np.float32)
    return {ad: costs[plain.beliefs[ad]] for ad in sold}
