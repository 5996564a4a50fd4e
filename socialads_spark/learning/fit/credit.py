"""The kernels of one round of fitting on one shard: share out the credit, and add up the evidence.

An edge fires at a rate, spread over time by the delay. Its chance is 1 - exp(-rate), where

    rate = sway[source] x openness[receiver] x kind[one-way or mutual] x factor[edge] x appeal[item]

Sway is influence, and openness susceptibility. Rates are held for the median item, and a trial
counts its item's appeal times over.
"""

from typing import NamedTuple

import numpy as np

from socialads_spark.jit.compiled import helper, kernel
from socialads_spark.learning.fit.factors import add_evidence
from socialads_spark.learning.lags import NO_BIN, Delay, Period, is_counted, seen_share, weight_of
from socialads_spark.learning.prepare.shards import Shard

# The columns of a user's state, as a source and as a receiver.
MEAN, SHAPE, USUAL, TRIALS, TRIAL_APPEAL = range(5)
ACTIVITY, ACTIVITY_SHAPE = 3, 4
POOLING = 2  # the column of an item's state after MEAN and SHAPE
COVARIANCE_EDGES = 100_000  # of a shard, about: enough for the variance of the edges' factors
LEAST_REST = 0.02  # of a posterior, once one piece of its evidence is taken out


class Params(NamedTuple):
    """The parameters that all users share."""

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


class Evidence(NamedTuple):
    """What a shard's edges have shown so far in a round. Counts are weighted by recency.

    A pooling factor is the share of the evidence of an edge, or of an item, that is credited to
    its users. The rest goes to a factor of that edge or item alone.
    """

    sources: np.ndarray  # [sources, 5]: their state in the round before
    receivers: np.ndarray  # [receivers, 5]: the same
    appeal: np.ndarray  # [actions, 3]: the MEAN, SHAPE and POOLING of the action's item
    openness: np.ndarray  # [receivers, 2]: MEAN and SHAPE
    background: np.ndarray  # [actions]: how fast all users were acting unprompted on its item
    unprompted: np.ndarray  # [actions]: the share that is put down to no friend
    prompted: np.ndarray  # [actions]: the friends' share, were the item's mean appeal certain
    weight: np.ndarray  # [pairs]; 0 for a pair that is no response
    credit: np.ndarray  # [pairs]: the share of the action that is put down to this friend
    failures: np.ndarray  # [edges]: trials that drew no response
    wins: np.ndarray  # [edges]
    win_squares: np.ndarray  # [edges]
    exposure: np.ndarray  # [edges]: trials, each counted for as long as it stayed open
    base: np.ndarray  # [edges]: the rate before the receiver's and the edge's factors
    rate: np.ndarray  # [edges]
    pooling: np.ndarray  # [edges]


class Sums(NamedTuple):
    """What a shard's evidence adds up to in a round, apart from the sums by source and by item."""

    by_receiver: np.ndarray  # float32, [receivers, 4]
    # float32, [receivers, 3]: unprompted actions, their squares, and responses with another cause
    actions: np.ndarray
    by_kind: np.ndarray  # [2, 2]: wins and their expectation, on one-way and on mutual edges
    covariance: np.ndarray  # [2]: of an edge's trials, as its users leave it open, and its weight
    # [3, bins]: responses, and unprompted actions put down to the crowd and to the item's launch
    by_bin: np.ndarray


@helper
def span(first: int, end: int) -> range:
    """Make a range that is unsigned, so that numba adds no test for a negative index."""
    return range(np.uint64(first), np.uint64(end))


@kernel
def count_given(
    shard: Shard, worth: np.ndarray, period: Period, delay: Delay, given: np.ndarray
) -> None:
    """Add to `given`, [receivers, 2], the trials that each gave a follower, and their mean worth.

    `worth` is [actions]: how many times a trial on its item counts.
    """
    for action, time in enumerate(shard.time):
        if is_counted(period, shard.topic[action], time):
            trial = weight_of(period, time) * seen_share(period, delay, time) * worth[action]
            given[shard.receiver[action], 0] += trial
            given[shard.receiver[action], 1] += trial * worth[action]
    for user in range(len(given)):
        given[user, 1] = given[user, 1] / given[user, 0] if given[user, 1] > 0 else 1.0


def count_failures(
    shard: Shard, given: np.ndarray, worth: np.ndarray, period: Period, delay: Delay
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find each pair's weight as a response, and each edge's trials without one and with one.

    `given` is [sources]: their trials by `count_given`, with the same `worth`. It counts
    items on which the receiver came first, which are no trials.
    """
    failures = given[shard.source].astype(np.float32, copy=False)
    counts = (np.zeros(len(shard.edge), np.float32), failures, np.zeros_like(failures))
    _count_failures(shard, worth, period, delay, counts)
    return counts


@kernel
def _count_failures(
    shard: Shard, worth: np.ndarray, period: Period, delay: Delay, counts: tuple[np.ndarray, ...]
) -> None:
    weights, failures, answered = counts
    for action in range(len(shard.time)):
        if is_counted(period, shard.topic[action], shard.time[action]):
            for pair in span(shard.pair_starts[action], shard.pair_starts[action + 1]):
                time, edge, b = shard.friend_time[pair], shard.edge[pair], shard.bin[pair]
                weight = weight_of(period, time)
                if weight > 0 and (b == NO_BIN or b <= delay.last_bin):
                    trial = weight * seen_share(period, delay, time) * worth[action]
                    failures[edge] = max(failures[edge] - trial, 0.0)
                    if b != NO_BIN:
                        weights[pair] = weight
                        answered[edge] += trial


@kernel
def background_rates(shard: Shard, params: Params, rates: np.ndarray) -> None:
    """Fill `rates` with `Evidence.background`."""
    for action in range(len(rates)):
        if shard.age[action] != NO_BIN:
            rate = params.by_age[shard.age[action]]
            for b in range(len(params.by_crowd)):
                rate += params.by_crowd[b] * shard.crowd[action, b]
            rates[action] = rate


@helper
def _rest(shape: float, added: float) -> float:
    """What is left of a posterior mean without evidence that `added` this much to its shape."""
    return max(1 - added / shape, LEAST_REST)


@helper
def _time_to_fire(rate: float) -> float:
    """Of a trial that succeeds, the mean share that has passed: 1/rate - 1/(exp(rate) - 1)."""
    return 0.5 - rate / 12 if rate < 0.3 else 1 / rate - 1 / np.expm1(min(rate, 50.0))


@helper
def open_share(delay: Delay, b: int, credit: float, rate: float) -> float:
    """Find the share of a trial that passed before the receiver acted, at a lag in bin `b`."""
    waited = (delay.done[b] + delay.done[b + 1]) / 2
    return credit * _time_to_fire(rate) + (1 - credit) * waited


@kernel
def share_credit(shard: Shard, found: Evidence, params: Params) -> None:
    """Split each action among the earlier friends and the background, by their rates just then.

    This is the E step of EM, and it fills `found`. Each rate is taken without what this very action
    added to it. Otherwise a coincidence would confirm itself, and any log would show influence.
    """
    weight, credit, rate, pooling = found.weight, found.credit, found.rate, found.pooling
    sources, receivers, delay = found.sources, found.receivers, params.delay
    for action in range(len(shard.time)):
        first, end = shard.pair_starts[action], shard.pair_starts[action + 1]
        user, total, prompted = shard.receiver[action], 0.0, 0.0
        for pair in span(first, end):
            if weight[pair] > 0:
                edge, added = shard.edge[pair], credit[pair] * weight[pair]
                prompted += credit[pair]
                rest = _rest(1 / params.edge_variance + found.wins[edge], added)
                rest *= _rest(found.openness[user, SHAPE], added * pooling[edge])
                rest *= _rest(sources[shard.source[edge], SHAPE], added * pooling[edge])
                credit[pair] = rate[edge] * rest * delay.density[shard.bin[pair]]
                total += credit[pair]
        if total > 0:
            added = found.unprompted[action] * weight_of(params.period, shard.time[action])
            activity = receivers[user, ACTIVITY] * _rest(receivers[user, ACTIVITY_SHAPE], added)
            unprompted = activity * found.background[action] / found.appeal[action, MEAN]
            found.prompted[action] = total / (total + unprompted)
            unprompted *= 1 + prompted / found.appeal[action, SHAPE]
            found.unprompted[action] = unprompted / (total + unprompted)
            for pair in span(first, end):
                credit[pair] /= total + unprompted
        else:
            found.unprompted[action] = 1.0
    for edge in range(len(rate)):
        found.wins[edge] = found.win_squares[edge] = 0
        found.exposure[edge] = found.failures[edge]
    for action in range(len(shard.time)):
        appeal = found.appeal[action, MEAN]
        for pair in span(shard.pair_starts[action], shard.pair_starts[action + 1]):
            if weight[pair] > 0:
                edge, share = shard.edge[pair], credit[pair]
                found.wins[edge] += weight[pair] * share
                found.win_squares[edge] += (weight[pair] * share) ** 2
                stayed = open_share(delay, shard.bin[pair], share, appeal * rate[edge])
                found.exposure[edge] += weight[pair] * appeal * stayed


@kernel
def update_rates(shard: Shard, found: Evidence, params: Params) -> None:
    """Fill `found` with the gamma posteriors of the receivers' and the edges' factors."""
    wins, exposure, base, receivers = found.wins, found.exposure, found.base, found.receivers
    variance, edge_variance = params.openness_variance, params.edge_variance
    for user in range(len(receivers)):
        first, end = shard.edge_starts[user], shard.edge_starts[user + 1]
        openness = found.openness[user, MEAN]
        shape, scale = 1 / variance, 1 / (variance * receivers[user, USUAL])
        for edge in span(first, end):
            pooling = 1 / (1 + edge_variance * exposure[edge] * base[edge] * openness)
            shape += pooling * wins[edge]
            scale += pooling * exposure[edge] * base[edge]
        openness = shape / scale
        found.openness[user, MEAN], found.openness[user, SHAPE] = openness, shape
        for edge in span(first, end):
            usual = base[edge] * openness
            found.pooling[edge] = 1 / (1 + edge_variance * exposure[edge] * usual)
            found.rate[edge] = usual * (1 + edge_variance * wins[edge]) * found.pooling[edge]


@helper
def _chance(rate: float, shape: float) -> float:
    """The mean of 1 - exp(-rate), for a rate with this mean and gamma shape."""
    if rate < 0.01 * min(shape, 1.0):
        return rate * (1 - rate * (1 + 1 / shape) / 2)
    return -np.expm1(-shape * np.log1p(rate / shape))


@kernel
def tally_edges(
    shard: Shard, found: Evidence, edge_variance: float, by_source: np.ndarray, sums: Sums
) -> None:
    """Add the edges' evidence to `by_source` and `sums`, for the M step of EM."""
    sources, receivers, by_receiver = found.sources, found.receivers, sums.by_receiver
    stride = len(found.rate) // COVARIANCE_EDGES + 1
    for user in range(len(receivers)):
        openness, shape = found.openness[user, MEAN], found.openness[user, SHAPE]
        is_sampled = user % stride == 0
        for edge in span(shard.edge_starts[user], shard.edge_starts[user + 1]):
            if found.exposure[edge] <= 0:
                continue
            source, usual = shard.source[edge], found.base[edge] * openness
            wins = found.pooling[edge] * found.wins[edge]
            expected = found.pooling[edge] * found.exposure[edge] * usual
            sway, sway_shape = sources[source, MEAN], sources[source, SHAPE]
            add_evidence(by_source, source, wins, expected / sway, sources[source, USUAL])
            add_evidence(by_receiver, user, wins, expected / openness, receivers[user, USUAL])
            sums.by_kind[shard.mutual[edge], 0] += wins
            sums.by_kind[shard.mutual[edge], 1] += expected
            if not is_sampled:
                continue
            # Its trials are taken to be on items of one appeal, which is the mean of theirs.
            appeal = sources[source, TRIAL_APPEAL]
            trials, usual = found.exposure[edge] / appeal, usual * appeal
            if found.wins[edge] > 0:
                trials += found.wins[edge] * (1 - _time_to_fire(appeal * found.rate[edge]))
            if trials > 1:
                user_variance = 0.0  # of the two users' factors, were this edge unseen
                for user_shape in (shape, sway_shape):
                    usual *= _rest(user_shape, wins) / _rest(user_shape, expected)
                    user_variance += 1 / (user_shape * _rest(user_shape, wins))
                spread = edge_variance + user_variance
                p = _chance(usual, 1 / spread)
                noise = found.win_squares[edge] * (1 - 2 * p) + trials * p * p
                squares = trials * (trials - 1) * (usual * (1 - p) / (1 + usual * spread)) ** 2
                precision = 1 / (1 + trials * p * spread) ** 2
                error = (found.wins[edge] - trials * p) ** 2 - noise
                sums.covariance[0] += precision * (error - squares * user_variance)
                sums.covariance[1] += precision * squares


@kernel
def tally_actions(shard: Shard, found: Evidence, params: Params, sums: Sums) -> None:
    """Add the actions' evidence to `sums`, for the M step of EM."""
    by_receiver, by_bin, background = sums.actions, sums.by_bin, found.background
    period, by_crowd, by_age = params.period, params.by_crowd, params.by_age
    for action in range(len(shard.time)):
        if not is_counted(period, shard.topic[action], shard.time[action]):
            continue
        user, share = shard.receiver[action], found.unprompted[action]
        weighted = share * weight_of(period, shard.time[action])
        by_receiver[user, 0] += weighted
        by_receiver[user, 1] += weighted**2
        for pair in span(shard.pair_starts[action], shard.pair_starts[action + 1]):
            if found.weight[pair] > 0:
                coincident = found.weight[pair] * (1 - found.credit[pair])
                by_receiver[user, 2] += coincident * found.appeal[action, POOLING]
                by_bin[0, shard.bin[pair]] += found.credit[pair]
        if background[action] > 0:
            scale = share / background[action]
            for b in range(len(by_crowd)):
                by_bin[1, b] += scale * by_crowd[b] * shard.crowd[action, b]
            by_bin[2, shard.age[action]] += scale * by_age[shard.age[action]]


@kernel
def edge_chances(shard: Shard, found: Evidence, edge_variance: float, p: np.ndarray) -> None:
    """Fill `p` with each edge's posterior mean chance, with which spread is right on average."""
    for user in range(len(found.openness)):
        for edge in span(shard.edge_starts[user], shard.edge_starts[user + 1]):
            added, spread = found.pooling[edge] * found.wins[edge], edge_variance
            for shape in (found.openness[user, SHAPE], found.sources[shard.source[edge], SHAPE]):
                spread += 1 / (shape * _rest(shape, added))
            p[edge] = _chance(found.rate[edge], 1 / spread + found.wins[edge])
