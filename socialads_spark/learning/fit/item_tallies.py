"""The kernels that add up what one shard has seen of each item, for the fit of its appeal.

An item is offered the rate of every edge out of those who acted on it, less what is spared because
the receiver acted too. So its exposure needs only a sum for each user, and no row for each trial.
"""

import numpy as np

from socialads_spark.jit.compiled import kernel
from socialads_spark.learning.fit.credit import MEAN, SHAPE, Evidence, Params, open_share, span
from socialads_spark.learning.lags import NO_BIN, is_counted, seen_share
from socialads_spark.learning.prepare.shards import Shard


@kernel
def tally_out_rates(shard: Shard, found: Evidence, edge_variance: float, tally: np.ndarray) -> None:
    """Add the rates of each source's edges to the last three columns of `tally`, [sources, 7].

    They are the sum, the part of it that moves with the source's sway, and the variance that it
    gets from the posteriors of the edges and their receivers.
    """
    for user in range(len(found.openness)):
        of_receiver = 1 / found.openness[user, SHAPE]
        for edge in span(shard.edge_starts[user], shard.edge_starts[user + 1]):
            source, rate, pooling = shard.source[edge], found.rate[edge], found.pooling[edge]
            of_edge = edge_variance / (1 + edge_variance * found.wins[edge])
            tally[source, 4] += rate
            tally[source, 5] += rate * pooling
            tally[source, 6] += rate**2 * (of_edge + pooling**2 * of_receiver)


@kernel
def tally_items(shard: Shard, found: Evidence, params: Params, tally: np.ndarray) -> None:
    """Add to `tally`, [items, 3], the credit that friends got, its squares and the rates spared."""
    period, delay = params.period, params.delay
    for action, time in enumerate(shard.time):
        first, end = shard.pair_starts[action], shard.pair_starts[action + 1]
        if first == end or not is_counted(period, shard.topic[action], time):
            continue
        spared = 0.0
        for pair in span(first, end):
            b, began, is_response = shard.bin[pair], shard.friend_time[pair], found.weight[pair] > 0
            if is_response or (b == NO_BIN and began <= period.end):
                rate, share = found.rate[shard.edge[pair]], seen_share(period, delay, began)
                if is_response:
                    on_item = rate * found.appeal[action, MEAN]
                    share -= open_share(delay, b, found.credit[pair], on_item)
                spared += rate * share
        item, prompted = shard.item[action], found.prompted[action]
        tally[item, 0] += prompted
        tally[item, 1] += prompted**2
        tally[item, 2] += spared


@kernel
def sum_offers(shard: Shard, out_rates: np.ndarray, params: Params, tally: np.ndarray) -> None:
    """Add to `tally`, [items, 3], the `out_rates` of the users who acted on each item.

    Those are [receivers, 3]: the rate out of a user, that rate a round earlier, and its variance.
    """
    for action, time in enumerate(shard.time):
        if is_counted(params.period, shard.topic[action], time):
            item, user = shard.item[action], shard.receiver[action]
            share = seen_share(params.period, params.delay, time)
            tally[item, 0] += share * out_rates[user, 0]
            tally[item, 1] += share * out_rates[user, 1]
            tally[item, 2] += share**2 * out_rates[user, 2]
