"""A day's ads, as they are believed to fare, in the terms of the programme."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from socialads_spark.campaign.ads import grouped
from socialads_spark.campaign.day import Day
from socialads_spark.diffusion.evidence import places_of
from socialads_spark.diffusion.graph import LANES
from socialads_spark.diffusion.reach import Reach
from socialads_spark.diffusion.streams import stream
from socialads_spark.planning.market import demand
from socialads_spark.planning.market.demand import LEAST_SERVED, Coming, Schedule
from socialads_spark.planning.market.history import maybe_served
from socialads_spark.planning.market.posterior import Posterior
from socialads_spark.planning.market.programme import AD, TOLL, Programme
from socialads_spark.planning.market.users import Population

COMING_DEVIATION = 0.4  # relative, of what is on its way


@dataclass(frozen=True)
class Terms:
    """Arrays have a row for each of the day's ads, in units of what it is billed for."""

    day: Day
    posterior: Posterior
    reach: Mapping[int, Reach]  # of the ads that have not ended
    appeals: np.ndarray  # [ads, LANES]; for the responses that come in time to be billed
    coming: Coming

    @cached_property
    def prices(self) -> np.ndarray:
        return np.array([ad.cpe for ad in self.day.ads])

    @cached_property
    def by_impression(self) -> np.ndarray:
        return np.array([ad.by_impression for ad in self.day.ads])

    @cached_property
    def budgets(self) -> np.ndarray:
        return [ad.budget for ad in self.day.ads] / self.prices

    @cached_property
    def gaps(self) -> np.ndarray:
        return (self.budgets - self.day.delivery.billed - self.coming.billable).clip(0)

    @cached_property
    def schedule(self) -> Schedule:
        return demand.schedule_of(self.day)

    @cached_property
    def served(self) -> np.ndarray:
        """The share of its pace that each ad may be planned for. From 1 on, it is no limit."""
        return self.posterior.win_rate / (LEAST_SERVED * self.day.priors.serve_rate)

    @cached_property
    def deviations(self) -> np.ndarray:
        """The relative deviation of what a pair wins in this wave, from the posterior alone."""
        posterior = self.posterior
        variances = np.log(posterior.click_factors).var(axis=1) * ~self.by_impression
        return np.sqrt(variances + np.log(posterior.win_rates).var(axis=1) + posterior.luck**2)

    @cached_property
    def later_deviations(self) -> np.ndarray:
        """The same for the later waves, with what friends add."""
        by_friends = np.zeros(len(self.prices))
        for ad in self.reach.keys() - np.flatnonzero(self.by_impression):
            by_friends[ad] = 1 - 1 / (1 + self.reach[ad].typical * self.posterior.appeal[ad])
        return np.hypot(self.deviations, by_friends * np.log(self.posterior.appeals).std(axis=1))

    def served_if_visiting(self, ad: int, users: np.ndarray) -> np.ndarray:
        """Return the chance that each would be shown the ad, and not have had that showing yet."""
        listed, chances = self._maybe_served.get(ad, (users[:0], []))
        return self.posterior.win_rate[ad] * (1 - np.append(chances, 0)[places_of(listed, users)])

    @cached_property
    def _maybe_served(self) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        return maybe_served(self.day, self.posterior.history, self.posterior.win_rate)

    @cached_property
    def ctr(self) -> np.ndarray:
        """A plain user's click rate as given, or 1 for an ad that is sold by impression."""
        campaign, rates = self.day.campaign, np.ones(len(self.prices))
        some = np.arange(0, campaign.users, campaign.users // 512 | 1)
        for ad in self.reach.keys() - np.flatnonzero(self.by_impression):
            rates[ad] = campaign.clicks[ad].of(some).mean()
        return rates

    def leaning(self, limits: np.ndarray, coming: np.ndarray) -> np.ndarray:
        """Return what to plan for beside what is `coming`, so that too much costs as too little."""
        visits = self.day.campaign.visits(np.arange(0, self.day.campaign.users, 7)).mean()
        misses = (1 - self.ctr * visits * self.posterior.win_rate).clip(0)
        gaps = (limits - coming).clip(0)
        variances = (gaps * self.deviations) ** 2 + gaps * misses
        variances += (coming * COMING_DEVIATION) ** 2 + coming
        leaning = demand.leaning(self.day) * np.sqrt(variances)
        return np.minimum(limits - coming + np.maximum(leaning, -gaps / 2), 3 * limits).clip(0)

    @cached_property
    def wanted(self) -> np.ndarray:
        """The gaps, but leaning past them in an ad's last wave."""
        left = (self.budgets - self.day.delivery.billed).clip(0)
        leaning = self.leaning(left, self.coming.billable)
        return np.where(self.schedule.waves_left == 1, leaning, self.gaps)

    @cached_property
    def hedged(self) -> np.ndarray:
        """What the programme finds room for: before the last wave, one deviation more."""
        coming = self.coming.billable * COMING_DEVIATION
        hedge = np.minimum(np.hypot(self.gaps * self.later_deviations, coming), 2 * self.gaps)
        return self.wanted + np.where(self.schedule.waves_left == 1, 0, hedge)

    @cached_property
    def paces(self) -> np.ndarray:
        return self.wanted * demand.even_shares(self.day, self.posterior, self.schedule.waves_left)

    @cached_property
    def caps(self) -> np.ndarray:
        """The most that this wave may aim at: by a daily budget, and for an unserved ad."""
        caps = self.leaning((self.schedule.caps / self.prices).clip(max=1e30), self.coming.soon)
        caps /= 1 - self.coming.tomorrow
        return np.minimum(caps, np.where(self.served < 1, self.served * self.paces, self.wanted))

    @cached_property
    def pools(self) -> dict[str, float]:
        """The money that each budget group has yet to win."""
        ads = self.day.campaign.ads
        secured = np.minimum(self.secured, [ad.budget for ad in ads])
        return {
            name: max(ads[members[0]].group_budget - secured[members].sum(), 0)
            for name, members in grouped([ad.budget_group for ad in ads]).items()
        }

    @property
    def secured(self) -> np.ndarray:
        return self.day.billed + self.prices * self.coming.billable

    @cached_property
    def population(self) -> Population:
        """The users, as the ads that have anything left to win see them."""
        day, audiences = self.day, self.day.campaign.audiences
        ads = [ad for ad in day.running if self.wanted[ad] > 1e-9 and day.waves(ad)]
        ads = [ad for ad in ads if day.ads[ad].terms.daily_budget]
        order = {one: k for k, one in enumerate(dict.fromkeys(audiences[ad] for ad in ads))}
        ads.sort(key=lambda ad: order[audiences[ad]])
        rivals = grouped([day.ads[ad].exclusion_group for ad in ads])
        return Population(
            day,
            ads,
            list(order),
            {name: number for number, name in enumerate(rivals, 1)},
            list(dict.fromkeys(self.reach[ad] for ad in ads)),
            self._maybe_served,
        )

    def programme(self, shortage: str) -> Programme:
        day, clock, ads = self.day, self.day.clock, np.array(self.population.ads)
        assert clock
        bounds, spans = self._periods
        waves = np.diff(bounds[:, None].clip(*spans.T), axis=0)
        caps = np.array([day.allowances(ad, bounds) / self.prices[ad] for ad in ads.tolist()]).T
        held = self.served[ads] * self.gaps[ads] * waves / waves.sum(axis=0)
        caps = np.where(self.served[ads] < 1, np.minimum(caps, held), caps)
        caps[0] = np.where(self.caps < self.hedged, self.caps, np.inf)[ads]
        ages = ((bounds[1:] + bounds[:-1] - 1)[:, None] / 2 - spans[:, 0]).clip(0) * clock.wave
        window = (clock.window or math.inf) / clock.wave
        return Programme(
            ads=self._ad_terms(ads, shortage),
            sizes=self._sizes,
            gaps=self.hedged[ads],
            paces=np.where(self.schedule.waves_left > 1, self.paces, np.inf)[ads],
            pools=np.array([np.inf, *self.pools.values()]),
            bounds=bounds.astype(np.float64),
            waves=waves,
            caps=caps,
            decay=np.exp(-(self.posterior.decay * ages * ~self.by_impression[ads]).clip(max=2)),
            pairs=max(self.schedule.pairs, 0) * np.diff(bounds),
            window=np.floor(window + 1e-9),
            floor=day.policy.floor_cpm / 1000,
            user_penalty=day.limits.user_penalty,
        )

    @cached_property
    def _periods(self) -> tuple[np.ndarray, np.ndarray]:
        spans = np.array([(s.start, s.stop) for s in map(self.day.chances, self.population.ads)])
        return demand.periods_of(spans), spans

    def _ad_terms(self, numbers: np.ndarray, shortage: str) -> np.ndarray:
        day, population, posterior = self.day, self.population, self.posterior
        ads, terms = [day.ads[ad] for ad in numbers], np.zeros(len(numbers), AD)
        audiences, graphs, pools = (
            {key: k for k, key in enumerate(keys)}
            for keys in (population.audiences, population.reach, [None, *self.pools])
        )
        terms["frequency_cap"] = [ad.frequency_cap for ad in ads]
        terms["salt"] = [int(stream(day.policy.seed, ad.id, "ties")) >> 32 | 1 for ad in ads]
        terms["graph"] = [graphs[self.reach[ad]] for ad in numbers]
        terms["audience"] = [audiences[day.campaign.audiences[ad]] for ad in numbers]
        terms["rivals"] = [population.rivals.get(ad.exclusion_group or "", 0) for ad in ads]
        terms["pool"] = [pools[ad.budget_group] for ad in ads]
        prices, rates, sold = self.prices[numbers], self.ctr[numbers], self.by_impression[numbers]
        factors = np.where(sold, 1, posterior.click_factor[numbers])
        terms["ctr"] = np.where(sold, -1, [ad.ctr for ad in ads] * factors)
        terms["fatigue"] = np.where(sold, 1, day.priors.fatigue)
        terms["win_rate"], terms["price"] = posterior.win_rate[numbers], prices
        terms["least_gain"] = np.maximum(day.policy.floor_cpm / 1000 / prices * (1 - 1e-6), 1e-10)
        weights = prices if shortage == "earn" else np.mean(prices * rates) / rates.clip(1e-6)
        terms["weight"] = weights * [ad.terms.priority for ad in ads]
        terms["toll"] = TOLL * terms["weight"] * rates * factors
        for members in grouped([ad.budget_group for ad in ads]).values():
            terms["toll"][members] = terms["toll"][members].max()  # so the best of them is used
        return terms

    @cached_property
    def _sizes(self) -> np.ndarray:
        ads, policy = self.population.ads, self.day.policy
        classes = max(reach.sizes.shape[-1] for reach in self.population.reach)
        sizes = np.zeros((classes, len(ads), 3), np.float32)
        for k, ad in enumerate(ads):
            reach, appeals, gap = self.reach[ad], self.appeals[ad], self.wanted[ad]
            useful, whole = (reach.expected(appeals, cap) for cap in (gap, gap + self.budgets[ad]))
            rows = sizes[: len(whole), k].T
            if self.by_impression[ad]:  # it leaves the users who spread to the other ads
                rows[2] = np.minimum(TOLL * whole, 0.5)
            elif policy.objective == "risk":
                # The mean is mostly of rare appeals, so a pace is kept by the likeliest one.
                rows[:2] = reach.expected(appeals[LANES // 2, None], gap), useful
                rows[2] = policy.overshoot_cost * (whole - useful).clip(0)
            else:
                rows[:2] = whole
        sizes[..., :2] += 1
        return sizes
