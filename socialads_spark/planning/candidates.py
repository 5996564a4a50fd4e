"""Which users each ad considers, where not all ads can list them all, and their ratings by sweeps.

An ad lists the best of its audience, and a stretch of the rest that other ads are not dealt first.
Only those are rated, so the work goes with the seeds, and not with the users times the ads.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from socialads_spark.diffusion.streams import stream
from socialads_spark.planning.sweeps import Worth, worths
from socialads_spark.planning.wave import Wave
from socialads_spark.selection.ordering import descending
from socialads_spark.selection.ratings import Rating, Risks

# All ads' lists hold so many pairs, a few hundred MB, or more where the ads need many seeds.
PAIRS, PAIRS_A_SEED, MOST_PAIRS_A_USER = 12_000_000, 4, 12
ENOUGH = 0.75  # of the users that it wants, which must be of use to an ad, or it draws more


class _Pool(NamedTuple):
    """The users of an audience who have room for an ad."""

    ranked: np.ndarray  # the best first
    shuffled: np.ndarray  # in the same order for all audiences
    members: int  # with those who have no room


class _Figures(NamedTuple):
    """What some users would bring an ad."""

    users: np.ndarray  # ascending
    ctr: np.ndarray
    worth: np.ndarray  # once engaged, as `Worth.of` has it
    is_useful: np.ndarray


def rate_by_sweeps(wave: Wave, live: Sequence[int]) -> dict[int, Rating]:
    campaign, dealer, ratings = wave.campaign, Dealer(wave), dict[int, Rating]()
    for family in worths(wave, live):
        kinds = dict[object, list[int]]()
        for ad in family:
            kind = campaign.audiences[ad], id(campaign.clicks[ad].listed)
            kinds.setdefault(kind, []).append(ad)
        for ads in kinds.values():
            rate = functools.partial(_rating, wave, dealer, dealer.pool(ads[0], family[ads[0]]))
            rated = wave.engine.threads.map(rate, ads, map(family.get, ads))
            ratings |= zip(ads, rated, strict=True)
    return ratings


class Dealer:
    def __init__(self, wave: Wave) -> None:
        self._wave, users, live = wave, wave.campaign.users, len(wave.aims.live)
        needs = wave.aims.targets / [wave.usual_ctr(ad) for ad in wave.ads]
        pairs = max(PAIRS, int(min(PAIRS_A_SEED * needs.sum(), MOST_PAIRS_A_USER * users)))
        self._deck = None
        if users * live > pairs:
            self._best = max(1, pairs // 4 // live)
            self._sizes = 0.75 * pairs * needs / needs.sum() + 1
            self._starts = (np.cumsum(self._sizes) - self._sizes) / users % 1
            state = stream(wave.policy.seed, "deal", wave.day.delivery.pairs_shown)
            self._deck = np.random.default_rng(int(state)).random(users, np.float32)

    def pool(self, ad: int, worth: Worth) -> _Pool | None:
        """Return the pool of all ads with this one's audience, or None if each lists everyone."""
        if self._deck is None:
            return None
        campaign, limits = self._wave.campaign, self._wave.day.limits
        members = campaign.members(ad)
        users = members[limits.room[members] > 0] if limits.are_hard else members
        values = worth.rough(users) * campaign.visits(users)
        if (clicks := campaign.clicks[ad]).listed is not None:
            values *= clicks.of(users)
        elif clicks.factors is not None:
            values *= clicks.factors[users]
        users, values = users[values > 0].astype(np.uint32), values[values > 0]
        return _Pool(users[descending(values)], users[descending(self._deck[users])], len(members))

    def deal(self, ad: int, pool: _Pool | None, worth: Worth) -> tuple[_Figures, float]:
        """Return an ad's users, and the engagements that all of its audience would bring."""
        if pool is None:
            figures = _figures(self._wave, ad, self._wave.campaign.members(ad), worth)
            return figures, float(np.sum(figures.ctr * figures.worth[:, -1], dtype=np.float64))
        count, wanted = len(pool.ranked), np.array([self._best, int(self._sizes[ad])])
        drawn, first = wanted.clip(max=count), int(self._starts[ad] * count)
        while True:
            best = pool.ranked[: drawn[0]]
            dealt = pool.shuffled.take(np.arange(first, first + drawn[1]), mode="wrap")
            # The two lowest bits tell which of the two lists each user is from.
            marked = np.sort(np.append(4 * best.astype(int) + 1, 4 * dealt.astype(int) + 2))
            starts = np.flatnonzero(np.diff(marked >> 2, prepend=-1))
            marks = np.bitwise_or.reduceat(marked, starts)
            figures = _figures(self._wave, ad, marks >> 2, worth)
            is_best, is_dealt = marks & 1 > 0, marks & 2 > 0
            found = np.array([np.sum(figures.is_useful & flags) for flags in (is_best, is_dealt)])
            if drawn.max() == count or (found >= ENOUGH * wanted).all():
                break
            drawn = np.where(found < ENOUGH * wanted, 2 * drawn, drawn).clip(max=count)
        weights = np.where(is_best, 1, count / max(drawn[1], 1)) * pool.members / max(count, 1)
        return figures, float(np.sum(figures.ctr * figures.worth[:, -1] * weights))


def _figures(wave: Wave, ad: int, users: np.ndarray, worth: Worth) -> _Figures:
    ctr, figures = wave.ctr(ad, users).astype(np.float32), worth.of(users)
    # Who overshoots so far on a typical day leaves the ad worse off than nobody does.
    typical, target = ctr * figures[:, min(1, len(worth.scales))], wave.aims.targets[ad]
    is_useful = (typical > 0) & ((typical - target) * wave.policy.overshoot_cost < target)
    return _Figures(users, ctr, figures, is_useful)


def _rating(wave: Wave, dealer: Dealer, pool: _Pool | None, ad: int, worth: Worth) -> Rating:
    """Turn what engaged users bring into what they bring this ad as seeds."""
    figures, audience = dealer.deal(ad, pool, worth)
    users, ctr, brought = (column[figures.is_useful] for column in figures[:3])
    means, risks = ctr * brought[:, -1], None
    if len(worth.scales):
        shares = np.empty((len(users), len(worth.scales)), np.float32)
        for k, scale in enumerate(worth.scales):
            equivalents = brought[:, k].astype(np.float64)
            if ctr.min(initial=1) < 1:
                lost = ctr * np.expm1(-equivalents / scale).clip(1e-15 - 1)
                equivalents = -scale * np.log1p(lost)
            shares[:, k] = (1 - equivalents / means).clip(0)
        risks = Risks(shares, worth.scales, is_capped=not wave.aims.is_last)
        if risks.is_capped:  # ads take turns by these, and no cascade is worth more than the gap
            means = means * (1 - shares[:, 2])
    return Rating(users.astype(np.uint32), min(audience, wave.campaign.users), means, risks)
