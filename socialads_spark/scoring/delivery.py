"""What a run says of a market's ad server, and what it notes for the later runs."""

import json
import math
from functools import partial
from typing import Any

import numpy as np

from socialads_spark.campaign.earlier import NOTES, EarlierWave, median_rate
from socialads_spark.diffusion.graph import median
from socialads_spark.planning.delivery.following import FOLLOWED
from socialads_spark.planning.wave import Allocation, Wave
from socialads_spark.progress import name_some
from socialads_spark.sources.times.parsing import DAY


def noted(wave: Wave, allocation: Allocation) -> EarlierWave:
    """Return a wave as the later ones will know it."""
    wave = wave.posts or wave
    day, delivery, flight = wave.day, wave.delivery, wave.day.flight
    assert day.clock and delivery
    notes = np.full(len(day.ads), np.nan, NOTES)
    for ad in day.running:
        seeds, belief, own = allocation.seeds[ad], wave.beliefs[ad], notes[ad]
        unserved = belief.unserved(seeds)
        own["visits"] = np.sum(day.campaign.visits(seeds) * unserved)
        own["clicks"] = np.sum(day.ctr(ad, seeds) * unserved)
        own["shown"], own["engaged"] = len(flight.shown[ad]), len(flight.engaged[ad])
        own["secured"] = delivery.secured[ad]
        if day.earlier:
            own["followed"] = delivery.history.planned[-1, ad]
        if not day.ads[ad].has_ctr:
            own["ctr"] = day.ads[ad].ctr
        clicks = own["clicks"] * belief.seed_factor
        if clicks and allocation.expected[ad] and not day.ads[ad].by_impression:
            size = (allocation.expected[ad] - wave.aims.coming[ad]) / clicks
            # Rounded, as the last digits of a simulated figure can differ between the engines.
            own["reach"] = round(max(size - 1, 0) / median(belief.view.appeals), 6)
    rate = median_rate([_serve_factor(wave, ad) for ad in day.running])
    return EarlierWave(
        day.clock.now, day.clock.end - day.clock.now, notes, rate, partial(list, allocation.seeds)
    )


def delivery_columns(wave: Wave, notes: np.ndarray, ad: int) -> dict[str, Any]:
    """Return an ad's `serve_factor` and `delivery`, which are null once it has ended."""
    day, delivery = wave.day, wave.delivery
    assert day.clock and delivery
    if day.ads[ad].terms.has_ended(day.clock):
        return {}
    history, fade = delivery.history, delivery.fading.rates[ad]
    followed = history.served[:, ad] * history.planned[:, ad]
    waves = zip(day.earlier, history.visits[:, ad], followed, strict=True)
    document = {
        "half_life_days": round(math.log(2) / fade / DAY, 2) if fade else None,
        "organic_a_day": round(delivery.organic[ad].rate * DAY, 2),
        "late_clicks": round(delivery.late[ad], 2),
        "correction": round(delivery.corrections[ad], 3),
        "log_lag_hours": round(delivery.feeds.engaged.mean / 3600, 2),
        "waves": [
            [round(day.clock.now - earlier.now), round(visits, 1), round(served)]
            for earlier, visits, served in waves
            if visits
        ],
        "notes": {n: float(notes[ad][n]) for n in NOTES.names or () if np.isfinite(notes[ad][n])},
    }
    return {"serve_factor": _serve_factor(wave, ad), "delivery": json.dumps(document)}


def warn_of_shadow_plans(wave: Wave) -> None:
    """Say how little of the plans was followed, where another pacer serves."""
    day, delivery = wave.day, wave.delivery
    if not (delivery and day.earlier):
        return
    history = delivery.history
    if not (ads := np.flatnonzero(history.planned[-1] < FOLLOWED).tolist()):
        return
    rows, due = history.served[-1, ads], history.due[-1, ads].sum()
    followed = np.sum(rows * history.planned[-1, ads])
    wave.progress.warn(
        f"Another pacer seems to serve {name_some(day.ads[ad].id for ad in ads)}: of "
        f"{rows.sum():,.0f} impressions during the last wave, {followed:,.0f} were planned here, "
        f"where that plan would have had about {due:,.0f}. This plan and its forecast are for the "
        "case that it is served from now on."
    )


def _serve_factor(wave: Wave, ad: int) -> float:
    """Return the share of an ad's visiting seeds that is served. Other users do not count."""
    assert wave.delivery
    history = wave.delivery.history
    rows = history.weights * history.served[:, ad]
    followed = np.sum(rows * history.planned[:, ad])
    if len(rows) and history.planned[-1, ad] < FOLLOWED:
        share = followed / max(np.sum(history.weights * history.due[:, ad]), 1e-9)
    else:
        share = wave.delivery.serving.rates[ad]
        if (rows := rows * history.is_telling[:, ad]).any():
            share *= np.average(history.planned[:, ad], weights=rows)
    return min(float(share), 1.0)
