"""The click and visit rates that no table gives, from the logs and the other ads."""

from dataclasses import replace

import numpy as np

from socialads_spark.campaign.day import Day
from socialads_spark.campaign.delivery_log import repeats_of
from socialads_spark.planning.market.feeds import Feeds, read_feeds
from socialads_spark.planning.market.history import History, has_unknown_visits, history_of
from socialads_spark.progress import Progress, name_some


def with_rates(day: Day) -> Day:
    """Return the day with a click rate for every ad, and the share of planned users who come.

    What was estimated goes into its priors, where `ctr` stays None if there is nothing to go by.
    """
    priors, campaign = day.priors, day.campaign
    needs_ctr = priors.ctr is None and not all(ad.has_ctr for ad in day.ads)
    needs_visits = bool(day.earlier) and has_unknown_visits(day)
    feeds = read_feeds(day) if day.clock and (needs_ctr or needs_visits) else Feeds()
    if needs_ctr:
        priors = replace(priors, ctr=_typical_ctr(day, feeds))
    if needs_visits:
        priors = replace(priors, serve_rate=_visit_rate(history_of(day, feeds)) or 1.0)
    rates = [ad.ctr if ad.has_ctr or priors.ctr is None else priors.ctr for ad in day.ads]
    campaign = replace(
        campaign,
        ads=[replace(ad, ctr=rate) for ad, rate in zip(campaign.ads, rates, strict=True)],
        clicks=[
            replace(clicks, default=rate, fatigue=priors.fatigue)
            for clicks, rate in zip(campaign.clicks, rates, strict=True)
        ],
    )
    ads = [replace(ad, ctr=rate) for ad, rate in zip(day.ads, rates, strict=True)]
    return replace(day, campaign=campaign, ads=ads, priors=priors)


def warn_of_missing_rates(day: Day, history: History, progress: Progress) -> None:
    """Say where a market's forecast rests on a rate of 1."""
    live = [ad for ad in day.running if day.ads[ad].budget and day.ads[ad].terms.daily_budget]
    if not live:
        return
    unknown = [
        ad.id
        for ad, clicks in ((day.ads[number], day.campaign.clicks[number]) for number in live)
        if not (ad.has_ctr or ad.by_impression or clicks.listed)
    ]
    if unknown and day.priors.ctr is None:
        progress.warn(
            f"The forecast for {name_some(unknown)} rests on a click rate of 1, as no ad has a "
            "`ctr` and no log shows one. Give the ads a `ctr`, or give --model, or --shown and "
            "--engaged."
        )
    if has_unknown_visits(day) and _visit_rate(history) is None:
        progress.warn(
            "The forecast rests on a visit rate of 1, as if every planned user came. Give --users "
            "a `visit_rate`, or give --model. Later waves tell it from --shown and the stored ones."
        )


def _typical_ctr(day: Day, feeds: Feeds) -> float | None:
    """Return the weighted mean of the ads' click rates, as given or else as logged.

    A given rate weighs 1. A logged one weighs n s² / (1 + n s²), for the n clicks that its
    impressions were due and the spread s between ads, so no large ad outweighs the others.
    """
    given = [ad.ctr for ad in day.ads if ad.has_ctr and ad.ctr]  # 0 is a way to stop an ad
    running = [
        _clicks_and_exposure(day, feeds, number)
        for number in day.running
        # Where only impressions are billed, the engagements may not be logged at all.
        if not (ad := day.ads[number]).has_ctr
        and (day.delivery.engagements[number] or not ad.by_impression)
    ]
    counts = np.vstack([np.reshape(running, (-1, 2)), _past_totals(day)])
    clicks, exposures = counts[counts[:, 1] > 0].T
    if not (len(exposures) and day.delivery.engaged_times.is_given):
        return float(np.mean(given)) if given else None
    least = 0.5 / (exposures.sum() + 0.5)  # no click so far does not show that none will come
    due = max(clicks.sum() / exposures.sum(), least) * exposures * day.priors.ctr_spread**2 + 1e-9
    rates = np.append((clicks / exposures).clip(max=1), given)
    weights = np.append(due / (1 + due), np.ones(len(given)))
    return max(float(np.average(rates, weights=weights)), 0 if any(given) else float(least))


def _clicks_and_exposure(day: Day, feeds: Feeds, ad: int) -> tuple[float, float]:
    """Return an ad's logged clicks, and how many there would be at a click rate of 1."""
    delivery, clock, factors = day.delivery, day.clock, day.campaign.ctr_factors
    shown = delivery.shown[ad]
    exposure = day.priors.fatigue ** repeats_of(shown)
    exposure *= feeds.clicks_logged(delivery.shown_times.ages(ad, clock.now if clock else 0))
    if factors is not None:
        exposure *= factors[shown]
    return np.isin(delivery.engaged[ad], shown).sum(), exposure.sum()


def _past_totals(day: Day) -> np.ndarray:
    """Return the same of the ads that have ended, and of all that the table lacks as of one more.

    Only their rows are counted, so these clicks include the engagements through friends.
    """
    campaign, (impressions, engagements) = day.campaign, day.delivery.recent_rows
    is_past = engagements > 0  # an ad with none may have been left out of that log
    is_past[: len(day.ads)] &= [ad.terms.has_ended(day.clock) and not ad.has_ctr for ad in day.ads]
    factor = 1.0
    if campaign.ctr_factors is not None and is_past.any():
        visits = campaign.visits(np.arange(campaign.users))
        factor = np.sum(visits * campaign.ctr_factors) / (visits.sum() or 1)
    return np.column_stack([engagements, factor * impressions])[is_past]


def _visit_rate(history: History) -> float | None:
    """Return the largest share of an ad's seeds that an earlier wave has got served.

    Only a visitor can be served, so at least so many come. A log alone cannot tell, as it lacks
    the visits on which no ad was planned.
    """
    is_seen = (history.served > 0) & (history.due > 0) & (history.weights > 0)
    shares = history.served[is_seen] / history.due[is_seen]
    return min(float(shares.max()), 1.0) if len(shares) else None
