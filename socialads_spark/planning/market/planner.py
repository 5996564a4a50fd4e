"""Planning a market's wave: the posterior, the prices on a sample, and then the pairs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from socialads_spark.campaign.billing.budgets import budgets_of
from socialads_spark.campaign.clicks import ClickRates
from socialads_spark.campaign.day import Day
from socialads_spark.diffusion.estimate import NO_SPREAD
from socialads_spark.diffusion.graph import LANES, NORMAL
from socialads_spark.engines.base import Engine
from socialads_spark.measuring.simulator import NO_SEEDS, Simulator
from socialads_spark.network.graphs import AdGraph, Graphs
from socialads_spark.network.reach import reach_of
from socialads_spark.planning.aim import Aims
from socialads_spark.planning.market.choice import Chooser, Prices
from socialads_spark.planning.market.demand import coming_of, within_attribution
from socialads_spark.planning.market.history import with_hidden_pairs
from socialads_spark.planning.market.outlook import Outlook, no_outlook, outlook_of
from socialads_spark.planning.market.pairs import by_ad, choose_pairs
from socialads_spark.planning.market.posterior import posterior_of
from socialads_spark.planning.market.prices import Solution, raised, solve
from socialads_spark.planning.market.programme import HASTE, Programme
from socialads_spark.planning.market.terms import Terms
from socialads_spark.planning.planner import plan_wave
from socialads_spark.planning.wave import Wave
from socialads_spark.progress import Progress


@dataclass(frozen=True)
class Market:
    """A day of a market with its prices, and the means to plan it."""

    engine: Engine
    graphs: Graphs
    progress: Progress
    widest: Terms  # in which each ad of a budget group could have all that the group has left

    @cached_property
    def terms(self) -> Terms:
        """With each group's budget split by what its ads win in the programme."""
        widest, day = self.widest, self.widest.day
        if not widest.pools:
            return widest
        wishes = 1e-12 * np.array([bool(day.waves(ad)) for ad in range(len(day.ads))])
        if ads := widest.population.ads:
            wishes[ads] += widest.prices[ads] * self._solution.won.sum(axis=0)
        parts = budgets_of(day.campaign.ads, widest.secured, wishes)
        return replace(widest, day=_with_parts(day, parts * (parts > 1e-9 * widest.prices)))

    @cached_property
    def outlook(self) -> Outlook:
        if not self.widest.population.ads:
            return no_outlook(len(self.widest.gaps))
        solution = shared = self._solution
        is_contested = solution.is_short.any() and len(solution.is_short) > 1
        with self.progress.stage("forecast"):
            if self.widest.day.policy.shortage == "earn" and is_contested:
                shared = self._solved(self.widest.programme("share"), "share")
            outlook = outlook_of(self.widest, self._programme, self._sample, solution, shared)
        return outlook._replace(today=np.minimum(self._aims[0], outlook.today))

    @cached_property
    def beliefs(self) -> list[AdGraph]:
        """How each ad spreads, for a simulation. Click factors hold the win rate's error too."""
        terms, posterior, beliefs = self.widest, self.widest.posterior, list(self.graphs.of_ad)
        shuffled, again = (np.arange(LANES) * step % LANES for step in (27, 19))
        for ad in terms.day.running:
            error = np.hypot(np.log(posterior.win_rates[ad]).std(), posterior.luck)
            view = beliefs[ad].view._replace(
                appeals=terms.appeals[ad],
                engaged=terms.day.delivery.engaged[ad],
                scales_sure_edges=terms.day.priors.appeal_deviation is None,
            )
            factors = posterior.click_factors[ad, shuffled] * np.exp(error * NORMAL[again])
            beliefs[ad] = replace(beliefs[ad], view=view, click_factors=factors)
            if counts := posterior.counts.get(ad):
                chances = np.minimum(terms.appeals[ad, LANES // 2] * counts.chances, 1)
                pending = {"pending": counts.followers, "pending_chances": chances}
                beliefs[ad] = replace(beliefs[ad], **pending)
        return beliefs

    def seeds(self) -> Sequence[np.ndarray]:
        """Return each ad's seeds, the best first."""
        day, population = self.terms.day, self.widest.population
        seeds, ads = [NO_SEEDS] * len(day.ads), population.ads
        if not ads:
            return seeds
        limits, (aims, ceilings) = day.limits.with_at_most(self.terms.schedule.pairs), self._aims
        if day.policy.algorithm != "fit":
            return plan_wave(self._for_a_rule(aims)).seeds
        # An ad whose pace asks for more than the programme gave it needs a higher bid for that.
        (bids, pair_prices), today = self._solution.prices, self._solution.won[0]
        ahead = np.where(bids[0] < HASTE, aims[ads] / today.clip(1e-9), 1).clip(1, 4)
        prices = Prices(np.vstack([raised(bids[0], ahead), bids[1:]]), pair_prices)
        terms = prices, aims[ads], ceilings[ads], limits
        with self.progress.stage("select"):
            pairs = choose_pairs(self.engine, self._programme, population, *terms)
        pairs = by_ad(pairs, pairs["gain"])
        ends = np.bincount(pairs["ad"], minlength=len(ads)).cumsum()
        for ad, users in zip(ads, np.split(pairs["user"].astype(np.int64), ends[:-1]), strict=True):
            seeds[ad] = users
        return seeds

    @cached_property
    def _programme(self) -> Programme:
        return self.widest.programme(self.widest.day.policy.shortage)

    @cached_property
    def _sample(self) -> Chooser:
        return Chooser(self.widest.population.sample())

    @cached_property
    def _solution(self) -> Solution:
        with self.progress.stage("forecast"):
            return self._solved(self._programme, self.widest.day.policy.shortage)

    def _solved(self, programme: Programme, shortage: str) -> Solution:
        budgets = self.widest.budgets[self.widest.population.ads]
        return solve(programme, self._sample, budgets if shortage == "share" else None)

    @cached_property
    def _aims(self) -> tuple[np.ndarray, np.ndarray]:
        """What this wave is to win for each ad, and the most that it may take of the rest."""
        terms, solution, ads = self.terms, self._solution, self.widest.population.ads
        (aims, ceilings), today = np.tile(terms.paces, (2, 1)), solution.won[0]
        # An ad that bids little keeps its pace. For the others, the programme knows better.
        is_contested = solution.prices.bids[0] > HASTE
        aims[ads] = np.where(is_contested, today, aims[ads])
        ceilings[ads] = np.where(solution.is_short, np.inf, np.maximum(aims, ceilings)[ads])
        if terms.day.policy.shortage == "earn":
            aims[ads] = np.where(solution.is_short, np.inf, aims[ads])
        caps = terms.caps * (terms.schedule.waves_left > 0)
        return np.minimum(aims, caps), np.minimum(ceilings, caps)

    def _for_a_rule(self, targets: np.ndarray) -> Wave:
        """Return this wave as a closed campaign, for the paper's algorithms and the baselines."""
        terms, day, beliefs = self.terms, self.terms.day, list(self.beliefs)
        clicks = list(day.campaign.clicks)
        for ad in day.running:
            view, factors = beliefs[ad].view, beliefs[ad].click_factors
            if terms.by_impression[ad]:  # they know only engagements, so each impression is one
                view = view.at(1e-9)._replace(engaged=view.engaged[:0], scales_sure_edges=True)
                clicks[ad], factors = ClickRates(1.0), np.ones(LANES)
            factors = factors * terms.posterior.win_rate[ad]
            beliefs[ad] = replace(self.graphs.of_ad[ad], view=view, click_factors=factors)
        day = replace(day, campaign=replace(day.campaign, clicks=clicks))
        limits, nothing = day.limits.with_at_most(terms.schedule.pairs), np.zeros(len(targets))
        figures = terms.prices, terms.budgets, [NO_SPREAD] * len(targets), nothing, terms.gaps
        aims = Aims(limits, 1, *figures, targets, day.policy.precision)
        simulator = Simulator(self.engine, day, self.graphs, beliefs, self.progress)
        return Wave(self.engine, day, self.graphs, beliefs, aims, simulator, self.progress)


def open_market(engine: Engine, day: Day, graphs: Graphs, progress: Progress) -> Market:
    with progress.stage("sweep"):
        reach = reach_of(engine, graphs, day.running)
    with progress.stage("update"):
        posterior = posterior_of(engine, day, graphs)
        day = with_hidden_pairs(day, posterior.feeds, posterior.history)
        appeals = posterior.appeals * within_attribution(day, posterior)[:, None]
        terms = Terms(day, posterior, reach, appeals, coming_of(day, posterior, reach, appeals))
    if terms.pools:
        pools = [terms.pools.get(ad.budget_group or "", np.inf) for ad in day.ads]
        parts = np.minimum([ad.budget for ad in day.campaign.ads], terms.secured + pools)
        terms = replace(terms, day=_with_parts(day, parts))
    return Market(engine, graphs, progress, terms)


def _with_parts(day: Day, parts: np.ndarray) -> Day:
    is_member = [ad.budget_group is not None for ad in day.ads]
    return day.with_budgets(np.where(is_member, parts, [ad.budget for ad in day.ads]))
