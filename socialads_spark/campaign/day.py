"""All that the planning of one wave may know: the clock, the logs so far and the limits."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from socialads_spark.campaign.ads import Ad, grouped
from socialads_spark.campaign.audiences import Audience
from socialads_spark.campaign.billing.account import totals
from socialads_spark.campaign.billing.budgets import budgets_of
from socialads_spark.campaign.campaign import Campaign
from socialads_spark.campaign.clock import Clock
from socialads_spark.campaign.delivery_log import DeliveryLog, Held, repeats_of
from socialads_spark.campaign.earlier import EarlierWave
from socialads_spark.diffusion.priors import Priors
from socialads_spark.policy import Policy
from socialads_spark.selection.attention import Limits
from socialads_spark.sources.times.parsing import DAY

YEAR = 365 * DAY  # for which an ad with a budget and no end is forecast, at the least


@dataclass(frozen=True)
class Day:
    """A campaign as it stands when a wave begins, whatever the wave's length."""

    campaign: Campaign
    policy: Policy
    clock: Clock | None  # None outside a market
    delivery: DeliveryLog
    ads: list[Ad]  # each with a finite budget, which in a group is its part
    limits: Limits
    priors: Priors
    rivalled: Mapping[str, Audience]  # the users whom each exclusion group is barred from
    earlier: Sequence[EarlierWave] = ()  # of a market, the oldest first
    given: Sequence[np.ndarray] = ()  # each ad's users in an allocation to score

    @property
    def is_idle(self) -> list[bool]:
        """For each ad, whether nothing of it is to be planned or measured."""
        return [
            not (ad.budget or self.given or len(engaged)) or ad.terms.has_ended(self.clock)
            for ad, engaged in zip(self.ads, self.delivery.engaged, strict=True)
        ]

    def ctr(self, ad: int, users: np.ndarray) -> np.ndarray:
        """Return the chance that each user would visit and engage as a seed, by the rates given."""
        views = self.delivery.views(ad, users)
        return self.campaign.clicks[ad].of(users, views) * self.serving_chance(ad, users)

    def logged_ctr(self, ad: int) -> np.ndarray:
        """Return the click rate of each of an ad's logged impressions, as given."""
        shown = self.delivery.shown[ad]
        return self.campaign.clicks[ad].of(shown, repeats_of(shown))

    def priors_of(self, ad: int) -> Priors:
        return self.priors if self.ads[ad].has_ctr else self.priors.without_given_ctr

    def may_seed(self, ad: int, users: np.ndarray) -> np.ndarray:
        """Say whether each user is in an ad's audience, not done with it, and not a rival's."""
        is_new, audience = ~self.delivery.is_done(ad, users), self.campaign.audiences[ad]
        if rivalled := self.rivalled.get(self.ads[ad].exclusion_group or ""):
            is_new &= ~rivalled.has(users)
        return is_new & audience.has(users) if audience else is_new

    def serving_chance(self, ad: int, users: np.ndarray) -> np.ndarray:
        """Return each user's visit rate, or 0 for one who may not be a seed."""
        may_seed, rates = self.may_seed(ad, users), self.campaign.visit_rates
        return may_seed if rates is None else may_seed * rates[users]

    @property
    def running(self) -> list[int]:
        """The ads that have not ended."""
        return [number for number, ad in enumerate(self.ads) if not ad.terms.has_ended(self.clock)]

    def allowances(self, ad: int, bounds: np.ndarray) -> np.ndarray:
        """Return the money that an ad's daily budget allows between these waves, from 0 on."""
        assert self.clock
        spent = _spent_today(self.delivery, ad, self.ads[ad], self.clock)
        return self.ads[ad].terms.allowances(self.clock, self.chances(ad), bounds, spent)

    def even_allowance(self, ad: int) -> float:
        """Return the share of an ad's money left that this wave may spend to keep its day even."""
        sold, clock = self.ads[ad], self.clock
        assert clock
        spent = _spent_today(self.delivery, ad, sold, clock)
        left, days = (
            sold.budget - sold.cpe * self.delivery.billed[ad],
            clock.days(sold.terms.end),
        )
        if left <= 0 or not 0 < days < math.inf:
            return 0.0
        terms = replace(sold.terms, daily_budget=(left + (spent or 0)) / math.ceil(days))
        return min(terms.allowances(clock, self.waves(ad), np.arange(2), spent)[0] / left, 1)

    def waves(self, ad: int) -> range:
        """Return the waves that are left to an ad of a market, where this one is 0."""
        assert self.clock
        left = self.ads[ad].budget - self.ads[ad].cpe * self.delivery.billed[ad]
        return self.ads[ad].terms.waves(self.clock, left)

    def chances(self, ad: int) -> range:
        """Return the waves in which an ad may yet win. With no end, it runs until it is full."""
        assert self.clock
        waves, sold = self.waves(ad), self.campaign.ads[ad]
        if sold.terms.end < math.inf or not sold.has_total:
            return waves
        return range(waves.start, max(waves.stop, waves.start + math.ceil(YEAR / self.clock.wave)))

    @property
    def spent(self) -> np.ndarray:
        """The money that each ad is billed and, once its budget is spent, was given beyond it."""
        return self.delivery.billed * [ad.cpe for ad in self.ads]

    @property
    def billed(self) -> np.ndarray:
        return self.spent - self.delivery.overshoot

    def holding(self, pairs: Held) -> "Day":
        """Return the day with more pairs against attention and the exclusion groups."""
        held, rivalled, users = self.delivery.held, dict(self.rivalled), self.campaign.users
        if held:
            order = np.argsort(np.append(held.ads, pairs.ads), kind="stable")
            held = Held(*(np.append(*columns)[order] for columns in zip(held, pairs, strict=True)))
        for name, members in grouped([ad.exclusion_group for ad in self.ads]).items():
            barred = Audience.of(pairs.users_of(members), users).bits
            rivalled[name] = Audience(barred | rivalled[name].bits if name in rivalled else barred)
        load = self.delivery.load + np.bincount(pairs.users, minlength=users).astype(np.int32)
        delivery, limits = (
            replace(self.delivery, held=held, load=load),
            replace(self.limits, earlier_load=load),
        )
        return replace(self, delivery=delivery, limits=limits, rivalled=rivalled)

    def with_budgets(self, budgets: np.ndarray) -> "Day":
        pairs = zip(self.ads, budgets.tolist(), strict=True)
        return replace(
            self, ads=[ad if ad.budget == part else replace(ad, budget=part) for ad, part in pairs]
        )


def day_of(campaign: Campaign, policy: Policy, clock: Clock | None, delivery: DeliveryLog) -> Day:
    ads = campaign.ads
    if clock:
        ads = [with_budget(ad, delivery, number, clock) for number, ad in enumerate(ads)]
    learnt = dict(campaign.learnt_priors)
    if policy.objective != "risk":
        learnt.pop("appeal_deviation", None)
    groups, rivalled = grouped([ad.exclusion_group for ad in ads]), {}
    for name, members in groups.items():
        if len(users := delivery.recently_shown(members)):
            rivalled[name] = Audience.of(users, campaign.users)
    day = Day(
        campaign,
        policy,
        clock,
        delivery,
        ads,
        _limits(campaign, policy, delivery),
        Priors(**{**learnt, **policy.given_priors}),
        rivalled,
    )
    if not any(ad.budget_group for ad in ads):
        return day
    can_spend = [not ad.terms.has_ended(clock) and ad.terms.daily_budget > 0 for ad in ads]
    return day.with_budgets(budgets_of(ads, day.billed, np.array(can_spend, np.float64)))


def with_budget(ad: Ad, delivery: DeliveryLog, number: int, clock: Clock) -> Ad:
    """Give an ad that has only a daily budget what it has spent and may yet spend as its budget."""
    if ad.has_total:
        return ad
    waves, spent = ad.terms.waves(clock, np.inf), _spent_today(delivery, number, ad, clock)
    (to_come,) = ad.terms.allowances(clock, waves, np.array([0, waves.stop]), spent)
    return replace(ad, budget=float(ad.cpe * delivery.billed[number] + to_come))


def _spent_today(delivery: DeliveryLog, number: int, ad: Ad, clock: Clock) -> float | None:
    """Return what an ad has spent since midnight, or None where the logs cannot tell."""
    postings, log = (
        delivery.postings[number],
        delivery.shown_times if ad.by_impression else delivery.engaged_times,
    )
    is_untimed = (
        len(postings)
        and np.isnan(postings["day"]).all()
        and not np.isfinite(log.seconds[number]).any()
    )
    if not log.is_given or is_untimed:
        return None
    today = postings[postings["day"] == clock.day_of(clock.now)]
    return totals([today], "billed", "credits", "given_away")[0]


def _limits(campaign: Campaign, policy: Policy, delivery: DeliveryLog) -> Limits:
    def or_none(limit: float | None) -> float:
        return np.inf if limit is None else float(limit)

    attention = np.full(campaign.users, policy.attention, np.int32)
    if campaign.attention is not None:
        np.copyto(attention, campaign.attention, where=campaign.attention >= 0)
    return Limits(
        attention,
        max_seeds=or_none(policy.max_seeds),
        user_penalty=or_none(policy.user_penalty),
        total_penalty=or_none(policy.total_penalty),
        earlier_load=delivery.load,
        earlier_seeds=delivery.pairs_shown,
        wave_seeds=or_none(policy.max_seeds_per_wave),
    )
