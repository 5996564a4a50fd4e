"""Which users each ad considers, where not all ads can list them all.

Ads that may reach the same users share a pool: the best of those, and a random part of the rest.
Each ad lists the best of its pool, and a share of the rest that other ads are not dealt first.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from socialads_spark.diffusion.graph import median
from socialads_spark.diffusion.streams import stream
from socialads_spark.planning.wave import Wave

# All ads' lists hold so many pairs, a few hundred MB, or more where the ads need many seeds.
PAIRS, PAIRS_A_SEED, MOST_PAIRS_A_USER = 12_000_000, 4, 12
CHUNK_USERS = 1 << 22  # whose rates are looked up at once


class Pool(NamedTuple):
    users: np.ndarray  # ascending
    worth: np.ndarray  # the rows of those users in a sweep's figures
    weights: np.ndarray | np.float32  # the users that each stands for


class Dealer:
    def __init__(self, wave: Wave) -> None:
        self._wave, users, live = wave, wave.campaign.users, len(wave.aims.live)
        rates = [max(rates.default, 1e-3) for rates in wave.campaign.clicks]
        delivered = [median(belief.delivery_factors) for belief in wave.beliefs]
        needs = np.minimum(wave.aims.targets, wave.aims.dues) / rates / delivered
        pairs = max(PAIRS, int(min(PAIRS_A_SEED * needs.sum(), MOST_PAIRS_A_USER * users)))
        self._deck, self._pooled = None, users
        if users * live > pairs:
            self._best, self._pooled = max(1, pairs // 4 // live), pairs // 2
            self._sizes = 0.75 * pairs * needs / needs.sum() + 1
            self._starts = (np.cumsum(self._sizes) - self._sizes) / min(users, self._pooled)
            state = stream(wave.policy.seed, "deal", wave.day.flight.pairs_shown)
            self._deck = np.random.default_rng(int(state)).random(users, np.float32)

    def pools(self, ads: Sequence[int], worth: np.ndarray) -> Iterator[tuple[Pool, list[int]]]:
        """Yield the pools of some ads that share a sweep, each with its ads."""
        campaign, groups = self._wave.campaign, dict[object, list[int]]()
        if len(worth) <= self._pooled:
            yield Pool(np.arange(len(worth)), worth, np.float32(1)), list(ads)
            return
        for ad in ads:
            has_own_rates = campaign.clicks[ad].listed is not None
            kind = campaign.audiences[ad], campaign.clicks[ad].is_flat
            groups.setdefault(ad if has_own_rates else kind, []).append(ad)
        for group in groups.values():
            yield self._pool(group[0], worth), group

    def deal(self, ad: int, users: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return the places in a pool of an ad's users, out of those whose value is above 0."""
        is_listed = values > 0
        count = np.count_nonzero(is_listed)
        if self._deck is not None and count > self._best + self._sizes[ad]:
            places = self._deck[users] - np.float32(self._starts[ad] % 1)
            is_dealt = places + (places < 0) < self._sizes[ad] / count
            is_listed &= is_dealt | (values > np.partition(values, -self._best)[-self._best])
        return np.flatnonzero(is_listed)

    def _pool(self, ad: int, worth: np.ndarray) -> Pool:
        day, campaign, values = self._wave.day, self._wave.campaign, worth[:, -1].copy()
        audience, clicks = campaign.audiences[ad], campaign.clicks[ad]
        for first in range(0, len(values), CHUNK_USERS):
            rows = slice(first, first + CHUNK_USERS)
            users = np.arange(first, first + len(own := values[rows]))
            own *= day.limits.room[rows] > 0 if day.limits.are_hard else 1
            own *= audience.has(users) if audience else 1
            own *= 1 if clicks.is_flat else clicks.of(users)
            own *= 1 if campaign.visit_rates is None else campaign.visit_rates[rows]
        best = self._pooled // 4 + 1
        is_best = values > np.partition(values, -best)[-best]
        share = min(1, 3 * best / max(int(np.count_nonzero(values)), 1))
        state = stream(self._wave.policy.seed, "pool", day.flight.pairs_shown)
        is_drawn = np.random.default_rng(int(state)).random(len(values), np.float32) < share
        users = np.flatnonzero(is_best | (is_drawn & (values > 0)))
        return Pool(users, worth[users], np.where(is_best[users], 1, 1 / share).astype(np.float32))
