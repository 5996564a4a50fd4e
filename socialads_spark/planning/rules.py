"""The paper's algorithms and the baselines, whose checks only tell whether a sample must grow."""

import functools
from collections.abc import Callable

import numpy as np

from socialads_spark.diffusion.streams import stream
from socialads_spark.engines.base import RanksPages, sized
from socialads_spark.engines.staged_graph import load_graph
from socialads_spark.network.graphs import AdGraph, sharing
from socialads_spark.planning.check import check
from socialads_spark.planning.rate import Rater
from socialads_spark.planning.select import MOST_ROUNDS, allocation_of, empty_plan
from socialads_spark.planning.wave import Allocation, Wave
from socialads_spark.selection.baselines import fill_in_order
from socialads_spark.selection.paper import algorithm_2, algorithm_4


def plan_by_rule(wave: Wave) -> Allocation:
    plan, rater, rule = empty_plan(wave), Rater(wave), wave.policy.algorithm
    ratings, scores = rater.by_sets(wave.aims.live, are_required=True), _scores(wave, rule)
    for _ in range(MOST_ROUNDS):
        with wave.progress.stage("select"):
            plan.rate(ratings)
            plan.clear(plan.ads)
            plan.terms["aim"], plan.terms["slack"] = wave.aims.targets, wave.aims.tolerances
            if rule != "paper":
                fill_in_order(plan, scores, take_turns=rule != "myopic")
            elif plan.limits.are_hard:
                algorithm_2(plan)
            else:
                algorithm_4(plan, stream(wave.policy.seed, "double greedy"))
        estimates = check(wave, plan, {})
        if not (ratings := rater.by_more_sets(plan, estimates, are_corrected=False)):
            break
    return allocation_of(wave, plan, {ad: (e.pick, e.mean) for ad, e in estimates.items()})


def _scores(wave: Wave, baseline: str) -> Callable[[int], np.ndarray]:
    """Return a function that scores an ad's users, with NaN for those who may not be its seeds."""
    engine, campaign, graphs = wave.engine, wave.campaign, wave.graphs.of_ad

    @functools.cache
    def followers() -> dict[AdGraph, np.ndarray]:
        distinct = sharing(graphs, wave.aims.live)
        tasks = [sized(functools.partial(_followers, g), 4 * campaign.users) for g in distinct]
        return dict(zip(distinct, engine.run(tasks), strict=True))

    @functools.cache
    def pagerank() -> np.ndarray:
        assert isinstance(engine, RanksPages)
        tables = {graphs[ad].number: graphs[ad].table for ad in wave.aims.live}
        return engine.pagerank(list(tables.values()), campaign.users)

    def scores(ad: int) -> np.ndarray:
        users = np.arange(campaign.users)
        if not wave.aims.targets[ad]:
            return np.full(len(users), np.nan)
        if baseline == "myopic":
            score = wave.aims.cpe[ad] * wave.ctr(ad, users)
        elif baseline == "random":
            state = stream(wave.policy.seed, wave.day.ads[ad].id, "random")
            score = np.random.default_rng(int(state)).random(len(users))
        else:
            score = followers()[graphs[ad]] if baseline == "degree" else pagerank()
        return np.where(wave.day.serving_chance(ad, users), score, np.nan)

    return scores


def _followers(ad: AdGraph) -> np.ndarray:
    """Count each user's followers who have a chance on one of an ad's topics."""
    graph = load_graph(ad.table)
    if not len(graph.envelope):
        return np.diff(graph.nodes["start"])
    has_chance = graph.chances[:, ad.view.weights > 0].any(axis=1)
    return np.diff(np.append(0, np.cumsum(has_chance, dtype=np.uint32))[graph.nodes["start"]])
