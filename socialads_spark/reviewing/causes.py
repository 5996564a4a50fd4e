"""Splitting engagements into paid, earned and organic, by expectation and maximisation.

Each engagement has four possible causes, and each cause a hazard at its moment: the ad, if the user
was shown it; a friend who engaged before; anyone who did, through a tie that the graph lacks; and
the user alone, at an even rate over the ad's dates. The two in the middle are earned. Each ad has
its own strength for each cause, and all share the delays and the share of ties that are lacking.
"""

from typing import NamedTuple

import numpy as np

LAGS = np.append(0, 2.0 ** np.arange(25))  # seconds; the bounds of the bins of a delay
BINS = len(LAGS) - 1
ROUNDS = 100
FIRST_UNSEEN = 0.05  # ties that the graph lacks, over those that it has
RARE = 0.005  # of the clicks
STRAY = 1e-3  # of the organic rate, outside an ad's dates: enough that every row has a cause


class Evidence(NamedTuple):
    """The engagements of some ads. Each array has a row for each, unless it says otherwise."""

    ads: np.ndarray  # numbered from 0, ascending
    ctr: np.ndarray  # as given, or 0 for a user who had not been shown the ad
    click_bins: np.ndarray
    friend_hazards: np.ndarray  # float32, [rows, BINS]; of the edges from earlier friends, by delay
    crowd_hazards: np.ndarray  # the same from everyone earlier
    ties: np.ndarray  # [rows, 2]; the user's share of those: as of the edges, or an even one
    alone: np.ndarray  # the user's share of the visits, over the seconds that the ad ran
    clicks_due: np.ndarray  # [ads]; by the rates given
    responses_due: np.ndarray  # [ads]; by the chances given
    tick: np.ndarray  # the seconds to which its time is rounded
    is_counted: np.ndarray  # whether it is of the period; the others only inform the fit


class Shared(NamedTuple):
    """The parameters that all ads have in common."""

    clicks: np.ndarray = np.full(BINS, 1 / BINS)  # the share of the delays in each bin
    responses: np.ndarray = np.full(BINS, 1 / BINS)
    unseen: np.ndarray = np.full(2, FIRST_UNSEEN)  # of each of the two kinds of `Evidence.ties`
    unseen_error: float = 0.0  # relative, of their sum


class Split(NamedTuple):
    """Arrays are [3, ads], for paid, earned and organic."""

    counts: np.ndarray
    variances: np.ndarray  # from which engagement had which cause
    shifts: np.ndarray  # by one standard error of `Shared`, which moves all ads at once


def split(evidence: Evidence, known: Shared | None = None) -> tuple[Split, Shared]:
    """Fit each ad, and what they share unless that is `known`. Then no ad depends on another."""
    ads, ctr, click_bins, friends, crowd, ties, alone, clicks_due, responses_due, tick, _ = evidence
    shared, count = known or Shared(), len(clicks_due)
    widths = np.maximum(np.diff(LAGS), tick[:, None]).astype(np.float32)
    friends, crowd = friends / widths, crowd / widths
    ctr = ctr / widths[np.arange(len(ads)), click_bins]
    firsts = np.flatnonzero(np.diff(ads, prepend=-1))

    def sums(figures: np.ndarray) -> np.ndarray:
        totals = np.zeros((len(figures), count))
        totals[:, ads[firsts]] = np.add.reduceat(figures, firsts, axis=1) if len(ads) else 0
        return totals

    clicking, appeal, finding = np.ones((3, count))
    for turn in range(ROUNDS):
        if not (known and turn):
            by_ad, delays = ctr * shared.clicks[click_bins], shared.responses.astype(np.float32)
            by_friends, by_anyone = (friends * delays).sum(axis=1), (crowd * delays).sum(axis=1)
        hazards = np.empty((5, len(ads)))
        hazards[:3] = clicking[ads] * by_ad, appeal[ads] * by_friends, finding[ads] * alone + 1e-300
        hazards[3:] = appeal[ads] * by_anyone * ties.T * shared.unseen[:, None]
        shares = hazards / hazards.sum(axis=0)
        paid, seen, organic, *unseen = sums(shares)
        clicking, finding = (paid + 1) / (clicks_due + 1), organic + 0.1
        appeal = (seen + sum(unseen) + 1) / (responses_due * (1 + shared.unseen.sum()) + 1)
        if not known:
            weights = (shares[1] / by_friends.clip(1e-30)).astype(np.float32)
            responses = (friends * weights[:, None]).sum(axis=0, dtype=np.float64)
            responses = responses * delays + 1 / BINS
            clicks = np.bincount(click_bins, shares[0], BINS) + 1 / BINS
            lacking = (np.sum(unseen, axis=1) + FIRST_UNSEEN) / (seen.sum() + 1)
            shared = Shared(clicks / clicks.sum(), responses / responses.sum(), lacking)
    by_ties = shares[3] + shares[4]
    if not known:
        # What the engagements tell of the lacking ties, less what organic ones could explain.
        scores = shares[3:]
        overlaps, (alike,) = sums(scores * shares[2]), sums(shares[2:3] ** 2)
        information = np.einsum("in,jn", scores, scores) + np.eye(2)
        information -= np.einsum("ia,ja", overlaps, overlaps / (alike + 0.1))
        (a, b), (_, d) = information
        x, y = shared.unseen / shared.unseen.sum()
        error = np.sqrt((d * x * x - 2 * b * x * y + a * y * y) / (a * d - b * b))
        shared = shared._replace(unseen_error=float(error))
    shares, by_ties = shares * evidence.is_counted, by_ties * evidence.is_counted
    causes = np.array([shares[0], shares[1] + by_ties, shares[2]])
    # Where two causes could each have done it, the ad's own strengths are unsure too.
    contested, unsure = sums(np.array([by_ties * shares[2], by_ties]))
    variances = sums(causes * (1 - causes))
    variances[1:] += contested**2 / (organic - contested + 1)
    shifts = np.outer([0, 1, -1], np.minimum(unsure * shared.unseen_error, organic + unsure))
    # A click at a delay that hardly any other has may as well be none.
    shifts = shifts + np.outer([1, 0, -1], sums(shares[:1] * (shared.clicks < RARE)[click_bins]))
    return Split(sums(causes), variances, shifts), shared
