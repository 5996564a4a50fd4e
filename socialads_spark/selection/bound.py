"""An upper bound on the best objective that any allocation can reach.

Utility never exceeds revenue. On the sample, revenue less cost is at most the Lagrangian dual of
its linear relaxation, at any multipliers: one for each set, one for each budget. Subgradient steps
only make the bound tighter. A margin then carries it from the sample to the real graph.
"""

import functools
import math

import numpy as np

from socialads_spark.jit.compiled import kernel
from socialads_spark.selection.attention import Limits
from socialads_spark.selection.coverage import Coverage, sum_over_sets
from socialads_spark.selection.plan import Plan

CONFIDENCE = 0.999
SAMPLE_SIZES = 64  # the margin is spread over this many sizes at which a sample might stop
EFFORT = 4_000_000_000  # members touched, which take a few seconds
AD_WORK = 100_000  # the interpreter's measured part of a step, for each ad
MOST_STEPS, FIRST_STEP = 120, 0.2  # more or other steps were not found to tighten it
MEMORY = 0.5  # how much of the last direction a step keeps; plain subgradients zigzag
TIGHT_ENOUGH = 0.002  # above the plan's own objective; the margin is wider than that
SMALL_CTR = 0.5  # up to here, tangents to 1 - exp(-x) are far tighter than min(1, x)


def earned(plan: Plan, budgets: np.ndarray) -> float:
    """Return a plan's revenue less its penalties, by its ratings."""
    values = plan.terms["cpe"] * [coverage.engagements for coverage in plan.coverages]
    return float(np.minimum(values, budgets).sum()) - plan.paid


def sampling_margin(plan: Plan, revenue: float) -> float:
    """Return how far the best true revenue may lie above a bound of `revenue` on the sample.

    By Chernoff, an ad's sampled value falls short of its true value v by more than sqrt(2 a c v)
    with chance exp(-a), where c is the money that a set stands for. Cauchy-Schwarz sums the ads.
    """
    exponent, set_values = math.log(len(plan.ads) * SAMPLE_SIZES / (1 - CONFIDENCE)), 0.0
    for cpe, coverage in zip(plan.terms["cpe"], plan.coverages, strict=True):
        sample = coverage.rating.sample
        heaviest = sample.large_weight if sample.large_weight > 1 else sample.cut
        set_values += cpe * sample.unit * (1 + heaviest)
    half = exponent * set_values
    return half + math.sqrt(half * half + 2 * half * max(revenue, 0.0))


class _AdDual:
    """One ad's multipliers. A set counts at most constant(z) + z x the strength of its seeds."""

    def __init__(self, coverage: Coverage, cpe: float, budget: float, weights: np.ndarray) -> None:
        self.sample, self.ctr = coverage.rating.sample, coverage.arrays.ctr
        self.budget, self.weights, self.set_value = budget, weights, cpe * self.sample.unit
        self.smooth = bool(self.ctr.max() <= SMALL_CTR)
        self.strength = -np.log1p(-self.ctr) if self.smooth else self.ctr
        self.places = np.arange(len(self.sample.users))
        self.ceilings = self._values(weights).astype(np.float32)  # with every z at 1
        missed, sure = coverage.arrays.missed, coverage.arrays.sure
        # Each set's weight x its z. Steps wait on memory, which 32 bits halve.
        self.weighted = (missed * np.where(sure > 1, 0, 0.5**sure)).astype(np.float32)
        self.constant = float(
            np.sum(weights * self._constant(self.weighted / weights), dtype=float)
        )
        self.load = np.zeros(len(weights), np.float32)  # the seeds' strength, averaged over steps
        # The budget's multiplier: 1 counts the ad's value, 0 its budget.
        self.share = 1.0 if cpe * coverage.engagements < 0.99 * budget else 0.5
        self.values = np.empty(0)

    def _constant(self, z: np.ndarray) -> np.ndarray:
        return 1 - z + z * np.log(np.maximum(z, 1e-300)) if self.smooth else 1 - z

    def keep_above(self, money: float) -> int:
        """Price only the users who could be worth this much. Returns the work of a step."""
        starts, self.places = self.sample.place_starts, np.flatnonzero(self.ceilings > money)
        members = int((starts[self.places + 1] - starts[self.places]).sum())
        return members + 4 * len(self.weights) + 100 * len(self.places) + AD_WORK

    def _values(self, weighted: np.ndarray) -> np.ndarray:
        sample, places, sums = self.sample, self.places, np.empty(len(self.places))
        sum_over_sets(sample.place_starts, sample.sets, weighted, places, sums)
        alone = sample.alone[places] * self.ctr[places]
        return self.set_value * (self.strength[places] * sums + alone)

    def price(self) -> np.ndarray:
        self.values = self._values(self.weighted)
        return self.share * self.values

    def fixed_part(self) -> float:
        return (1 - self.share) * self.budget + self.share * self.set_value * self.constant

    def step(self, chosen: np.ndarray, size: float) -> None:
        value = self.set_value * self.constant + float(self.values[chosen].sum())
        excess = value / self.budget - 1 if value < 2 * self.budget else 1.0
        self.share = min(1.0, max(0.0, self.share - size * excess))
        self.constant = _step(
            self.sample.place_starts,
            self.sample.sets,
            self.places[chosen],
            self.strength,
            self.smooth,
            size,
            self.load,
            self.weights,
            self.weighted,
        )


@kernel
def _step(
    starts: np.ndarray,
    sets: np.ndarray,
    chosen: np.ndarray,
    strength: np.ndarray,
    smooth: bool,
    size: float,
    load: np.ndarray,
    weights: np.ndarray,
    weighted: np.ndarray,
) -> float:
    """Take a projected subgradient step on `weighted`, and return the sets' constant part."""
    for place in chosen:
        for i in range(starts[place], starts[place + 1]):
            load[sets[i]] += (1 - MEMORY) * strength[place]
    constant = 0.0
    for i in range(len(weights)):
        z = float(np.float64(weighted[i] / weights[i]))
        if smooth:
            z += size * (math.exp(-load[i]) - z)
            constant += weights[i] * z * math.log(max(z, 1e-300))
        else:
            z = min(1.0, max(0.0, z + size * (1 - load[i])))
        constant += weights[i] * (1 - z)
        weighted[i] = weights[i] * z
        load[i] = MEMORY * load[i] if load[i] > 1e-9 else 0.0
    return constant


def best_pairs(
    values: np.ndarray, users: np.ndarray, limits: Limits, ads: int
) -> tuple[float, np.ndarray]:
    """Return the most that pairs of fixed value can net within the limits, and those pairs.

    Both costs are convex, so taking each user's pairs, and then all, from the best down is exact.
    """
    pairs = np.flatnonzero((values > 0) & (limits.attention[users] > 0))
    if limits.total_penalty > 0 and len(pairs) > limits.seeds_left:
        # No more seeds than this can pay, and a user holds at most `ads` of the best pairs.
        beyond = max(0.0, math.log(values.max()) - math.log(limits.total_penalty)) + 1
        enough = int(max(limits.seeds_left, 0) + beyond) * ads
        if enough < len(pairs):
            pairs = pairs[np.argpartition(-values[pairs], enough)[:enough]]
    pairs = pairs[np.lexsort((pairs, -values[pairs], users[pairs]))]
    owners = users[pairs]
    load = np.arange(len(pairs)) - np.searchsorted(owners, owners)
    net = values[pairs] - limits.user_prices(owners, load)
    pairs, net = pairs[net > 0], net[net > 0]
    order = np.argsort(-net, kind="stable")
    net = net[order] - limits.total_prices(np.arange(len(net)))
    return float(net[net > 0].sum()), pairs[order[net > 0]]


def dual_bound(plan: Plan, budgets: np.ndarray) -> float:
    """Return a bound on the best revenue less cost, on the samples of the ads with a budget."""
    mapper = plan.mapper
    # Ads may share a sample.
    weights = functools.cache(lambda shared: shared.weights().astype(np.float32))
    duals = [
        _AdDual(coverage, cpe, budget, weights(coverage.rating.sample))
        for coverage, cpe, budget in zip(plan.coverages, plan.terms["cpe"], budgets, strict=True)
        if budget
    ]

    def evaluate() -> tuple[float, list[np.ndarray], float]:
        values = np.concatenate(list(mapper(_AdDual.price, duals)))
        users = np.concatenate([dual.sample.users[dual.places] for dual in duals])
        net, pairs = best_pairs(values, users, plan.limits, len(duals))
        starts, pairs = np.cumsum([0, *(len(dual.places) for dual in duals)]), np.sort(pairs)
        chosen = np.split(pairs, np.searchsorted(pairs, starts[1:-1]))
        chosen = [places - start for places, start in zip(chosen, starts, strict=False)]
        is_full = len(pairs) >= plan.limits.seeds_left > 0
        weakest = float(values[pairs].min()) if is_full else 0.0
        return net + sum(dual.fixed_part() for dual in duals), chosen, weakest

    # Only an evaluation over all users is a bound: the steps between leave out the hopeless.
    first, _, weakest = evaluate()
    work = sum(dual.keep_above(0.8 * weakest) for dual in duals)
    steps = min(MOST_STEPS, EFFORT // work)
    objective = earned(plan, budgets)
    for number in range(steps):
        bound, chosen, _ = evaluate()
        if bound <= (1 + TIGHT_ENOUGH) * objective:
            break
        size = FIRST_STEP * (1 - number / steps) ** 2 + 0.001
        list(mapper(_AdDual.step, duals, chosen, [size] * len(duals)))
    for dual in duals:
        dual.keep_above(-1.0)
    return min(first, evaluate()[0])
