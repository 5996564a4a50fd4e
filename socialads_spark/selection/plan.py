"""An allocation in the making, which the optimisers of this folder work on."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from socialads_spark.jit.compiled import kernel
from socialads_spark.jit.packed import packed_copies, put
from socialads_spark.selection.attention import Attention, Limits
from socialads_spark.selection.coverage import NO_RIVALS, Coverage, CoverageArrays, gain_at
from socialads_spark.selection.heap import new_heap
from socialads_spark.selection.ordering import descending
from socialads_spark.selection.ratings import NOBODY, Rating

# Of each ad. All but the first are in engagements.
TERMS = np.dtype(
    [
        ("cpe", "f8"),
        ("aim", "f8"),
        ("slack", "f8"),  # an ad stops so near its aim
        ("price", "f8"),  # of a seed, as its candidates were last ranked
        ("smallest", "f8"),  # the least that a candidate brings
        ("risk", "f8"),  # of the seeds that were added since the ad had none
    ]
)

LEAST_COST = 1e-6  # of overshoot, so that of two plans that bill alike the smaller is better

Mapper = Callable[..., Iterable]


class AdArrays(NamedTuple):
    """One ad's coverage, and its candidates by their scores with no seeds."""

    coverage: CoverageArrays
    order: np.ndarray  # uint32, [places]; the best first
    scores: np.ndarray  # float32, [places], in that order; engagements for each unit of cost
    risks: np.ndarray  # float32, [places]; shares of the means, or empty where risk is free
    heap: np.ndarray  # the greedy's scratch


class Plan:
    """Every ad's seeds, terms and candidates. `mapper` may work on several ads at once."""

    def __init__(
        self, cpe: ArrayLike, limits: Limits, mapper: Mapper = map, overshoot_cost: float = 1.0
    ) -> None:
        self.overshoot_cost = max(overshoot_cost, LEAST_COST)
        self.limits, self.attention, self.mapper = limits, Attention(limits), mapper
        self._is_open = np.isfinite(self.attention.price)
        self.terms = np.zeros(np.size(cpe), TERMS)
        self.terms["cpe"] = cpe
        self.ads = range(np.size(cpe))
        self._taken: dict[int, np.ndarray] = {}
        self.coverages = [Coverage(NOBODY)] * len(self.ads)
        self.candidates = [_unranked(self.coverages[0])] * len(self.ads)
        self.arrays = packed_copies(self.candidates[0], len(self.ads))

    def keep_apart(self, ads: Iterable[int]) -> None:
        """Let no two of these ads have the same seed. They must have no ratings yet."""
        taken = np.zeros(len(self._is_open) // 8 + 1, np.uint8)
        self._taken |= dict.fromkeys(ads, taken)

    def rate(self, ratings: Mapping[int, Rating]) -> None:
        """Give these ads new ratings, and no seeds."""
        for ad in ratings:
            if self.coverages[ad].count:
                self.clear([ad])
        taken = [self._taken.get(ad, NO_RIVALS) for ad in ratings]
        coverages = self.mapper(Coverage, ratings.values(), taken)
        for ad, coverage in zip(ratings, coverages, strict=True):
            self.coverages[ad], self.candidates[ad] = coverage, _unranked(coverage)
            put(self.arrays, ad, self.candidates[ad])

    def rank(self, ads: Iterable[int], prices: ArrayLike) -> None:
        """Order the candidates of ads with no seeds by engagements for each unit of cost."""

        def rank_one(ad: int) -> None:
            (_, order, scores, *_), terms = self.candidates[ad], self.terms[ad]
            terms["smallest"] = _score(self.candidates[ad], terms["price"], self._is_open)
            order[:] = descending(scores)
            scores[:] = scores[order]

        self.terms["price"][ads := list(ads)] = prices
        list(self.mapper(rank_one, ads))

    def gap(self, ad: int) -> float:
        """Return the engagements that an ad lacks of its aim, which are negative past it."""
        return float(self.terms[ad]["aim"]) - self.coverages[ad].engagements

    def gaps(self) -> np.ndarray:
        return np.array([self.gap(ad) for ad in self.ads])

    def miss(self, gaps: Any) -> Any:
        """Return what it costs to lack so many engagements, in engagements that are not won."""
        return np.maximum(gaps, -self.overshoot_cost * gaps)

    @property
    def paid(self) -> float:
        """The penalties that this wave's seeds run up."""
        return float(self.attention.ledger["paid"])

    def seeds(self) -> list[np.ndarray]:
        return [coverage.seeds for coverage in self.coverages]

    def add(self, ad: int, users: ArrayLike) -> None:
        self.attention.take(users)
        self.coverages[ad].add(users)

    def drop(self, ad: int, users: ArrayLike) -> None:
        self.attention.release(users)
        self.coverages[ad].remove(users)

    def clear(self, ads: Iterable[int]) -> None:
        for ad in ads:
            self.attention.release(self.coverages[ad].seeds)
            self.coverages[ad].clear()
            self.terms[ad]["risk"] = 0

    def become(self, seeds: Mapping[int, np.ndarray]) -> None:
        """Give these ads these seeds, by the least change."""
        before = {ad: self.coverages[ad].seeds for ad in seeds}
        for ad, wanted in seeds.items():
            self.drop(ad, before[ad][_is_absent(before[ad], wanted)])
        for ad, wanted in seeds.items():
            self.add(ad, wanted[_is_absent(wanted, before[ad])])


def _unranked(coverage: Coverage) -> AdArrays:
    rating, places = coverage.rating, len(coverage.rating.users)
    scores = np.zeros(places, np.float32)
    risks = np.zeros(places if rating.risks else 0, np.float32)
    return AdArrays(coverage.arrays, np.zeros(places, np.uint32), scores, risks, new_heap(places))


def _is_absent(users: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return `~np.isin`, without its overhead on a few seeds."""
    ordered = np.sort(others)
    return ordered.searchsorted(users, "left") == ordered.searchsorted(users, "right")


@kernel
def _score(ad: AdArrays, price: float, is_open: np.ndarray) -> float:
    """Fill `ad.scores` by place, and return the least that a user brings who `is_open` to ads."""
    (coverage, _, scores, risks, _), smallest = ad, np.inf
    for place in range(len(scores)):
        adds = gain_at(coverage, place) * is_open[coverage.users[place]]
        risk = risks[place] if len(risks) else 0.0
        scores[place] = adds / (price + risk * adds) if adds > 0 and risk < 1 else 0.0
        smallest = min(smallest, adds if scores[place] else np.inf)
    return smallest
