"""The driver's half of a round: it pools the shards' tallies, and moves a fit to match them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from socialads_spark.jit.compiled import as_input, kernel
from socialads_spark.learning.fit.appeal import TINY, Appeal, fit_appeal, item_evidence
from socialads_spark.learning.fit.credit import Params, Sums
from socialads_spark.learning.fit.factors import EXPOSURE, WINS, Factor, Prior, feature_columns
from socialads_spark.learning.fit.rounds import Rows
from socialads_spark.learning.lags import Period, Timeline
from socialads_spark.learning.prepare.history import History
from socialads_spark.storage.staging import StagedTable

# Each prior is worth a few responses at most, so that any real log outweighs it.
OPENNESS = Prior(mean=0.02, wins=0.1, variance=0.5)
SWAY = Prior(mean=1.0, wins=1.0, variance=0.5)
EDGE = Prior(mean=1.0, wins=5.0, variance=0.5)
ACTIVITY = Prior(mean=1.0, wins=0.1, variance=1.0)
TOPIC = Prior(mean=1.0, wins=3.0, variance=0.05)  # of each factor, on top of the overall rate


class Overall(NamedTuple):
    """The fit over all topics, on top of which one topic is fitted."""

    rates: Sequence[StagedTable]  # of each shard's edges
    out_variance: np.ndarray  # as in `Fit`


@dataclass(frozen=True)
class Fit:
    """All that is known of the rates after some rounds, but for the factors of single edges."""

    params: Params
    sway: Factor
    openness: Factor
    activity: Factor
    appeal: Appeal
    out_variance: np.ndarray  # [users]: the relative variance of the summed rate out of each
    overall: Overall | None = None  # for one topic
    presence: np.ndarray | None = None  # [users]: how active each is now, against the fitted past
    prompted: float = 0.0  # actions put down to friends
    # [users]: responses that had another cause
    coincident: np.ndarray = field(default_factory=lambda: np.empty(0))
    change: float = np.inf  # in the last round


class ItemTallies(NamedTuple):
    """What the update of the users' factors hands on to that of the items' appeal."""

    credit: np.ndarray  # [items, 3], from `tally_items`
    out_rates: np.ndarray  # [users, 3], for `sum_offers`


def user_features(degrees: np.ndarray, activity: Factor) -> np.ndarray:
    return np.hstack([degrees, feature_columns(activity.mean)])


def first_guess(history: History, degrees: np.ndarray) -> Fit:
    timeline = history.timeline
    bins, widths = len(timeline.bounds), np.diff(timeline.knots)
    params = Params(
        Period(-np.inf, timeline.last),
        history.delay_of_pairs(timeline.last_bin),
        by_crowd=0.3 / bins / widths,
        by_age=0.3 * timeline.actions / timeline.items / bins / widths,
        by_kind=np.ones(2),
        openness_variance=OPENNESS.variance,
        edge_variance=EDGE.variance,
    )
    activity = Factor.start(ACTIVITY, degrees)
    features = user_features(degrees, activity)
    sway, openness = Factor.start(SWAY, features), Factor.start(OPENNESS, features)
    out_variance = np.zeros(len(degrees), np.float32)
    return Fit(params, sway, openness, activity, Appeal.alike(timeline.items), out_variance)


def topic_guess(fit: Fit, topic: int, rates: Sequence[StagedTable], appeal: Appeal) -> Fit:
    """Start the fit of one topic. Delays and the background stay as they are over all topics."""
    factor = Factor.start(TOPIC, np.empty((len(fit.out_variance), 0), np.float32))
    params = fit.params._replace(
        period=fit.params.period._replace(topic=topic),
        by_kind=np.ones(2),
        openness_variance=TOPIC.variance,
        edge_variance=TOPIC.variance,
    )
    appeal = replace(appeal, likelihood=0 * appeal.likelihood)
    overall = Overall(rates, fit.out_variance)
    return Fit(params, factor, factor, fit.activity, appeal, fit.out_variance, overall)


def with_new_factors(
    fit: Fit, outcomes: Iterable[tuple[Rows, Rows, Sums]], history: History, degrees: np.ndarray
) -> tuple[Fit, ItemTallies | None]:
    """Update all but the appeal. The item tallies are None for a fit that keeps its appeal."""
    by_source = np.zeros((history.network.users, 7), np.float32)
    by_item, parts = np.zeros((history.timeline.items, 3), np.float32), []
    for sources, items, sums in outcomes:
        _add(by_source, sources)
        _add(by_item, items)
        parts.append(sums)
    columns = list(zip(*parts, strict=True))
    by_receiver, actions = map(np.concatenate, columns[:2])
    by_kind, covariance, by_bin = (np.sum(column, axis=0) for column in columns[2:])
    params, activity, features = fit.params, fit.activity, degrees[:, :0]
    if fit.overall is None:
        free = history.free_share
        tally = np.stack([actions[:, 0], free, actions[:, 1], 0 * free], axis=1, dtype=np.float32)
        activity = activity.updated(tally, degrees)
        features = user_features(degrees, activity)
        params = _with_new_timing(params, by_bin, history.timeline)
        params = params._replace(by_kind=_kinds(params.by_kind, *by_kind.T))
    openness = fit.openness.updated(by_receiver, features)
    # The sources were tallied with the old openness, so they would repeat its correction.
    expected = (by_receiver[:, EXPOSURE] * openness.mean).sum(dtype=np.float64)
    moved = _ratio(expected, by_kind[:, 1].sum())
    by_source[:, EXPOSURE] *= moved
    sway = fit.sway.scaled(1 / moved).updated(by_source, features)
    prior = EDGE if fit.overall is None else TOPIC
    edge_variance = prior.next_variance(covariance[0], covariance[1], params.edge_variance)
    updated = replace(
        fit,
        params=params._replace(openness_variance=openness.variance, edge_variance=edge_variance),
        sway=sway,
        openness=openness,
        activity=activity,
        prompted=float(by_bin[0].sum()),
        coincident=actions[:, 2],
        change=_change(fit.openness, openness, by_receiver) + _change(fit.sway, sway, by_source),
    )
    if not params.fits_appeal:
        return updated, None
    # Likewise the items would repeat their sources' correction, were the rates not moved by it.
    before, swayed, variance = by_source[:, 4:].T
    elasticity, squares = swayed / (before + TINY), before**2 + TINY
    after = before * (np.float32(moved) * sway.mean / fit.sway.mean) ** elasticity
    out_variance = variance / squares + elasticity**2 / sway.shape
    out_variance += fit.overall.out_variance if fit.overall else 0
    out_rates = np.stack([after, before, out_variance * after**2], axis=1)
    return replace(updated, out_variance=out_variance), ItemTallies(by_item, out_rates)


def with_new_appeal(
    fit: Fit, tallies: ItemTallies, offers: Iterable[Rows], peers: Sequence[Fit]
) -> Fit:
    """Update the items' appeal. Those of `peers` that are of other topics share its deviation."""
    offered = np.zeros_like(tallies.credit)
    for rows in offers:
        _add(offered, rows)
    evidence = item_evidence(tallies.credit, offered, fit.appeal)
    others = (peer for peer in peers if peer.params.period.topic != fit.params.period.topic)
    elsewhere = sum((peer.appeal.likelihood for peer in others), 0 * fit.appeal.likelihood)
    # One viral post of a rare topic must not be taken for the topic's median.
    usual_level = sum(np.log(by.prior.mean) - by.slopes[0] for by in (fit.sway, fit.openness))
    appeal = fit_appeal(evidence, usual_level, fit.openness.prior.wins, elsewhere)
    # The median was divided out of the appeal, so it goes into the rates.
    before, after = (evidence.exposure * mean for mean in (fit.appeal.mean, appeal.mean))
    expected = before.sum(dtype=np.float64)
    shift = _ratio(expected, after.sum(dtype=np.float64))
    moved = np.abs(shift * after - before).sum(dtype=np.float64) / (expected + 1)
    change = max(fit.change, float(moved + abs(np.log(shift))))
    return replace(fit, appeal=appeal, openness=fit.openness.scaled(shift), change=change)


def _with_new_timing(params: Params, by_bin: np.ndarray, timeline: Timeline) -> Params:
    end, (responses, by_crowd, by_age) = params.period.end, by_bin
    return params._replace(
        delay=timeline.delay(responses, end, params.delay.last_bin),
        by_crowd=(by_crowd + 0.1) / timeline.open_actions(end) / np.diff(timeline.knots),
        by_age=(by_age + 0.1) / timeline.open_items(end) / np.diff(timeline.knots),
    )


def _kinds(factors: np.ndarray, wins: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """The factors of one-way and mutual edges. The level of both is left to the users' factors."""
    exposure = (expected + 1e-9) / factors
    level = _ratio(wins.sum(), exposure.sum())
    moved = (wins + EDGE.wins) / (level * exposure + EDGE.wins)
    return moved * (exposure * factors).sum() / (exposure * moved).sum()


def _ratio(above: float, below: float) -> float:
    return float((above + 1e-9) / (below + 1e-9))


def _change(before: Factor, after: Factor, tally: np.ndarray) -> float:
    exposure = tally[:, EXPOSURE]
    moved = (np.abs(after.mean - before.mean) * exposure).sum(dtype=np.float64)
    return float(moved / (tally[:, WINS].sum(dtype=np.float64) + 1))


def _add(totals: np.ndarray, rows: Rows) -> None:
    _add_rows(totals, as_input(rows.numbers, np.int64), as_input(rows.values, np.float32))


@kernel
def _add_rows(totals: np.ndarray, rows: np.ndarray, values: np.ndarray) -> None:
    """Add each row of `values` to the first columns of the row of `totals` that `rows` names."""
    for at in range(len(rows)):
        for column in range(values.shape[1]):
            totals[rows[at], column] += values[at, column]
