"""Fitting by expectation and maximisation: workers share out the credit, the driver pools it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np
import pyarrow as pa

from socialads_spark.engines.base import Engine
from socialads_spark.learning.arrays import as_rows
from socialads_spark.learning.fit.pooling import (
    Fit,
    degree_features,
    first_guess,
    with_new_appeal,
    with_new_factors,
)
from socialads_spark.learning.fit.rounds import (
    CountGiven,
    FindChances,
    ShardState,
    SumOffers,
    TallyShard,
    Trials,
)
from socialads_spark.learning.prepare.history import History
from socialads_spark.progress import Progress
from socialads_spark.storage.staging import InMemoryTable, StagedTable

MOST_ROUNDS = 16  # a fit that still moves after these is moving too slowly to matter
# A fit stops when its factors change by less in a round, weighted by their evidence. A rough one
# serves only to compare settings, or as a start.
SETTLED, ROUGH = 0.02, 0.06
# Who is still around shows in all of a user's actions, and those far outnumber the responses. So
# it is measured over a half-life that is this many times shorter than theirs.
PRESENCE_SPEED = 3
# The two counts share their actions, so their gap has only this share of a Poisson's variance.
PRESENCE_NOISE = (PRESENCE_SPEED - 1) ** 2 / (PRESENCE_SPEED * (PRESENCE_SPEED + 1))


class Fitter:
    """Runs the rounds of fitting. Several fits advance together, since a round on Spark is dear."""

    def __init__(self, engine: Engine, history: History, progress: Progress) -> None:
        self.engine, self.history, self.progress = engine, history, progress
        self.degrees = degree_features(history.network)

    def first_guess(self) -> Fit:
        return first_guess(self.history, self.degrees)

    def extended(self, fit: Fit, end: float, rough: bool = False) -> Fit:
        """Fit the log up to `end`, with old actions counting as much as new ones."""
        common = fit.common._replace(period=self.history.clock.period(end, None))
        return self.settle([replace(fit, common=common)], rough)[0]

    def recent(self, fit: Fit, half_lives: Sequence[float], rough: bool = False) -> list[Fit]:
        """Fit the same actions again for each half-life. Every item keeps the appeal it has."""
        clock, common = self.history.clock, fit.common
        periods = [clock.period(common.period.end, half_life) for half_life in half_lives]
        latest = [clock.period(common.period.end, span / PRESENCE_SPEED) for span in half_lives]
        ones = self.share(worth=np.ones(clock.items, np.float32))
        given = self.count_given(
            [Trials(period, common.delay, ones) for period in periods + latest]
        )
        starts = [
            replace(fit, common=common._replace(period=period), presence=_presence(usual, lately))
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
        shards = self.history.shards
        outcomes = self.engine.run(
            [
                FindChances(state, 8 * (shard.edges.stop - shard.edges.start))
                for states in self.states(fits)
                for state, shard in zip(states, shards, strict=True)
            ]
        )
        for _ in fits:
            p, rate = map(np.concatenate, zip(*islice(outcomes, len(shards)), strict=True))
            yield p, rate

    def count_given(self, wanted: Sequence[Trials]) -> list[np.ndarray]:
        """Count the trials that each user gave to a follower, and their mean worth: [users, 2]."""
        shards = self.history.shards
        outcomes = self.engine.run(
            [
                CountGiven(shard.table, trials, 8 * shard.size)
                for trials in wanted
                for shard in shards
            ]
        )
        return [np.concatenate(list(islice(outcomes, len(shards)))) for _ in wanted]

    def share(self, **columns: np.ndarray | pa.Array) -> StagedTable:
        return self.engine.share(InMemoryTable(pa.table(columns)))

    def states(self, fits: Sequence[Fit]) -> list[list[ShardState]]:
        """For each fit, list what each shard needs to weigh its evidence."""
        wanted = [
            Trials(fit.common.period, fit.common.delay, self.share(worth=fit.appeal.mean))
            for fit in fits
        ]
        return list(map(self._states, fits, self.count_given(wanted)))

    def _states(self, fit: Fit, given: np.ndarray) -> list[ShardState]:
        sway, openness, activity, appeal = fit.sway, fit.openness, fit.activity, fit.appeal
        sources, items = (
            self.share(state=as_rows(np.stack(columns, axis=1)))
            for columns in (
                (sway.mean, sway.shape, sway.usual, *given.T),
                (appeal.mean, appeal.shape, appeal.say),
            )
        )
        total = (activity.mean * self.history.free_share).sum()
        as_actor = (activity.mean / np.float32(total), activity.shape)
        receivers = np.stack([openness.mean, openness.shape, openness.usual, *as_actor], axis=1)
        return [
            ShardState(
                *(shard.table, fit.common, sources, items, receivers[shard.users]),
                overall=fit.overall.rates[k] if fit.overall else None,
                presence=None if fit.presence is None else fit.presence[shard.users],
            )
            for k, shard in enumerate(self.history.shards)
        ]

    def _round(self, fits: Sequence[Fit], peers: Sequence[Fit]) -> list[Fit]:
        """Update the users' factors, and then the items' appeal. `peers` share one deviation."""
        shards = self.history.shards
        tallies = self.engine.run(
            [
                TallyShard(state, 32 * shard.sources + 20 * shard.items + 36 * shard.size)
                for states in self.states(fits)
                for state, shard in zip(states, shards, strict=True)
            ]
        )
        pooled = [
            with_new_factors(fit, islice(tallies, len(shards)), self.history, self.degrees)
            for fit in fits
        ]
        offers = self.engine.run(
            [
                SumOffers(shard.table, fit.common, items.out_rates[shard.users], 20 * shard.items)
                for fit, items in pooled
                if items
                for shard in shards
            ]
        )
        return [
            with_new_appeal(fit, items, islice(offers, len(shards)), peers) if items else fit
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
