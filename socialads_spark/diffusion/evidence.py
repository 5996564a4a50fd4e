"""What an ad's engagements so far say of its appeal, its click rates, and what is to come.

The appeal and a factor on the click rates each get a posterior, from who engaged among those who
were exposed.
"""

from typing import NamedTuple

import numpy as np

from socialads_spark.diffusion.graph import AS_GIVEN, LANES, Graph, edge_chances, median
from socialads_spark.diffusion.priors import Priors, components

STEP = 0.04  # between the logarithms at which the likelihood, which is smooth, is computed
FINER = 16  # points of the posterior to each step, as a long log tells a factor within 1%
FACTORS = np.exp(STEP * np.arange(-100, 101))  # 1/55 to 55, past any post that has been measured
BINS = 64  # of like chances, which count as one
MOST_LAGS = 20_000  # more would tell the median delay no better
NEGLIGIBLE = 1e-6  # a chance of being reached yet that no sum would show


class Observed(NamedTuple):
    """One ad's logs, with the users ascending."""

    shown: np.ndarray
    ctr: np.ndarray  # of those, as given
    engaged: np.ndarray
    ages: np.ndarray  # of those engagements in seconds; NaN if unknown
    tick: float  # the seconds to which times are rounded


class Inferred(NamedTuple):
    """One ad's posteriors, and the users whom its recent engagements may yet reach."""

    appeals: np.ndarray  # [LANES], ascending and equally likely
    click_factors: np.ndarray
    pending: np.ndarray  # uint32
    pending_chances: np.ndarray


class _Links(NamedTuple):
    """Edges between engaged users, who are numbered among those, by child."""

    parent: np.ndarray
    child: np.ndarray
    p: np.ndarray  # times the share
    share: np.ndarray  # the chance that the parent was there to prompt the child


def infer(graph: Graph, weights: np.ndarray, observed: Observed, priors: Priors) -> Inferred:
    shown, ctr, engaged, ages, tick = observed
    parent, target, p = _edges_from(graph, weights, engaged)
    number = np.full(graph.users, -1, np.int32)
    number[engaged] = np.arange(len(engaged))
    child, clicked = number[target], number[shown]
    inner, outer = np.flatnonzero(child >= 0), np.flatnonzero(child < 0)
    inner = inner[np.argsort(child[inner], kind="stable")]
    links = _possible_causes(parent[inner], child[inner], p[inner], ages, clicked, ctr)
    seed_ctr = np.zeros(len(engaged))
    seed_ctr[clicked[clicked >= 0]] = ctr[clicked >= 0]
    is_seed = seed_ctr > 0
    elapsed = _share_elapsed(links, ages, is_seed, tick, priors)
    parent, target, p = parent[outer], target[outer], p[outer]

    def of_edges(chances: np.ndarray, appeal: np.ndarray | float) -> np.ndarray:
        if priors.appeal_deviation is None:  # the chances themselves may be off, sure ones too
            return np.minimum(appeal * chances, 1)
        return 1 - (1 - chances) ** appeal

    def of_clicks(rates: np.ndarray, factor: np.ndarray | float) -> np.ndarray:
        return np.minimum(factor * rates, 1)

    grid, heeded = FACTORS[:, None], 1 - priors.odd_failure
    counts, chances = _binned(p * elapsed[parent])
    edge_failures = np.sum(counts * np.log1p(-heeded * of_edges(chances, grid)), axis=1)
    counts, rates = _binned(ctr[clicked < 0])
    click_failures = np.sum(counts * np.log1p(-heeded * of_clicks(rates, grid)), axis=1)
    caused, likeliest = links.p * elapsed[links.parent], np.zeros(len(engaged))
    np.maximum.at(likeliest, links.child, caused)
    # An appeal acts on an edge's own chance, and cannot make up for the doubt of who came first.
    is_likeliest, share = caused == likeliest[links.child], np.ones(len(engaged))
    share[links.child[is_likeliest]] = links.share[is_likeliest]
    missed = np.bincount(links.child, np.log1p(-caused.clip(max=1 - 1e-9)), len(engaged))
    by_others = -np.expm1(missed - np.log1p(-likeliest.clip(max=1 - 1e-9))).clip(max=0)

    def successes(counts: np.ndarray, chances: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
        unexplained = (1 - chances) * (1 - otherwise) * (1 - priors.unprompted)
        return np.sum(counts * np.log1p(-unexplained), axis=1)

    own = np.minimum(likeliest / share, 1)
    counts, first, shares, others, rates = _binned(own, share, by_others, seed_ctr)

    def by_edges(appeal: np.ndarray | float) -> np.ndarray:
        return 1 - (1 - shares * of_edges(first, appeal)) * (1 - others) ** appeal

    # An engaged seed may owe it to a friend or to the ad, so each factor is fitted given the other.
    click_factor = 1.0
    for _ in range(2):
        fit = successes(counts, by_edges(grid), of_clicks(rates, click_factor))
        appeals = quantiles(priors.appeal_deviation, edge_failures + fit)
        by_edge = by_edges(median(appeals))
        fit = successes(counts, of_clicks(rates, grid), by_edge)
        click_factors = quantiles(priors.ctr_deviation, click_failures + fit)
        click_factor = median(click_factors)
    is_open = elapsed[parent] < 1
    p = heeded * of_edges(p[is_open].astype(np.float64), median(appeals))
    return Inferred(appeals, click_factors, *_pending(target[is_open], p, elapsed[parent[is_open]]))


def quantiles(deviation: float | None, log_likelihood: np.ndarray | float = 0.0) -> np.ndarray:
    """Return LANES equally likely factors of a posterior, given its likelihood at FACTORS."""
    half = len(FACTORS) // 2 * FINER
    logs, prior = STEP / FINER * np.arange(-half, half + 1), np.zeros(2 * half + 1)
    for weight, spread in components(deviation):
        density = np.exp(-((logs / max(spread, 1e-9)) ** 2) / 2)
        prior += weight * density / density.sum()
    likelihood = np.interp(logs, logs[::FINER], np.broadcast_to(log_likelihood, len(FACTORS)))
    with np.errstate(divide="ignore"):
        posterior = np.log(prior) + likelihood
    mass = np.cumsum(np.exp(posterior - posterior.max()))
    return np.exp(logs[np.searchsorted(mass, mass[-1] * (np.arange(LANES) + 0.5) / LANES)])


def _binned(*chances: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return how many rows have about the same chances, and each column's means over those."""
    bins = [(BINS * np.sqrt(column)).astype(np.int64) for column in chances]
    keys = np.ravel_multi_index(bins, (BINS + 1,) * len(bins))
    _, keys, counts = np.unique(keys, return_inverse=True, return_counts=True)
    return counts, *(np.bincount(keys, column, len(counts)) / counts for column in chances)


def _edges_from(graph: Graph, weights: np.ndarray, users: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return, for each edge that leaves these users, which one it leaves, its target and its p."""
    begins, ends = (graph.nodes["start"][users + k].astype(np.int64) for k in (0, 1))
    degrees = ends - begins
    slots = np.arange(degrees.sum()) + np.repeat(ends - np.cumsum(degrees), degrees)
    p = edge_chances(graph, users, AS_GIVEN._replace(weights=weights))
    parents = np.repeat(np.arange(len(users), dtype=np.int32), degrees)
    return parents, graph.slots["target"][slots], p


def _possible_causes(
    parent: np.ndarray,
    child: np.ndarray,
    p: np.ndarray,
    ages: np.ndarray,
    shown: np.ndarray,
    ctr: np.ndarray,
) -> _Links:
    """Drop the parents who engaged later than their child.

    Where times do not tell, a parent is discounted by the chance that this very child prompted it.
    """
    pull = np.bincount(child, p, len(ages)).astype(np.float64)
    pull[shown[shown >= 0]] += ctr[shown >= 0] / np.maximum(1 - ctr[shown >= 0], 1e-9)
    keys, turned = child.astype(np.int64) << 32 | parent, parent.astype(np.int64) << 32 | child
    back = np.searchsorted(keys, turned).clip(max=len(keys) - 1)
    p_back = np.where(keys[back] == turned, p[back], 0)
    # Whichever of the two came first needed a cause other than the second.
    on_parent, on_child = (pull[parent] - p_back).clip(1e-9), (pull[child] - p).clip(1e-9)
    owed = on_child * p_back / (on_child * p_back + on_parent * (p + on_child))
    lags = ages[parent] - ages[child]
    share = np.where(lags > 0, 1, np.where(lags < 0, 0, 1 - owed))
    return _Links(*(column[p * share > 0] for column in (parent, child, p * share, share)))


def _share_elapsed(
    links: _Links, ages: np.ndarray, is_seed: np.ndarray, tick: float, priors: Priors
) -> np.ndarray:
    """Return, for each engaged user, the share of its followers' responses that are due by now."""
    lags = ages[links.parent] - ages[links.child]
    timed = np.flatnonzero((lags >= 0) & ~is_seed[links.child])
    timed = timed[np.lexsort((-links.p[timed], links.child[timed]))]
    likeliest = timed[np.flatnonzero(np.diff(links.child[timed], prepend=-1))]
    likeliest = likeliest[:: len(likeliest) // MOST_LAGS + 1]
    lags, waited = lags[likeliest], ages[links.parent[likeliest]] + tick / 2
    medians = priors.usual_delay_seconds * 2 ** np.arange(-12, 8, 0.5)[:, None]

    def by(seconds: np.ndarray, delay: np.ndarray = medians) -> np.ndarray:
        return 1 - 1 / (
            1 + np.maximum(seconds, 0) ** priors.delay_shape / delay**priors.delay_shape
        )

    seen = (by(lags + tick / 2) - by(lags - tick / 2)) / by(waited)  # only if it had time to end
    prior = (np.log(medians[:, 0] / priors.usual_delay_seconds) / priors.delay_deviation) ** 2 / 2
    best = np.argmax(np.sum(np.log(np.fmax(seen, 1e-30)), axis=1) - prior)
    return np.nan_to_num(by(ages + tick / 2, medians[best]), nan=1.0)


def _pending(targets: np.ndarray, p: np.ndarray, elapsed: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return who may yet be reached, and how likely. An edge that is still quiet is less so."""
    users, places = np.unique(targets, return_inverse=True)
    chances = -np.expm1(np.bincount(places, np.log1p(-p) - np.log1p(-p * elapsed), len(users)))
    return users[chances > NEGLIGIBLE], chances[chances > NEGLIGIBLE]
