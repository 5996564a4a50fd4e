"""The tasks of a fit. Each reads one shard, and the users' factors of the round before."""

from typing import NamedTuple

import numpy as np

from socialads_spark.learning.arrays import load_array, unpack
from socialads_spark.learning.fit import credit, item_tallies
from socialads_spark.learning.fit.credit import MEAN, SHAPE, TRIALS, Evidence, Params, Sums
from socialads_spark.learning.lags import Delay, Period
from socialads_spark.learning.prepare.shards import Shard, StagedShard
from socialads_spark.storage.staging import StagedTable

LEAST_CHANCE = 1e-9
PASSES = 3  # over a shard in a round. The edges' factors start afresh, so that no round stores any


class Trials(NamedTuple):
    """Which trials are counted, and how many times over."""

    period: Period
    delay: Delay
    worth: StagedTable  # of a trial on each item


class ShardState(NamedTuple):
    """All that a shard needs of a fit to weigh its evidence."""

    shard: StagedShard
    params: Params
    sources: StagedTable  # a row for each user of the graph
    items: StagedTable  # a row for each item of the log
    receivers: np.ndarray  # a row for each user of the shard
    overall: StagedTable | None  # each edge's rate over all topics, for the fit of one topic
    presence: np.ndarray | None  # [receivers]: multiplies the rates of the final chances


class Rows(NamedTuple):
    """Some rows of a tally that several shards add to."""

    numbers: np.ndarray
    values: np.ndarray


def as_rates(p: np.ndarray) -> np.ndarray:
    return -np.log1p(-p.clip(max=1 - 1e-7))


def scaled_chances(p: np.ndarray, factor: np.ndarray | float) -> np.ndarray:
    """The chances of edges whose rates are multiplied by `factor`."""
    return (-np.expm1(-factor * as_rates(p))).clip(LEAST_CHANCE)


def by_action(shard: Shard, by_item: StagedTable) -> np.ndarray:
    """The row of each action's item, from an array of all the log's items."""
    return load_array(by_item).take(shard.items, axis=0).take(shard.item, axis=0)


def count_given(staged: StagedShard, trials: Trials) -> np.ndarray:
    """Count the trials that each user of a shard gave to each follower."""
    shard, given = unpack(Shard, staged.table), _tally(staged.receivers, 2)
    credit.count_given(shard, by_action(shard, trials.worth), trials.period, trials.delay, given)
    return given


def find_chances(state: ShardState) -> tuple[np.ndarray, np.ndarray]:
    """Find each edge's chance and its rate."""
    shard, found = _weigh(state)
    p = np.empty(len(found.rate), np.float32)
    credit.edge_chances(shard, found, state.params.edge_variance, p)
    if state.presence is not None:
        p = scaled_chances(p, np.repeat(state.presence, np.diff(shard.edge_starts)))
    return p.clip(LEAST_CHANCE, 1), found.rate


def tally_shard(state: ShardState) -> tuple[Rows, Rows, Sums]:
    """Return the tallies of the sources that have acted and of the items, and the other sums."""
    (shard, found), params, users = _weigh(state), state.params, len(state.receivers)
    by_source = _tally(len(shard.sources), 7 if params.fits_appeal else 4)
    by_item, by_bin = _tally(len(shard.items), 3), np.zeros((3, len(params.by_crowd)))
    sums = Sums(_tally(users, 4), _tally(users, 3), np.zeros((2, 2)), np.zeros(2), by_bin)
    credit.tally_edges(shard, found, params.edge_variance, by_source, sums)
    credit.tally_actions(shard, found, params, sums)
    if params.fits_appeal:
        item_tallies.tally_out_rates(shard, found, params.edge_variance, by_source)
        item_tallies.tally_items(shard, found, params, by_item)
    acted = np.flatnonzero(found.sources[:, TRIALS])
    of_sources = Rows(shard.sources[acted], by_source.take(acted, axis=0))
    return of_sources, _filled_rows(shard.items, by_item), sums


def sum_offers(staged: StagedShard, params: Params, out_rates: np.ndarray) -> Rows:
    """Sum the rates that each item was tried at, from those out of each user of the shard."""
    shard, tally = unpack(Shard, staged.table), _tally(staged.items, 3)
    item_tallies.sum_offers(shard, out_rates, params, tally)
    return _filled_rows(shard.items, tally)


def _weigh(state: ShardState) -> tuple[Shard, Evidence]:
    shard, params, receivers = unpack(Shard, state.shard.table), state.params, state.receivers
    sources = load_array(state.sources).take(shard.sources, axis=0)
    appeal = by_action(shard, state.items)
    weight, failures, _ = credit.count_failures(
        shard, sources[:, TRIALS].copy(), appeal[:, MEAN].copy(), params.period, params.delay
    )
    base = sources[:, MEAN][shard.source] * params.by_kind.astype(np.float32)[shard.mutual]
    if state.overall is not None:
        base *= load_array(state.overall)
    openness, background = receivers[:, [MEAN, SHAPE]].copy(), np.zeros(len(shard.time))
    credit.background_rates(shard, params, background)
    unprompted, prompted = _tally(2, len(shard.time))
    wins, win_squares, exposure = _tally(3, len(base))
    rate = base * np.repeat(receivers[:, MEAN], np.diff(shard.edge_starts))
    found = Evidence(
        *(sources, receivers, appeal, openness, background, unprompted, prompted),
        *(weight, np.zeros_like(weight), failures, wins, win_squares, exposure, base, rate),
        pooling=np.ones_like(base),
    )
    for _ in range(PASSES):
        credit.share_credit(shard, found, params)
        credit.update_rates(shard, found, params)
    return shard, found


def _tally(rows: int, columns: int) -> np.ndarray:
    return np.zeros((rows, columns), np.float32)


def _filled_rows(numbers: np.ndarray, tally: np.ndarray) -> Rows:
    filled = np.flatnonzero((tally[:, 0] != 0) | (tally[:, 2] != 0))
    return Rows(numbers[filled], tally.take(filled, axis=0))
