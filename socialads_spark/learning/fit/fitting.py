"""Fitting by expectation and maximisation: workers share out the credit, the driver pools it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, cycle, islice

import numpy as np

from socialads_spark.engines.base import Engine, Outcome, Task, sized
from socialads_spark.learning.arrays import share_array
from socialads_spark.learning.fit import rounds
from socialads_spark.learning.fit.factors import feature_columns
from socialads_spark.learning.fit.pooling import Fit, with_new_appeal, with_new_factors
from socialads_spark.learning.fit.rounds import ShardState, Trials
from socialads_spark.learning.prepare.history import History
from socialads_spark.learning.prepare.shards import StagedShard
from socialads_spark.progress import Progress

MOST_ROUNDS = 16  # a fit that still moves after these is moving too slowly to matter
# A fit stops when its factors change by less in a round, weighted by their evidence. A rough one
# serves only to compare settings, or as a start.
SETTLED, ROUGH = 0.02, 0.06
# A user's presence is told by all of their actions, which far outnumber the responses. So it is
# measured over a half-life that is this many times shorter than that of the fit.
PRESENCE_SPEED = 3
# The two counts share their actions, so their gap has only this share of a Poisson's variance.
PRESENCE_NOISE = (PRESENCE_SPEED - 1) ** 2 / (PRESENCE_SPEED * (PRESENCE_SPEED + 1))


class Fitter:
    """Runs the rounds of fitting. Several fits advance together, since a round on Spark is dear."""

    def __init__(self, engine: Engine, history: History, progress: Progress) -> None:
        self.engine, self.history, self.progress = engine, history, progress
        starts = history.network.friend_starts, history.network.follower_starts
        self.degrees = feature_columns(*(np.maximum(np.diff(each), 0.5) for each in starts))

    def extended(self, fit: Fit, end: float, rough: bool = False) -> Fit:
        """Fit the log up to `end`, with old actions counting as much as new ones."""
        params = fit.params._replace(period=self.history.timeline.period(end, None))
        return self.settle([replace(fit, params=params)], rough)[0]

    def recent(self, fit: Fit, half_lives: Sequence[float], rough: bool = False) -> list[Fit]:
        """Fit the same actions again for each half-life. Every item keeps the appeal it has."""
        timeline, params = self.history.timeline, fit.params
        periods = [timeline.period(params.period.end, half_life) for half_life in half_lives]
        latest = [timeline.period(params.period.end, span / PRESENCE_SPEED) for span in half_lives]
        ones = share_array(self.engine, np.ones(timeline.items, np.float32))
        given = self.count_given([Trials(each, params.delay, ones) for each in periods + latest])
        starts = [
            replace(fit, params=params._replace(period=period), presence=_presence(usual, lately))
            for period, usual, lately in zip(periods, given, given[len(periods) :], strict=False)
        ]
        return self.settle(starts, rough)

    def settle(self, starts: Sequence[Fit], rough: bool = False) -> list[Fit]:
        """Run each fit from where it stands until it stops moving."""
        fits = [replace(fit, change=np.inf) for fit in starts]
        for _ in self.progress.track(range(MOST_ROUNDS), MOST_ROUNDS):
            moving = [k for k, fit in enumerate(fits) if fit.change > (ROUGH if rough else SETTLED)]
            for k, fit in zip(moving, self._round([fits[k] for k in moving], fits), strict=True):
                fits[k] = fit
        return fits

    def chances(self, fits: Sequence[Fit]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each fit, yield every edge's chance and its rate."""
        tasks = [partial(rounds.find_chances, state) for state in self.states(fits)]
        for outcomes in self.run(tasks, lambda shard: 8 * (shard.edges.stop - shard.edges.start)):
            p, rate = map(np.concatenate, zip(*outcomes, strict=True))
            yield p, rate

    def count_given(self, wanted: Sequence[Trials]) -> list[np.ndarray]:
        """Count the trials that each user gave to a follower, and their mean worth: [users, 2]."""
        shards = self.history.shards
        tasks = [partial(rounds.count_given, shard, each) for each in wanted for shard in shards]
        return [np.concatenate([*each]) for each in self.run(tasks, lambda s: 8 * s.receivers)]

    def run(
        self, tasks: Sequence[Task[Outcome]], result_bytes: Callable[[StagedShard], int]
    ) -> list[Iterator[Outcome]]:
        """Run groups of a task for each shard in one round. Read the groups' outcomes in order."""
        shards = self.history.shards
        outcomes = self.engine.run(list(map(sized, tasks, cycle(map(result_bytes, shards)))))
        return [islice(outcomes, len(shards)) for _ in tasks[:: len(shards)]]

    def states(self, fits: Sequence[Fit]) -> list[ShardState]:
        """List, fit by fit, what each shard needs to weigh its evidence."""
        wanted = [
            Trials(fit.params.period, fit.params.delay, share_array(self.engine, fit.appeal.mean))
            for fit in fits
        ]
        return list(chain.from_iterable(map(self._states, fits, self.count_given(wanted))))

    def _states(self, fit: Fit, given: np.ndarray) -> Iterator[ShardState]:
        sway, openness, activity, appeal = fit.sway, fit.openness, fit.activity, fit.appeal
        sources = np.stack([sway.mean, sway.shape, sway.usual, *given.T], axis=1)
        items = np.stack([appeal.mean, appeal.shape, appeal.pooling], axis=1)
        shared = share_array(self.engine, sources), share_array(self.engine, items)
        total = (activity.mean * self.history.free_share).sum()
        as_actor = (activity.mean / np.float32(total), activity.shape)
        receivers = np.stack([openness.mean, openness.shape, openness.usual, *as_actor], axis=1)
        for k, shard in enumerate(self.history.shards):
            overall = fit.overall.rates[k] if fit.overall else None
            presence = None if fit.presence is None else fit.presence[shard.users]
            yield ShardState(shard, fit.params, *shared, receivers[shard.users], overall, presence)

    def _round(self, fits: Sequence[Fit], peers: Sequence[Fit]) -> list[Fit]:
        """Update the users' factors, and then the items' appeal. `peers` share one deviation."""
        tasks = [partial(rounds.tally_shard, state) for state in self.states(fits)]
        tallies = self.run(tasks, lambda s: 32 * s.sources + 20 * s.items + 28 * s.receivers)
        pooled = [
            with_new_factors(fit, outcomes, self.history, self.degrees)
            for fit, outcomes in zip(fits, tallies, strict=True)
        ]
        sums = [
            partial(rounds.sum_offers, shard, fit.params, items.out_rates[shard.users])
            for fit, items in pooled
            if items
            for shard in self.history.shards
        ]
        offers = iter(self.run(sums, lambda shard: 20 * shard.items))
        return [
            with_new_appeal(fit, items, next(offers), peers) if items else fit
            for fit, items in pooled
        ]


def _presence(usual: np.ndarray, lately: np.ndarray) -> np.ndarray:
    """Divide each user's recent actions by those that their usual pace would give.

    Both counts are from `count_given`. Where the gaps are no more than noise, everyone has 1.
    """
    usual, lately = (given[:, 0].astype(np.float64) for given in (usual, lately))
    expected = usual * (lately.sum() + 1) / (usual.sum() + 1)
    gap = lately - expected
    over_noise = (gap**2).sum() / (PRESENCE_NOISE * (expected.sum() + 1))
    # The gaps count in full once they hold as much signal as noise.
    kept = np.clip(over_noise - 1, 0, 1)
    return (1 + kept * gap / (expected + 0.5)).astype(np.float32)  # Jeffreys' half an action
