"""How promoted posts spread beside the posts that the chances were learnt from.

A user who has yet to engage with an ad does so at the hazard

    appeal[ad] x (the hazard of the friends who have) + (that of a showing) + unprompted[ad]

Each engagement is shared among the three. The appeals get a log-normal prior, as those of posts do.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from socialads_spark.engines.base import sized
from socialads_spark.jit.compiled import as_input, kernel
from socialads_spark.lake.model import Summary
from socialads_spark.learning.arrays import load_array, share_array, starts_of, unpack
from socialads_spark.learning.chances import Chances
from socialads_spark.learning.fit.appeal import DEVIATIONS, Appeal, ItemEvidence, fit_appeal
from socialads_spark.learning.fit.rounds import as_rates, scaled_chances
from socialads_spark.learning.lags import DAY, Delay, delay_at
from socialads_spark.learning.prepare.network import Network
from socialads_spark.learning.rates.buckets import Joined
from socialads_spark.learning.rates.clicks import Clicks
from socialads_spark.learning.rates.figures import Estimate, judged_by_ads
from socialads_spark.learning.shuffle import Pieces, gather
from socialads_spark.sources.columns.spellings import topic_key
from socialads_spark.storage.staging import StagedTable

ROUNDS = 12  # of sharing out the engagements
LIKE_POSTS = 0.15  # the prior deviation of the ads' `appeal_deviation` from that of the posts


class _Setup(NamedTuple):
    """What every task is given."""

    network: StagedTable
    rates: StagedTable  # [edges, topics]
    places: StagedTable  # of each user in the network, or -1
    delay: Delay
    click_window: float
    span: tuple[float, float]  # of the engagements that count


class _Engagements(NamedTuple):
    starts: np.ndarray  # [ads + 1]
    topic: np.ndarray  # [ads]
    user: np.ndarray  # in the network, or -1
    time: np.ndarray
    end: float  # of the log


def learn_promoted(
    joined: Joined, chances: Chances, topics: dict[str, str], clicks: Clicks | None
) -> tuple[Chances, dict[str, Summary]]:
    """Fit the ads' appeal, and rescale the chances to that of the median ad."""
    wins, squares, appeal, exposure, organic, count, ends = _sums(joined, chances, topics, clicks)
    if not exposure.any():
        return chances, {}
    evidence = ItemEvidence.of_credit(wins, squares, exposure, appeal)
    like_posts = -(((DEVIATIONS - chances.summary["appeal_deviation"]) / LIKE_POSTS) ** 2) / 2

    def fit(ads: np.ndarray) -> Appeal:
        return fit_appeal(ItemEvidence(*(column[ads] for column in evidence)), 0.0, 1.0, like_posts)

    def median(ads: np.ndarray) -> Estimate:
        found = fit(ads)
        return Estimate(math.exp(found.level), math.exp(found.level) * found.level_stderr)

    def unprompted(ads: np.ndarray) -> Estimate:
        ratio = organic[ads].sum() / (total := count[ads].sum())
        return Estimate(ratio, np.sqrt(np.sum((organic - ratio * count)[ads] ** 2) + 1) / total)

    parts = {}
    if chances.history.log == "actions":  # or else the appeal only corrects for what was shown
        parts["promoted_appeal"] = judged_by_ads(median, ends)
    if clicks:
        parts["organic_share"] = judged_by_ads(unprompted, ends, least=0.2)
    return _rescaled(chances, fit(np.flatnonzero(count))), parts


def _rescaled(chances: Chances, of_ads: Appeal) -> Chances:
    appeal, lines = math.exp(of_ads.level), chances.summary["topics"]
    overall, p = scaled_chances(chances.overall, appeal), scaled_chances(chances.p, appeal)
    means = p.mean(axis=0, dtype=np.float64).tolist() if lines else []
    summary = chances.summary | {
        "promoted": {"appeal": appeal, "appeal_deviation": of_ads.deviation},
        "mean_p": float(overall.mean(dtype=np.float64)),
        "topics": [line | {"mean_p": mean} for line, mean in zip(lines, means, strict=True)],
    }
    return chances._replace(overall=overall, p=p, summary=summary)


def _sums(
    joined: Joined, chances: Chances, topics: dict[str, str], clicks: Clicks | None
) -> np.ndarray:
    """Return `_share_credit` of all ads. Each is compared with the posts of its topic, or all."""
    engine, graph = joined.engine, chances.history.graph
    numbers = {topic_key(topic): number for number, topic in enumerate(chances.history.topics)}
    named = [numbers.get(topics.get(ad, ""), -1) for ad in joined.ads.to_pylist()]
    used, topic = np.unique(named, return_inverse=True)
    p = np.stack([chances.overall if k < 0 else chances.p[:, k] for k in used], axis=1)
    places = np.full(len(joined.index.ids), -1, np.int32)
    places[joined.index.find(graph.ids)] = np.arange(len(graph.ids))
    span, window, ctr = (-math.inf, joined.logs["engaged"].last), 0.0, np.zeros(len(topic))
    if clicks:  # outside `shown`, a click would pass for an unprompted engagement
        shown, window, ctr = joined.logs["shown"], clicks.window, clicks.ad_rates
        span = shown.span[0], min(span[1], shown.last + window)
    shared = share_array(engine, as_rates(p).astype(np.float32)), share_array(engine, places)
    setup = _Setup(graph.staged_network, *shared, chances.delay, window, span)
    tasks = [
        sized(partial(_share_credit, setup, pieces, ads.start, topic[ads], ctr[ads]), 56 * len(ads))
        for ads, pieces in joined.engagements
    ]
    return np.hstack(list(engine.run(tasks)))


def _share_credit(
    setup: _Setup, pieces: Pieces, first_ad: int, topic: np.ndarray, ctr: np.ndarray
) -> np.ndarray:
    """Weigh the causes of the engagements with a range of ads.

    Returns by ad: the friends' credit and its squares, the appeal that those were shared at, the
    exposure, the unprompted and all engagements, and their mean time.
    """
    rows, (start, end), ads = gather(pieces).sort_by("ad"), setup.span, len(topic)
    rows = rows.filter(((time := rows["time"].to_numpy()) >= start) & (time <= end))
    ad, user, time, lag = (column.to_numpy() for column in rows.columns)
    network, places, ad = unpack(Network, setup.network), load_array(setup.places), ad - first_ad
    count, knots = np.bincount(ad, minlength=ads), setup.delay.knots
    friends, exposure = np.zeros(len(ad)), np.zeros(ads)
    engaged = _Engagements(starts_of(count), topic, places[user], as_input(time, np.float64), end)
    scratch = np.full(network.users, -1), friends, exposure
    _friends_hazards(network, load_array(setup.rates), setup.delay, engaged, scratch)
    is_click, bins = lag <= setup.click_window, np.searchsorted(knots[1:-1], lag)
    density = np.bincount(bins[is_click], minlength=len(knots) - 1) / np.diff(knots)
    shown = is_click * ctr[ad] * density[bins] / max(is_click.sum(), 1)
    ends = np.bincount(ad, time, ads) / np.where(count, count, np.nan)
    # An ad's length is that of an even flow of engagements whose times have the same variance.
    lengths = np.sqrt(12 * np.bincount(ad, (time - ends[ad]) ** 2, ads) / count.clip(1))
    appeal, organic = np.ones(ads), count / 2
    for _ in range(ROUNDS):
        alone = ((organic + 0.1) / (len(places) * lengths.clip(DAY)))[ad]
        total = appeal[ad] * friends + shown + alone
        wins = appeal[ad] * friends / total
        organic = np.bincount(ad, alone / total, ads).astype(np.float64)
        shared_at, appeal = appeal, (np.bincount(ad, wins, ads) + 1) / (exposure + 1)
    credit = (np.bincount(ad, wins**power, ads) for power in (1, 2))
    return np.array([*credit, shared_at, exposure, organic, count, ends])


@kernel
def _friends_hazards(
    network: Network, rates: np.ndarray, delay: Delay, engaged: _Engagements, out: tuple
) -> None:
    """Find the friends' hazard at each engagement, and each ad's sum of it over users and time.

    Both are for an appeal of 1. `out` has scratch for each user's last engagement, and those two.
    """
    (starts, topic, users, times, end), (latest, hazards, exposure) = engaged, out
    for ad in range(len(exposure)):
        for row in range(starts[ad], starts[ad + 1]):
            if users[row] >= 0:
                latest[users[row]] = row
        for row in range(starts[ad], starts[ad + 1]):
            user = users[row]
            if user < 0:
                continue
            seen = delay_at(delay, end - times[row])[0]
            for slot in range(network.follower_starts[user], network.follower_starts[user + 1]):
                rate = rates[network.follower_edges[slot], topic[ad]]
                other = latest[network.followers[slot]]
                if other < starts[ad]:
                    exposure[ad] += rate * seen
                elif times[other] >= times[row]:
                    share, hazard = delay_at(delay, times[other] - times[row])
                    # Of two who are tied, either may have come first.
                    weight = rate if times[other] > times[row] else rate / 2
                    exposure[ad] += weight * share
                    hazards[other] += weight * hazard
