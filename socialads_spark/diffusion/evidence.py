"""What an ad's engagements so far say of its appeal, its click rates, and what is to come.

The appeal and a factor on the click rates each get a posterior, from who engaged among those who
were exposed.
"""

import functools
from typing import NamedTuple

import numpy as np

from socialads_spark.diffusion.graph import AS_GIVEN, LANES, Graph, edges_from, median
from socialads_spark.diffusion.lateness import Lateness
from socialads_spark.diffusion.priors import Priors, components

STEP = 0.04  # between the logarithms at which the likelihood, which is smooth, is computed
FINER = 16  # points of the posterior to each step, as a long log tells a factor within 1%
FACTORS = np.exp(STEP * np.arange(-100, 101))  # 1/55 to 55, past any post that has been measured
DELAYS = 2 ** np.arange(-12, 8, 0.5)  # times the usual one, at which the median delay is tried
BINS = 64  # of like chances, which count as one
FEW_UNEXPOSED = 100  # users; among fewer, those with no cause tell no rate
MOST_LAGS = 20_000  # more would tell the median delay no better
NEGLIGIBLE = 1e-6  # a chance of being reached yet that no sum would show


class Observed(NamedTuple):
    """One ad's logs, with the users ascending."""

    shown: np.ndarray  # once for each impression
    ctr: np.ndarray  # of those, as given
    engaged: np.ndarray
    ages: np.ndarray  # of those engagements in seconds; NaN if unknown
    tick: float  # the seconds to which times are rounded
    lateness: Lateness = Lateness()  # of `engaged`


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


class Trace(NamedTuple):
    """Who may have prompted whom in an ad's logs. Engaged users are numbered among themselves."""

    links: _Links
    # The edges to users who have not engaged.
    parent: np.ndarray
    target: np.ndarray
    p: np.ndarray
    clicked: np.ndarray  # for each impression, its user's number, or -1
    seed_ctr: np.ndarray  # of each engaged user's last impression, or 0
    elapsed: np.ndarray  # the share of each one's responses that the log would hold by now
    unprompted: float  # the chance that a user engages for no reason
    delay: float  # the likeliest median seconds that a response takes
    log_posterior: np.ndarray  # of that, at DELAYS

    def pending(self, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return who may yet be reached, and how likely. An edge that is still quiet is less so."""
        elapsed = self.elapsed[self.parent]
        p, elapsed, targets = (column[elapsed < 1] for column in (p, elapsed, self.target))
        users, places = np.unique(targets, return_inverse=True)
        p = p.astype(np.float64).clip(max=1 - 1e-9)
        chances = -np.expm1(np.bincount(places, np.log1p(-p) - np.log1p(-p * elapsed), len(users)))
        return users[chances > NEGLIGIBLE], chances[chances > NEGLIGIBLE]


def trace(graph: Graph, weights: np.ndarray, observed: Observed, priors: Priors) -> Trace:
    shown, ctr, engaged, ages, tick, lateness = observed
    parent, target, p = edges_from(graph, AS_GIVEN._replace(weights=weights), engaged)
    child, clicked = places_of(engaged, target), places_of(engaged, shown)
    inner, outer = np.flatnonzero(child >= 0), np.flatnonzero(child < 0)
    inner = inner[np.argsort(child[inner], kind="stable")]
    links = _possible_causes(parent[inner], child[inner], p[inner], ages, clicked, ctr)
    seed_ctr = np.zeros(len(engaged))
    seed_ctr[clicked[clicked >= 0]] = ctr[clicked >= 0]
    log_posterior = _fit_delay(links, ages, seed_ctr > 0, tick, lateness, priors)
    delay = priors.usual_delay_seconds * DELAYS[np.argmax(log_posterior)]
    elapsed = priors.share_due(ages + tick / 2 - lateness.lags()[:, None], delay).mean(axis=0)
    uncaused = np.sum((seed_ctr == 0) & (np.bincount(links.child, minlength=len(engaged)) == 0))
    is_exposed = np.zeros(graph.users, np.bool_)
    is_exposed[engaged] = is_exposed[target] = is_exposed[shown] = True
    unexposed = graph.users - np.count_nonzero(is_exposed) + uncaused
    # One of them may be the post's author.
    unprompted = max(priors.unprompted, (uncaused - 1) / (unexposed + FEW_UNEXPOSED))
    edges, elapsed = (parent[outer], target[outer], p[outer]), np.nan_to_num(elapsed, nan=1.0)
    return Trace(links, *edges, clicked, seed_ctr, elapsed, unprompted, delay, log_posterior)


def places_of(listed: np.ndarray, users: np.ndarray) -> np.ndarray:
    """Return each user's place among some that ascend, or -1."""
    places = listed.searchsorted(users)
    return np.where(np.append(listed, -1)[places] == users, places, -1)


def infer(graph: Graph, weights: np.ndarray, observed: Observed, priors: Priors) -> Inferred:
    shown, ctr, engaged = observed[:3]
    found = trace(graph, weights, observed, priors)
    links, parent, _, p, clicked, seed_ctr, elapsed, unprompted = found[:8]

    def of_edges(chances: np.ndarray, appeal: np.ndarray | float) -> np.ndarray:
        if priors.appeal_deviation is None:  # the chances themselves may be off, sure ones too
            return np.minimum(appeal * chances, 1)
        return 1 - (1 - chances) ** appeal

    def of_clicks(rates: np.ndarray, factor: np.ndarray | float) -> np.ndarray:
        return np.minimum(factor * rates, 1)

    grid, heeded = FACTORS[:, None], 1 - priors.odd_failure
    counts, chances = _binned(p * elapsed[parent])
    edge_failures = np.sum(counts * np.log1p(-heeded * of_edges(chances, grid)), axis=1)
    is_last = np.diff(shown, append=-1) != 0  # a user who engaged passed over the earlier showings
    counts, rates = _binned(ctr[(clicked < 0) | ~is_last])
    click_failures = np.sum(counts * np.log1p(-heeded * of_clicks(rates, grid)), axis=1)
    caused, likeliest = links.p * elapsed[links.parent], np.zeros(len(engaged))
    np.maximum.at(likeliest, links.child, caused)
    # An appeal acts on an edge's own chance, and cannot make up for the doubt of who came first.
    is_likeliest, share = caused == likeliest[links.child], np.ones(len(engaged))
    share[links.child[is_likeliest]] = links.share[is_likeliest]
    missed = np.bincount(links.child, np.log1p(-caused.clip(max=1 - 1e-9)), len(engaged))
    by_others = -np.expm1(missed - np.log1p(-likeliest.clip(max=1 - 1e-9))).clip(max=0)

    def successes(counts: np.ndarray, chances: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
        unexplained = (1 - chances) * (1 - otherwise) * (1 - unprompted)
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
    p = heeded * of_edges(p.astype(np.float64), median(appeals))
    return Inferred(appeals, click_factors, *found.pending(p))


def quantiles(deviation: float | None, log_likelihood: np.ndarray | float = 0.0) -> np.ndarray:
    """Return LANES equally likely factors of a posterior, given its likelihood at FACTORS."""
    logs, log_prior = _log_prior(deviation)
    likelihood = np.interp(logs, logs[::FINER], np.broadcast_to(log_likelihood, len(FACTORS)))
    return np.exp(logs[_lane_places(log_prior + likelihood)])


@functools.lru_cache
def _log_prior(deviation: float | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the logarithms of a fine grid of factors, and that of each one's prior chance."""
    half = len(FACTORS) // 2 * FINER
    logs, prior = STEP / FINER * np.arange(-half, half + 1), np.zeros(2 * half + 1)
    for weight, spread in components(deviation):
        density = np.exp(-((logs / max(spread, 1e-9)) ** 2) / 2)
        prior += weight * density / density.sum()
    with np.errstate(divide="ignore"):
        return logs, np.log(prior)


def delays(priors: Priors, log_posterior: np.ndarray | None = None) -> np.ndarray:
    """Return LANES equally likely median delays in seconds, by a posterior or else the prior."""
    logs = _delay_prior(priors) if log_posterior is None else log_posterior
    return priors.usual_delay_seconds * DELAYS[_lane_places(logs)]


def _delay_prior(priors: Priors) -> np.ndarray:
    return -((np.log(DELAYS) / priors.delay_deviation) ** 2) / 2


def _lane_places(log_posterior: np.ndarray) -> np.ndarray:
    mass = np.cumsum(np.exp(log_posterior - log_posterior.max()))
    return np.searchsorted(mass, mass[-1] * (np.arange(LANES) + 0.5) / LANES)


def _binned(*chances: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return how many rows have about the same chances, and each column's means over those."""
    bins = [(BINS * np.sqrt(column)).astype(np.int64) for column in chances]
    keys = np.ravel_multi_index(bins, (BINS + 1,) * len(bins))
    _, keys, counts = np.unique(keys, return_inverse=True, return_counts=True)
    return counts, *(np.bincount(keys, column, len(counts)) / counts for column in chances)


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


def _fit_delay(
    links: _Links,
    ages: np.ndarray,
    is_seed: np.ndarray,
    tick: float,
    lateness: Lateness,
    priors: Priors,
) -> np.ndarray:
    """Return the logarithm of the posterior of the median delay, at DELAYS."""
    lags = ages[links.parent] - ages[links.child]
    timed = np.flatnonzero((lags >= 0) & ~is_seed[links.child])
    timed = timed[np.lexsort((-links.p[timed], links.child[timed]))]
    likeliest = timed[np.flatnonzero(np.diff(links.child[timed], prepend=-1))]
    likeliest = likeliest[:: len(likeliest) // MOST_LAGS + 1]
    lags, waited = lags[likeliest], ages[links.parent[likeliest]] + tick / 2
    waited = np.maximum(waited - lateness.mean, lags + tick / 2)
    medians = priors.usual_delay_seconds * DELAYS[:, None]

    def by(seconds: np.ndarray) -> np.ndarray:
        return priors.share_due(seconds, medians)

    seen = (by(lags + tick / 2) - by(lags - tick / 2)) / by(waited)  # only if it had time to end
    return np.sum(np.log(np.fmax(seen, 1e-30)), axis=1) + _delay_prior(priors)
