"""Improving a plan by dropping, swapping and moving seeds.

A move takes some seeds out and forces others in; the greedy may then mend the ads that it touched.
It stands if it lowers their miss by more than the noise.
"""

import math
from collections.abc import Callable, Collection, Sequence

import numpy as np

from socialads_spark.selection.greedy import NOTHING, fill_to_fit
from socialads_spark.selection.plan import Plan

Pair = tuple[int, int]  # (ad, user)

MOVE_WORK = 100_000  # the interpreter's measured part of a move, in members touched
NOISE_SHARE = 0.25  # of the standard error of a seed's gain; smaller gains are mostly luck
SHAKES = 300  # enough to find the best of nearly every campaign that brute force can check


class Misses:
    """Each ad's distance from its aim in engagements, by its rating, but at least its tolerance."""

    def __init__(self, plan: Plan, tolerances: np.ndarray) -> None:
        self.plan, self.tolerances, self.work = plan, tolerances, 0

    def of(self, ad: int) -> float:
        return float(self.plan.miss(self.plan.gap(ad)))

    def loss(self, ads: Collection[int]) -> float:
        """Return these ads' misses in money, with the penalties."""
        cpe = self.plan.terms["cpe"]
        return self.plan.paid + sum(cpe[ad] * max(self.of(ad), self.tolerances[ad]) for ad in ads)


def attempt(
    misses: Misses, ads: Collection[int], steps: Sequence[Callable[[], object]], noise: float = 0
) -> bool:
    """Take steps until these ads' loss has fallen by more than `noise`, or else undo them all."""
    plan = misses.plan
    seeds, loss = {ad: plan.coverages[ad].seeds for ad in ads}, misses.loss(ads)
    noise = max(noise, NOTHING * sum(plan.terms["cpe"][ad] for ad in ads))
    for step in steps:
        step()
        if loss - misses.loss(ads) > noise:
            return True
    plan.become(seeds)
    return False


def trim(plan: Plan, ads: Collection[int], to_refill: bool = False) -> None:
    """Drop each ad's weakest seeds until it is nearest its aim, or has a gap that users fit."""
    for ad in ads:
        coverage, terms = plan.coverages[ad], plan.terms[ad]
        if coverage.count and plan.gap(ad) < (terms["smallest"] if to_refill else 0):
            losses = coverage.losses()
            weakest = np.argsort(losses, kind="stable")
            gaps = plan.gap(ad) + np.append(0, np.cumsum(losses[weakest]))
            fits = (np.abs(gaps) <= terms["slack"]) | (gaps >= terms["smallest"] - terms["slack"])
            count = np.argmax(np.append(fits, True)) if to_refill else np.argmin(plan.miss(gaps))
            plan.drop(ad, coverage.seeds[weakest[:count]])


def refit(plan: Plan, ads: Collection[int]) -> None:
    trim(plan, ads, to_refill=True)
    fill_to_fit(plan, ads)


class LocalSearch:
    """An iterated local search, whose effort is counted in members of RR sets touched."""

    def __init__(self, misses: Misses, ads: Sequence[int], effort: int) -> None:
        self._misses, self._plan, self._live = misses, misses.plan, list(ads)
        self._deadline = self._work() + effort
        self._survey()

    def run(self, rng: np.random.Generator) -> None:
        """Try each seed's moves until none gains, and then random moves of several seeds."""
        plan, improved = self._plan, True
        while improved and not self._is_done():
            improved = False
            for ad, user in zip(*(self._pairs[self._order].T.tolist()), strict=True):
                improved |= not self._is_done() and self._improve(ad, user)
        for _ in range(SHAKES):
            if not self._is_done():
                self._shake(rng)
        for ad in self._live:  # a later seed may reach all that an earlier one does
            while (losses := abs(plan.coverages[ad].losses())).min(initial=1) <= NOTHING:
                plan.drop(ad, plan.coverages[ad].seeds[np.argmin(losses)])

    def _shake(self, rng: np.random.Generator) -> None:
        """Hand a few seeds to any ads, and perhaps force in one of an ad's better candidates."""
        picked = rng.permutation(len(self._pairs))[: rng.integers(4)]
        out = [(ad, user) for ad, user in self._pairs[picked].tolist()]
        into = [(int(rng.choice(self._live)), user) for _, user in out if rng.random() < 0.6]
        for ad in rng.choice(self._live, rng.integers(not out, 3)).tolist():
            coverage, order, scores, *_ = self._plan.candidates[ad]
            if useful := np.count_nonzero(scores):
                into.append((ad, int(coverage.users[order[int(useful * rng.random() ** 2)]])))
                out += map(tuple, self._pairs[self._pairs[:, 1] == into[-1][1]][:1].tolist())
        self._move(list(dict.fromkeys(out)), into, self._noise[picked].max(initial=0))

    def _work(self) -> int:
        return self._misses.work + sum(self._plan.coverages[ad].work for ad in self._live)

    def _is_done(self) -> bool:
        return self._is_perfect or self._work() > self._deadline

    def _survey(self) -> None:
        """Note every seed with its loss, and the ad that would gain most from a free slot."""
        plan, tolerances = self._plan, self._misses.tolerances
        seeds, cpe, gaps = plan.seeds(), plan.terms["cpe"], plan.gaps()
        ads = np.repeat(plan.ads, [len(users) for users in seeds])
        self._pairs = np.stack([ads, np.concatenate(seeds)], axis=1)
        self._losses = np.concatenate([coverage.losses() for coverage in plan.coverages])
        units = np.array([coverage.rating.sample.unit for coverage in plan.coverages])
        self._noise = NOISE_SHARE * cpe[ads] * np.sqrt(self._losses.clip(0) * units[ads])
        self._gaps, self._worth = gaps, -self._utility(ads, -self._losses, gaps)
        self._order = np.argsort(-self._worth, kind="stable")
        unmet = [ad for ad in self._live if self._misses.of(ad) > tolerances[ad]]
        self._is_perfect = not unmet and plan.paid <= NOTHING * cpe.max()
        last = np.full(len(cpe), np.inf)
        np.minimum.at(last, ads, self._losses)  # the next seed would bring about as much
        hunger = cpe * np.minimum(gaps, last)
        self._hungry = set(sorted(unmet, key=lambda ad: -hunger[ad])[:1])
        self._deadline -= MOVE_WORK * len(cpe) // 4 + 100 * len(ads)

    def _utility(self, ads: np.ndarray | int, change: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        """Return the money that ads would gain by a change in their engagements."""
        plan = self._plan
        return plan.terms["cpe"][ads] * (plan.miss(gaps[ads]) - plan.miss(gaps[ads] - change))

    def _improve(self, ad: int, user: int) -> bool:
        plan, seed, (ads, users), gaps = self._plan, (ad, user), self._pairs.T, self._gaps
        self._deadline -= MOVE_WORK * len(plan.ads) // 8 + 20 * len(users)
        if not len(found := np.flatnonzero((ads == ad) & (users == user))):
            return False
        loss, worth, noise = self._losses[found[0]], self._worth[found[0]], self._noise[found[0]]
        elsewhere = np.concatenate([coverage.gains(user) for coverage in plan.coverages])

        # Exchange with another ad's seed, judged as if the two changes did not overlap.
        exchange = self._utility(ad, plan.coverages[ad].gains(users) - loss, gaps)
        exchange += self._utility(ads, elsewhere[ads] - self._losses, gaps)
        best = int(np.argmax(np.where(ads == ad, -np.inf, exchange)))
        other, partner = self._pairs[best].tolist()
        swapped = [(other, user), (ad, partner)]
        if exchange[best] > -noise and self._move([seed, (other, partner)], swapped, noise):
            return True

        # Hand the user to the ad that gains most, and let the plan's weakest seed make room.
        gains = self._utility(np.array(plan.ads), elsewhere, gaps)
        taker, weakest = int(np.argmax(gains)), tuple(self._pairs[self._order[-1]].tolist())
        can_refill = plan.attention.total_price == 0 or gaps[ad] < loss
        if gains[taker] > (0 if can_refill else 0.8 * worth):
            for out in [[seed]] if can_refill or weakest == seed else [[seed], [seed, weakest]]:
                if self._move(out, [(taker, user)], noise):
                    return True
        return self._move([seed], [], noise)

    def _move(self, out: Sequence[Pair], into: Sequence[Pair], noise: float) -> bool:
        plan, prices = self._plan, self._plan.attention.price
        touched = {ad for ad, _ in (*out, *into)} | self._hungry

        def force() -> None:
            for pair in out:
                plan.drop(*pair)
            for ad, user in into:
                is_affordable = math.isfinite(prices[user] + plan.attention.total_price)
                if is_affordable and plan.coverages[ad].gains(user)[0] > 0:
                    plan.add(ad, user)

        def replace() -> None:
            if out and not into:  # the greedy would take it straight back, so it sits out at first
                usual, prices[out[0][1]] = prices[out[0][1]], math.inf
                fill_to_fit(plan, touched)
                prices[out[0][1]] = usual
            trim(plan, touched)

        self._deadline -= MOVE_WORK
        steps = [force, replace, lambda: refit(plan, touched)]
        if gained := attempt(self._misses, touched, steps, noise):
            attempt(self._misses, touched, [lambda: fill_to_fit(plan, touched)])
            self._survey()
        return gained
