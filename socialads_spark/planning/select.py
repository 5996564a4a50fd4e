"""Select: the pairs that reach the ads' goals by their ratings, within the limits."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np

from socialads_spark.campaign.ads import grouped
from socialads_spark.diffusion.streams import stream
from socialads_spark.planning.baseline_scores import baseline_scores
from socialads_spark.planning.estimates import Estimate, Goal, Pick
from socialads_spark.planning.losses import loss_of
from socialads_spark.planning.wave import Wave
from socialads_spark.selection.baselines import fill_in_order
from socialads_spark.selection.draft import draft, is_short
from socialads_spark.selection.greedy import NOTHING
from socialads_spark.selection.local_search import LocalSearch, Misses, attempt, refit
from socialads_spark.selection.paper import algorithm_2, algorithm_4
from socialads_spark.selection.plan import Plan
from socialads_spark.selection.ratings import Rating

# The search's effort in members touched: so many for each one sampled, but from 1 to 3 seconds.
EFFORT, LEAST_EFFORT, MOST_EFFORT = 15, 300_000_000, 1_000_000_000
# Later waves make up for deviations within the room that an early one leaves, so its risks are
# judged at that scale, and weigh less than a shortfall does.
EARLY_CAUTION = 0.4
MANY_SEEDS = 10_000  # among so many, no better single seeds would show


class Selector(ABC):
    """Holds the plan from round to round, so that a small correction is a small change."""

    takes_corrections: bool  # or else it starts afresh in every round

    def __init__(self, wave: Wave) -> None:
        self._wave, self._scales = wave, np.zeros(len(wave.ads))
        aims, cost = wave.aims, wave.policy.overshoot_cost
        self.plan = Plan(aims.cpe, aims.limits, wave.engine.threads.map, cost)
        for rivals in grouped([ad.exclusion_group for ad in wave.day.ads]).values():
            self.plan.keep_apart(rivals)
        self._earns = wave.policy.shortage == "earn" and self.takes_corrections
        if self._earns:
            self.plan.terms["weight"] *= [ad.terms.priority for ad in wave.day.ads]

    def select(
        self, ratings: Mapping[int, Rating], known: Mapping[int, Estimate]
    ) -> dict[int, Pick]:
        """Start afresh the ads with new ratings, correct those that are known, and return all."""
        with self._wave.progress.stage("select"):
            self.plan.rate(ratings)
            self._choose(known)
            return {ad: self._pick(ad, known.get(ad)) for ad in self._wave.aims.live}

    def goes_on(self, estimates: Mapping[int, Estimate]) -> bool:
        """Say whether another round on the same ratings could give other seeds."""
        return False

    @abstractmethod
    def _choose(self, known: Mapping[int, Estimate]) -> None: ...

    def _pick(self, ad: int, known: Estimate | None) -> Pick:
        plan, coverage = self.plan, self.plan.coverages[ad]
        seeds = coverage.seeds
        rated = changed = coverage.engagements
        if known and np.array_equal(np.sort(seeds), np.sort(known.pick.seeds)):
            changed = 0.0
        elif known:  # a seed gains nothing, so the gains of the earlier ones are what was dropped
            dropped = float(coverage.gains(known.pick.seeds).clip(0).sum())
            changed = max(dropped + abs(rated - known.pick.rated + dropped), NOTHING)
        goal = Goal(float(plan.terms[ad]["aim"]), float(plan.terms[ad]["slack"]), self._scales[ad])
        shortfall = plan.gap(ad) * is_short(plan, ad)
        figures = coverage.steps, rated, changed, coverage.rating.resolution
        return Pick(seeds, *figures, goal, shortfall)


class Fit(Selector):
    """The greedy at a searched price for a seed, and at last a local search."""

    takes_corrections = True

    def __init__(self, wave: Wave) -> None:
        super().__init__(wave)
        self._has_searched = False
        self._price: float | None = None

    def goes_on(self, estimates: Mapping[int, Estimate]) -> bool:
        return any(estimate.is_new for estimate in estimates.values()) or self._search()

    def _search(self) -> bool:
        """Once in a run, look for better seeds where few must do. Says whether it looked."""
        wave, live, plan = self._wave, self._wave.aims.live, self.plan
        if self._has_searched or not live or plan.attention.seeds >= MANY_SEEDS:
            return False
        if (misses := loss_of(wave.policy).misses(wave, plan)) is None:
            return False
        self._has_searched = True
        members = sum(len(plan.coverages[ad].rating.sample.members) for ad in live)
        with wave.progress.stage("search"):
            search = LocalSearch(
                misses, live, min(max(EFFORT * members, LEAST_EFFORT), MOST_EFFORT)
            )
            search.run(np.random.default_rng(int(stream(wave.policy.seed, "search"))))
        return True

    def _choose(self, known: Mapping[int, Estimate]) -> None:
        if not (
            self._has_searched and loss_of(self._wave.policy).rates_risks
        ):  # a draft would undo that
            self._fit(known)
        for ad in self._wave.aims.live:
            self.plan.coverages[ad].sort()

    def _fit(self, known: Mapping[int, Estimate]) -> None:
        wave, plan, goals = self._wave, self.plan, dict[int, Goal]()
        for ad in wave.aims.live:
            if ad in known and known[ad].is_new and known[ad].corrections.any():
                plan.coverages[ad].correct(known[ad].corrections)
            if goal := loss_of(wave.policy).goal(wave, ad, known.get(ad)):
                plan.terms[ad]["aim"], plan.terms[ad]["slack"], self._scales[ad] = goal
                goals[ad] = goal
        if fresh := [ad for ad in goals if loss_of(wave.policy).rates_risks or ad not in known]:
            prices = np.array(list(plan.mapper(self._prepare, fresh)))
            self._price = draft(plan, fresh, prices, self._price, self._earns, wave.aims.is_last)
        misses = Misses(plan, np.zeros(len(plan.ads)))
        for ad in sorted(goals.keys() - fresh, key=plan.gap):  # trimming frees attention: first
            may_change = plan.coverages[ad].count or plan.attention.total_price < np.inf
            if may_change and abs(plan.gap(ad)) > goals[ad].slack:
                attempt(misses, [ad], [functools.partial(refit, plan, [ad])])

    def _prepare(self, ad: int) -> float:
        """Set an ad's risks for a draft, and return the least price of a seed in engagements.

        At that price, each e-fold of seeds must lower the miss by half the tolerance.
        """
        aims, coverage, terms = self._wave.aims, self.plan.coverages[ad], self.plan.terms[ad]
        risks, ctr = coverage.rating.risks, max(self._wave.campaign.clicks[ad].default, 1e-3)
        if risks:
            terms["slack"] = max(terms["slack"], ctr / 2)
            weights = 1.0 if aims.is_last else EARLY_CAUTION, self.plan.overshoot_cost
            self.plan.candidates[ad].risks[:] = risks.at(self._scales[ad], *weights)
        return float(aims.tolerances[ad] / 2 / max(coverage.count or terms["aim"] / ctr, 1)) or 1.0


class ByRule(Selector):
    """The paper's algorithms and the baselines."""

    takes_corrections = False

    def __init__(self, wave: Wave) -> None:
        super().__init__(wave)
        self._scores = baseline_scores(wave, wave.policy.algorithm)

    def _choose(self, known: Mapping[int, Estimate]) -> None:
        plan, aims, policy = self.plan, self._wave.aims, self._wave.policy
        plan.clear(plan.ads)
        plan.terms["aim"], plan.terms["slack"] = aims.targets, aims.tolerances
        if policy.algorithm != "paper":
            fill_in_order(plan, self._scores, take_turns=policy.algorithm != "myopic")
        elif plan.limits.are_hard:
            algorithm_2(plan)
        else:
            algorithm_4(plan, stream(policy.seed, "double greedy"))


def selector_for(wave: Wave) -> Selector:
    return Fit(wave) if wave.policy.algorithm == "fit" else ByRule(wave)
