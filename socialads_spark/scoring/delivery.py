"""What a run says of a market's ad server, and what it notes for the later runs."""

import json
import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from socialads_spark.campaign.earlier import NOTES, EarlierWave, median_rate
from socialads_spark.planning.believe import warn_if_far_off
from socialads_spark.planning.market.history import FOLLOWED
from socialads_spark.planning.market.planner import Market
from socialads_spark.planning.market.posterior import Posterior
from socialads_spark.planning.market.terms import Terms
from socialads_spark.planning.missing_rates import warn_of_missing_rates
from socialads_spark.progress import name_some
from socialads_spark.sources.times.parsing import DAY


def noted(market: Market, seeds: Sequence[np.ndarray]) -> EarlierWave:
    """Return a wave as the later ones will know it."""
    terms = market.widest
    day, clock, posterior = terms.day, terms.day.clock, terms.posterior
    assert clock
    notes = np.full(len(day.ads), np.nan, NOTES)
    for ad in day.running:
        served = day.campaign.visits(seeds[ad]) * terms.served_if_visiting(ad, seeds[ad])
        rows = len(day.delivery.shown[ad]), len(day.delivery.engaged[ad])
        followed = posterior.history.planned[-1, ad] if day.earlier else np.nan
        notes[ad] = (*rows, served.sum() / posterior.win_rate[ad], followed, posterior.decay)
    rate = median_rate([_serve_factor(posterior, ad) for ad in day.running])
    return EarlierWave(clock.now, clock.end - clock.now, notes, rate, partial(list, seeds))


def delivery_columns(terms: Terms, notes: np.ndarray, ad: int) -> dict[str, Any]:
    """Return an ad's `serve_factor` and `delivery`, which are null once it has ended."""
    day, posterior, history = terms.day, terms.posterior, terms.posterior.history
    assert day.clock
    if day.ads[ad].terms.has_ended(day.clock):
        return {}
    followed = history.served[:, ad] * history.planned[:, ad]
    waves = zip(day.earlier, history.visits[:, ad], followed, strict=True)
    document = {
        "half_life_days": round(math.log(2) / posterior.decay / DAY, 2)
        if posterior.decay
        else None,
        "organic_a_day": round(posterior.organic_rates[ad] * DAY, 2),
        "late_clicks": round(terms.coming.late_clicks[ad], 2),
        "correction": round(posterior.click_factor[ad] * posterior.win_rate[ad], 3),
        "log_lag_hours": round(posterior.feeds.engaged.mean / 3600, 2),
        "waves": [
            [round(day.clock.now - earlier.now), round(visits, 1), round(served)]
            for earlier, visits, served in waves
            if visits
        ],
        "notes": {n: float(notes[ad][n]) for n in NOTES.names or () if np.isfinite(notes[ad][n])},
    }
    return {"serve_factor": _serve_factor(posterior, ad), "delivery": json.dumps(document)}


def warn_of_delivery(market: Market) -> None:
    day, posterior, progress = market.widest.day, market.widest.posterior, market.progress
    assert day.clock
    # A short silence is how a log that is loaded in batches looks on any day.
    for name, seconds in posterior.feeds.stalls(longer_than=day.clock.wave / 2).items():
        progress.warn(
            f"{name}: the feed seems to have stalled, as it has no row from the last "
            f"{seconds / 3600:,.0f} hours, for which there should be many. This wave takes those "
            f"hours to have gone as the earlier ones did. Check the job that loads --{name}."
        )
    history, begun = posterior.history, posterior.counts
    if not posterior.decay:  # which would explain it
        warn_if_far_off(
            day, {a: (posterior.appeal[a], posterior.click_factor[a]) for a in begun}, progress
        )
    if ads := np.flatnonzero(history.planned[-1:] < FOLLOWED).tolist():
        rows, due = history.served[-1, ads], history.due[-1, ads].sum()
        progress.warn(
            f"Another pacer seems to serve {name_some(day.ads[ad].id for ad in ads)}: of "
            f"{rows.sum():,.0f} impressions during the last wave, "
            f"{np.sum(rows * history.planned[-1, ads]):,.0f} were planned here, where that plan "
            f"would have had about {due:,.0f}. This plan and its forecast are for the case that "
            "it is served from now on."
        )
    warn_of_missing_rates(day, history, progress)


def _serve_factor(posterior: Posterior, ad: int) -> float:
    """Return the share of an ad's visiting seeds that is served. Other users do not count."""
    history, share = posterior.history, posterior.win_rate[ad]
    served, planned = history.served[:, ad], history.planned[:, ad]
    if len(planned) and planned[-1] < FOLLOWED:
        share = served[-1] * planned[-1] / max(history.due[-1, ad], 1e-9)
    elif (rows := served * history.weights[:, ad]).any():
        share *= np.average(planned, weights=rows)
    return min(float(share), 1.0)
