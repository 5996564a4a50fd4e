"""The tasks of a fit. Each reads one shard, and the users' factors of the round before."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from socialads_spark.learning.arrays import as_array, unpack
from socialads_spark.learning.fit import credit, item_tallies
from socialads_spark.learning.fit.credit import MEAN, SHAPE, TRIALS, Evidence, Sums
from socialads_spark.learning.lags import Delay, Period
from socialads_spark.learning.prepare.shards import Shard
from socialads_spark.storage.staging import StagedTable

LEAST_CHANCE = 1e-9
PASSES = 3  # over a shard in a round. Edges' own factors start afresh, so that no round stores any


def as_rates(p: np.ndarray) -> np.ndarray:
    return -np.log1p(-p.clip(max=1 - 1e-7))


def scaled_chances(p: np.ndarray, factor: np.ndarray | float) -> np.ndarray:
    """The chances of edges whose rates are multiplied by `factor`."""
    return -np.expm1(-factor * as_rates(p))


def by_action(shard: Shard, by_item: StagedTable) -> np.ndarray:
    """The row of each action's item, from a table whose one column has all the log's items."""
    return as_array(by_item.load().column(0)).take(shard.items, axis=0).take(shard.item, axis=0)


@dataclass(frozen=True)
class Trials:
    """Which trials are counted, and how many times over."""

    period: Period
    delay: Delay
    worth: StagedTable  # of a trial on each item


@dataclass(frozen=True)
class CountGiven:
    """Count the trials that each user of a shard gave to each follower."""

    shard: StagedTable
    trials: Trials
    result_bytes: int

    def __call__(self) -> np.ndarray:
        shard, trials = unpack(Shard, self.shard), self.trials
        worth, given = by_action(shard, trials.worth), _tally(len(shard.edge_starts) - 1, 2)
        credit.count_chances_given(shard, worth, trials.period, trials.delay, given)
        return given


class Common(NamedTuple):
    """The parameters that are no user's own."""

    period: Period
    delay: Delay
    by_crowd: np.ndarray  # [bins]: the background rate for each earlier action on the item
    by_age: np.ndarray  # [bins]: and at each age of the item
    by_kind: np.ndarray  # the factors of one-way and of mutual edges
    openness_variance: float
    edge_variance: float

    @property
    def fits_appeal(self) -> bool:
        """An item's appeal does not age, so it is kept where old actions are discounted."""
        return not self.period.decay


@dataclass(frozen=True)
class ShardState:
    """All that a shard needs of a fit to weigh its evidence."""

    shard: StagedTable
    common: Common
    sources: StagedTable  # `state`: a row for each user of the graph
    items: StagedTable  # `state`: a row for each item of the log
    receivers: np.ndarray  # a row for each user of the shard
    overall: StagedTable | None  # `rate`: each edge's over all topics, for the fit of one topic
    presence: (
        np.ndarray | None
    )  # [receivers]: multiplies the rates of the chances that are given out

    def weigh(self) -> tuple[Shard, Evidence, np.ndarray, np.ndarray]:
        shard, common, receivers = unpack(Shard, self.shard), self.common, self.receivers
        sources = as_array(self.sources.load()["state"]).take(shard.sources, axis=0)
        given = np.ascontiguousarray(sources[:, TRIALS])
        appeal = by_action(shard, self.items)
        weight, failures, _ = credit.count_failures(
            shard, given, appeal[:, MEAN].copy(), common.period, common.delay
        )
        base = sources[:, MEAN][shard.source] * common.by_kind.astype(np.float32)[shard.mutual]
        if self.overall is not None:
            base *= as_array(self.overall.load()["rate"])
        wins, win_squares, exposure = np.zeros((3, len(base)), np.float32)
        unprompted, prompted = np.zeros((2, len(shard.time)), np.float32)
        found = Evidence(
            *(weight, np.zeros_like(weight), unprompted, prompted),
            *(failures, wins, win_squares, exposure, base),
            rate=base * np.repeat(receivers[:, MEAN], np.diff(shard.edge_starts)),
            say=np.ones_like(base),
            openness=np.ascontiguousarray(receivers[:, [MEAN, SHAPE]]),
            appeal=appeal,
        )
        background = np.zeros(len(shard.time))
        credit.background_rates(shard, common.by_crowd, common.by_age, background)
        for _ in range(PASSES):
            credit.share_credit(
                *(shard, found, sources, receivers, background),
                *(common.period, common.delay, common.edge_variance),
            )
            credit.update_rates(
                shard, found, receivers, common.openness_variance, common.edge_variance
            )
        return shard, found, sources, background

    def chances(self) -> tuple[Shard, np.ndarray, np.ndarray]:
        shard, found, sources, _ = self.weigh()
        p = np.empty(len(found.rate), np.float32)
        credit.edge_chances(shard, found, sources, self.common.edge_variance, p)
        if self.presence is not None:
            p = scaled_chances(p, np.repeat(self.presence, np.diff(shard.edge_starts)))
        return shard, p.clip(LEAST_CHANCE, 1), found.rate


class Tallies(NamedTuple):
    """The sums of a round that no other shard adds to, or that are small."""

    by_receiver: np.ndarray
    by_kind: np.ndarray
    edge_covariance: np.ndarray
    actions: np.ndarray  # by receiver
    by_bin: np.ndarray
    openness: np.ndarray  # that the tally by source was made with


class Rows(NamedTuple):
    """Some rows of a tally that several shards add to."""

    numbers: np.ndarray
    values: np.ndarray


@dataclass(frozen=True)
class TallyShard:
    state: ShardState
    result_bytes: int

    def __call__(self) -> tuple[Rows, Rows, Tallies]:
        """The tallies of the sources that have acted and of the items, and the other tallies."""
        shard, found, sources, background = self.state.weigh()
        common, receivers = self.state.common, self.state.receivers
        sums = Sums(
            *(_tally(len(sources), 4), _tally(len(receivers), 4), np.zeros((2, 2)), np.zeros(2)),
            *(_tally(len(receivers), 3), np.zeros((3, len(common.by_crowd)))),
        )
        credit.tally_edges(shard, found, sources, receivers, common.edge_variance, sums)
        credit.tally_actions(
            shard, found, background, common.by_crowd, common.by_age, common.period, sums
        )
        by_source, by_item = sums.by_source, _tally(len(shard.items) * common.fits_appeal, 3)
        if common.fits_appeal:
            out_rates = _tally(len(shard.sources), 3)
            item_tallies.tally_out_rates(shard, found, common.edge_variance, out_rates)
            item_tallies.tally_items(shard, found, common.period, common.delay, by_item)
            by_source = np.hstack([by_source, out_rates])
        acted, used = np.flatnonzero(sources[:, TRIALS]), found.openness[:, MEAN].copy()
        return (
            Rows(shard.sources[acted], by_source.take(acted, axis=0)),
            _filled_rows(shard.items, by_item),
            Tallies(
                sums.by_receiver, sums.by_kind, sums.covariance, sums.actions, sums.by_bin, used
            ),
        )


@dataclass(frozen=True)
class SumOffers:
    """Sum the rates that each item was tried at, once those out of each user are known."""

    shard: StagedTable
    common: Common
    out_rates: np.ndarray  # a row for each user of the shard
    result_bytes: int

    def __call__(self) -> Rows:
        shard, common = unpack(Shard, self.shard), self.common
        tally = _tally(len(shard.items), 3)
        item_tallies.sum_offers(shard, self.out_rates, common.period, common.delay, tally)
        return _filled_rows(shard.items, tally)


def _tally(rows: int, columns: int) -> np.ndarray:
    return np.zeros((rows, columns), np.float32)


def _filled_rows(numbers: np.ndarray, tally: np.ndarray) -> Rows:
    filled = np.flatnonzero((tally[:, 0] != 0) | (tally[:, 2] != 0))
    return Rows(numbers[filled], tally.take(filled, axis=0))


@dataclass(frozen=True)
class FindChances:
    """Find each edge's chance and its rate."""

    state: ShardState
    result_bytes: int

    def __call__(self) -> tuple[np.ndarray, np.ndarray]:
        return self.state.chances()[1:]
