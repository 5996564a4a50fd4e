"""Measuring many ads' spreads by simulation on the workers."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from socialads_spark.campaign.day import Day
from socialads_spark.diffusion.estimate import NO_SPREAD, Spread
from socialads_spark.diffusion.thinning import KEEP_ALL, Thinning
from socialads_spark.engines.base import Engine
from socialads_spark.measuring.measurement import LEAST_WORK, GeneralControl, Measured, Measurement
from socialads_spark.measuring.tasks import LazyControlVariate, Seeding
from socialads_spark.network.graphs import AdGraph, Graphs, sharing
from socialads_spark.progress import Progress

MOST_WORK = 1_000_000_000  # users reached, for one ad in one measurement: about half a minute
ADS_TO_FILL_A_WORKER = 4  # with fewer, the slowest ad would leave workers idle
SMALL_CASCADE = 0.02  # of the users; such cascades leave each user's worth as it is
SAME = 0.2  # of a spread; seeds that changed by less need no new pilot
MANY_ADS = 128  # their generous least work takes a few seconds in all
RUNAWAY_BUDGETS, LEAST_RUNAWAY, RUNAWAYS_TO_ONE = 4, 8192, 16  # so 16 are finished of 256 trials
NO_SEEDS = np.empty(0, np.int64)


class Request(NamedTuple):
    """What is to be measured of one ad."""

    seeds: np.ndarray
    purpose: str  # each has trials of its own
    stderr: float = np.inf  # in engagements
    trials: int = 0  # at least; with none, only the mean is sure to be measured
    expected: float = 0.0  # engagements, where the caller has an idea of them
    finest: float = np.inf  # the error that later requests will come down to
    served: np.ndarray | float = 1.0  # the chance that each seed who visits is shown the ad


def thrift(ads: int) -> float:
    """Return the share that each of so many ads gets of the work that is beyond its precision."""
    return MANY_ADS / max(ads, MANY_ADS)


class Simulator:
    """Measures the engagements that are to come, from seeds and from cascades under way."""

    def __init__(
        self,
        engine: Engine,
        day: Day,
        graphs: Graphs,
        beliefs: Sequence[AdGraph],
        progress: Progress,
    ) -> None:
        self._engine, self._day, self._beliefs = engine, day, beliefs
        self._progress, self._for_walks = progress, graphs.for_walks
        self._last = dict.fromkeys(range(len(beliefs)), Measured(NO_SEEDS, NO_SPREAD))
        self._general = {
            graph: GeneralControl(
                LazyControlVariate(Seeding(graph, NO_SEEDS, np.empty(0), ())),
                SMALL_CASCADE * day.campaign.users,
                len(ads),
            )
            for graph, ads in sharing(beliefs, range(len(beliefs))).items()
            if graph.is_as_given
        }

    def measure(self, requests: Mapping[int, Request]) -> dict[int, Spread]:
        seedings = {
            ad: self.seeding(ad, request.seeds, request.purpose, request.served)
            for ad, request in requests.items()
            if len(request.seeds) or len(self._beliefs[ad].pending)
        }
        asked = {
            ad: Measurement(
                seeding,
                requests[ad].stderr,
                requests[ad].finest,
                requests[ad].trials,
                int(LEAST_WORK * thrift(len(seedings))),
                MOST_WORK,
                self._last[ad],
                _is_alike(self._last[ad], seeding, requests[ad].expected),
                self._general.get(seeding.graph),
                self._for_walks(seeding.graph),
                self._runaway(ad),
            )
            for ad, seeding in seedings.items()
        }
        # Whole measurements need one round only, but few of them would leave workers idle.
        if len(asked) >= ADS_TO_FILL_A_WORKER * self._engine.width:
            self._last |= zip(asked, self._run(list(asked.values())), strict=True)
        else:
            self._measure_in_blocks(asked)
        return {ad: self._outcome(ad, asked[ad]) if ad in asked else NO_SPREAD for ad in requests}

    def seeding(self, ad: int, seeds: np.ndarray, purpose: str, served: Any = 1.0) -> Seeding:
        """Return an ad's seeds after its pending users, who click with their chance."""
        graph = self._beliefs[ad]
        name = (self._day.policy.seed, self._day.ads[ad].id, purpose)
        ctr = np.concatenate([graph.pending_chances, self._day.ctr(ad, seeds) * served])
        return Seeding(graph, np.concatenate([graph.pending, seeds.astype(np.uint32)]), ctr, name)

    def _runaway(self, ad: int) -> Thinning:
        """Finish only some of the cascades that go far past the budget of a market's ad."""
        if not self._day.clock:
            return KEEP_ALL
        budget = self._day.ads[ad].budget / self._day.ads[ad].cpe
        size = max(RUNAWAY_BUDGETS * budget, LEAST_RUNAWAY)
        return Thinning(int(min(size, KEEP_ALL.cap)), RUNAWAYS_TO_ONE)

    def _measure_in_blocks(self, measurements: Mapping[int, Measurement]) -> None:
        steps = {ad: measurement.steps() for ad, measurement in measurements.items()}
        replies: dict[int, Any] = dict.fromkeys(steps)
        while replies:
            asked = {}
            for ad, reply in replies.items():
                try:
                    asked[ad] = steps[ad].send(reply)
                except StopIteration as end:
                    self._last[ad] = end.value
            outcomes = iter(self._run([task for tasks in asked.values() for task in tasks]))
            replies = {ad: list(itertools.islice(outcomes, len(asked[ad]))) for ad in asked}

    def _run(self, tasks: list[Any]) -> list[Any]:
        return list(self._progress.track(self._engine.run(tasks), len(tasks)))

    def _outcome(self, ad: int, measurement: Measurement) -> Spread:
        last = self._last[ad]
        spread = last.spread
        if last.walked:  # walks tell only the mean
            shape = spread if measurement.trials else NO_SPREAD
            spread = shape.with_mean(last.walked.mean, last.walked.stderr)
        return replace(spread, gains=spread.gains[len(self._beliefs[ad].pending) :])


def _is_alike(last: Measured, seeding: Seeding, expected: float) -> bool:
    """Say whether the last measurement was of much the same seeds."""
    mean = last.spread.mean
    is_near = abs(expected - mean) <= SAME * mean
    return (
        is_near and last.spread.gains[np.isin(last.seeds, seeding.seeds)].sum() > (1 - SAME) * mean
    )
