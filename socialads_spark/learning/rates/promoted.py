"""How promoted posts spread beside the posts that the chances were learnt from.

A user who has yet to engage with an ad does so at the hazard

    appeal[ad] x (the pull of the friends who have) + (that of a showing) + unprompted[ad]

Each engagement is shared among the three. The appeals get a log-normal prior, as those of posts do.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pyarrow as pa

from socialads_spark.engines.base import Engine
from socialads_spark.jit.compiled import as_input, helper, kernel
from socialads_spark.lake.model import Summary
from socialads_spark.learning.arrays import as_array, as_rows, starts_of, unpack
from socialads_spark.learning.fit.appeal import DEVIATIONS, TINY, Appeal, ItemEvidence, fit_appeal
from socialads_spark.learning.fit.rounds import as_rates
from socialads_spark.learning.lags import DAY, Delay
from socialads_spark.learning.prepare.history import History
from socialads_spark.learning.prepare.network import Network
from socialads_spark.learning.rates.buckets import BUCKET_ROWS, Engagements, Joined
from socialads_spark.learning.rates.clicks import Clicks
from socialads_spark.learning.rates.figures import Estimate, judged_by_ads
from socialads_spark.storage.staging import InMemoryTable, StagedTable

ROUNDS = 12  # of sharing out the engagements
LIKE_POSTS = 0.15  # the prior deviation of the ads' `appeal_deviation` from that of the posts


def learn_promoted(
    engine: Engine,
    joined: Joined,
    history: History,
    chances: tuple[np.ndarray, np.ndarray],
    delay: Delay,
    deviation: float,
    clicks: Clicks | None,
    span: tuple[float, float],
) -> tuple[Appeal, dict[str, Summary]] | None:
    """Fit the ads' appeal by their engagements within a span; None if no friend was exposed.

    `chances` has the edges' as [edges, topics], and each ad's topic.
    """
    places = np.full(len(joined.index.ids), -1, np.int32)
    places[joined.index.find(history.ids)] = np.arange(len(history.ids))
    rates, staged_places = (
        engine.share(InMemoryTable(pa.table({"values": column})))
        for column in (as_rows(as_rates(chances[0]).astype(np.float32)), places)
    )
    passed = starts_of(joined.engagements)
    shares = np.linspace(0, passed[-1], math.ceil(4 * passed[-1] / BUCKET_ROWS) + 1)[1:-1]
    cuts = np.unique([0, *np.searchsorted(passed, shares), len(joined.ads)]).tolist()
    pieces = [bucket.engagements for bucket in joined.buckets]
    ctr = clicks.ad_rates if clicks else np.zeros(len(joined.ads))
    tasks = [
        _ShareCredit(
            *(pieces, start, chances[1][start:stop], ctr[start:stop]),
            network=history.staged_network,
            rates=rates,
            places=staged_places,
            delay=delay,
            click_window=clicks.window if clicks else 0.0,
            span=span,
            result_bytes=56 * (stop - start),
        )
        for start, stop in pairwise(cuts)
    ]
    wins, squares, appeal, exposure, organic, count, ends = np.hstack(list(engine.run(tasks)))
    if not exposure.any():
        return None
    share = (squares + TINY) / (wins + TINY)
    evidence = ItemEvidence(
        wins / share, appeal * (1 / share - 1).clip(0), exposure, 0 * wins, appeal
    )
    like_posts = -(((DEVIATIONS - deviation) / LIKE_POSTS) ** 2) / 2

    def fit(ads: np.ndarray) -> Appeal:
        return fit_appeal(ItemEvidence(*(column[ads] for column in evidence)), 0.0, 1.0, like_posts)

    def median(ads: np.ndarray) -> Estimate:
        found = fit(ads)
        return Estimate(math.exp(found.level), math.exp(found.level) * found.level_stderr)

    def unprompted(ads: np.ndarray) -> Estimate:
        ratio = organic[ads].sum() / (total := count[ads].sum())
        return Estimate(ratio, np.sqrt(np.sum((organic - ratio * count)[ads] ** 2) + 1) / total)

    parts = {"promoted_appeal": judged_by_ads(median, ends)}
    if clicks:
        parts["organic_share"] = judged_by_ads(unprompted, ends, least=0.2)
    return fit(np.flatnonzero(count)), parts


@dataclass(frozen=True)
class _ShareCredit:
    """Weigh the causes of the engagements with a run of ads."""

    pieces: Sequence[StagedTable]
    first_ad: int
    topics: np.ndarray  # of those ads
    ctr: np.ndarray
    network: StagedTable
    rates: StagedTable  # [edges, topics]
    places: StagedTable  # of each user in the network, or -1
    delay: Delay
    click_window: float
    span: tuple[float, float]
    result_bytes: int

    def __call__(self) -> np.ndarray:
        """Return by ad: the friends' credit and its squares, the appeal that those were shared at,
        the exposure, the unprompted and all engagements, and their mean time."""
        (ad, user, time, lag), ads = self._engagements(), len(self.topics)
        network, places = unpack(Network, self.network), as_array(self.places.load()["values"])
        count, knots = np.bincount(ad, minlength=ads), self.delay.knots
        pull, exposure, latest = np.zeros(len(ad)), np.zeros(ads), np.full(network.users, -1)
        _pull_of_friends(
            *(network, as_array(self.rates.load()["values"]), as_input(self.topics, np.int64)),
            *(starts_of(count), places[user], time, self.span[1]),
            *(as_input(curve, np.float64) for curve in self.delay[:3]),
            *(latest, pull, exposure),
        )
        is_click, bins = lag <= self.click_window, np.searchsorted(knots[1:-1], lag)
        density = np.bincount(bins[is_click], minlength=len(knots) - 1) / np.diff(knots)
        shown = is_click * self.ctr[ad] * density[bins] / max(is_click.sum(), 1)
        ends = np.bincount(ad, time, ads) / np.where(count, count, np.nan)
        # An even flow lasts for so many of its deviations.
        lengths = np.sqrt(12 * np.bincount(ad, (time - ends[ad]) ** 2, ads) / count.clip(1))
        appeal, organic, wins = np.ones(ads), count / 2, pull
        for _ in range(ROUNDS):
            alone = ((organic + 0.1) / (len(places) * lengths.clip(DAY)))[ad]
            total = appeal[ad] * pull + shown + alone
            wins, organic = (
                appeal[ad] * pull / total,
                np.bincount(ad, alone / total, ads).astype(float),
            )
            shared_at, appeal = appeal, (np.bincount(ad, wins, ads) + 1) / (exposure + 1)
        credit = (np.bincount(ad, wins**power, ads) for power in (1, 2))
        return np.array([*credit, shared_at, exposure, organic, count, ends])

    def _engagements(self) -> Engagements:
        found, ads = [], [self.first_ad, self.first_ad + len(self.topics)]
        for rows in (unpack(Engagements, piece) for piece in self.pieces):
            found.append([column[slice(*np.searchsorted(rows.ad, ads))].copy() for column in rows])
        ad, user, time, lag = map(np.concatenate, zip(*found, strict=True))
        kept = np.flatnonzero((time >= self.span[0]) & (time <= self.span[1]))
        kept = kept[np.argsort(ad[kept], kind="stable")]
        return Engagements(ad[kept] - self.first_ad, user[kept], time[kept], lag[kept])


@kernel
def _pull_of_friends(
    network: Network,
    rates: np.ndarray,
    topics: np.ndarray,
    starts: np.ndarray,
    users: np.ndarray,
    times: np.ndarray,
    end: float,
    knots: np.ndarray,
    done: np.ndarray,
    density: np.ndarray,
    latest: np.ndarray,
    pull: np.ndarray,
    exposure: np.ndarray,
) -> None:
    """Fill in the friends' hazard at each engagement, and each ad's sum of it over users and time.

    Both are for an appeal of 1. `latest` is scratch: the last engagement of each user so far.
    """
    for ad in range(len(exposure)):
        for row in range(starts[ad], starts[ad + 1]):
            if users[row] >= 0:
                latest[users[row]] = row
        for row in range(starts[ad], starts[ad + 1]):
            user = users[row]
            if user < 0:
                continue
            seen = _share_done(knots, done, density, end - times[row])[0]
            for slot in range(network.follower_starts[user], network.follower_starts[user + 1]):
                rate = rates[network.follower_edges[slot], topics[ad]]
                other = latest[network.followers[slot]]
                if other < starts[ad]:
                    exposure[ad] += rate * seen
                elif times[other] >= times[row]:
                    share, hazard = _share_done(knots, done, density, times[other] - times[row])
                    # Of two who are tied, either may have come first.
                    weight = rate if times[other] > times[row] else rate / 2
                    exposure[ad] += weight * share
                    pull[other] += weight * hazard


@helper
def _share_done(
    knots: np.ndarray, done: np.ndarray, density: np.ndarray, lag: float
) -> tuple[float, float]:
    """Return the share of the responses that come within a lag, and their density at it."""
    for at in range(len(density)):
        if lag < knots[at + 1]:
            return done[at] + density[at] * (lag - knots[at]), density[at]
    return 1.0, 0.0
