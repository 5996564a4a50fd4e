"""Moving a market's beliefs by all that its ad server has shown."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np

from socialads_spark.campaign.day import Day
from socialads_spark.diffusion.evidence import Inferred
from socialads_spark.diffusion.graph import CERTAIN, LANES, median
from socialads_spark.network.graphs import AdGraph, sharing
from socialads_spark.planning.delivery.fading import Fading, fading_of
from socialads_spark.planning.delivery.feeds import Feeds
from socialads_spark.planning.delivery.residual import residuals_of
from socialads_spark.planning.delivery.serving import (
    History,
    Serving,
    history_of,
    maybe_served,
    serving_of,
)
from socialads_spark.planning.delivery.unseen import Organic, late_clicks, organic_of, stand_ins

# A new ad is taken to be like the running ones, beside so many whose click rates were as given. The
# logarithm of one's error counts only up to a limit, as its log may be at fault.
AS_GIVEN_ADS, MOST_LAUNCH = 2, 1.5
NORMAL = np.array([NormalDist().inv_cdf((lane + 0.5) / LANES) for lane in range(LANES)])
NORMAL[LANES // 2 - 1 : LANES // 2 + 1] = 0  # so that a doubt leaves the median where it is
# Each factor is dealt to the lanes in an order of its own, so that none follows another.
_BY_DOUBT, _BY_LAUNCH = (np.arange(LANES) * step % LANES for step in (19, 11))
# Fading is told by the clicks. In the highest lane the appeal follows them only half way.
_FOLLOWING = 1 - NORMAL / NORMAL[-1] / 2


@dataclass(frozen=True)
class Delivery:
    """What is believed of a market's ad server. Each array has a number for each ad."""

    feeds: Feeds
    history: History
    serving: Serving
    fading: Fading
    organic: Sequence[Organic]
    late: np.ndarray  # the clicks that have happened or are sure to, and are not in the log
    soon: np.ndarray  # the engagements that are on their way to today's daily budget
    secured: np.ndarray  # as `NOTES` has it, once what is on its way has been measured
    corrections: np.ndarray  # to what a seed brings, for whatever the rest does not explain


def learn_delivery(
    day: Day, feeds: Feeds, beliefs: Sequence[AdGraph], inferred: Mapping[int, Inferred]
) -> tuple[list[AdGraph], Delivery]:
    """Bring the beliefs to this wave's freshness, and add the engagements that no log holds yet."""
    clock, moved = day.clock, list(beliefs)
    assert clock
    history, fading = history_of(day, feeds), fading_of(day, feeds)
    serving, organic = serving_of(day, history), [Organic()] * len(beliefs)
    launch, (late, soon) = _launch_factors(day, inferred, fading), np.zeros((2, len(beliefs)))
    for ad in day.running:
        belief, unlogged = beliefs[ad], serving.rates[ad] * history.unlogged[:, ad].sum()
        if ad not in inferred and not unlogged:
            continue
        click_factors = belief.click_factors * fading.clicks[ad]
        lateness = feeds.clicks.mean
        freshness = np.exp(min(fading.rates[ad] * (clock.wave / 2 + lateness), 50))
        late[ad] = late_clicks(day, feeds, ad, unlogged) * median(click_factors) * freshness
        soon[ad] = late[ad] * min((clock.now - clock.midnight) / (lateness or 1), 1)
        if ad in inferred:
            organic[ad] = organic_of(day, feeds, ad, inferred[ad].is_uncaused)
            soon[ad] += inferred[ad].soon + min(
                organic[ad].rate * clock.horizon, organic[ad].to_come
            )
        users, chances = stand_ins(day, ad, late[ad], organic[ad].to_come)
        moved[ad] = replace(
            belief,
            view=belief.view._replace(
                appeals=belief.view.appeals * fading.appeals[ad] ** _FOLLOWING
            ),
            click_factors=click_factors,
            pending=np.append(belief.pending, users),
            pending_chances=np.append(belief.pending_chances, chances),
        )
    for belief, ads in sharing(moved, (ad for ad in day.running if ad not in inferred)).items():
        newcomer = replace(belief, click_factors=belief.click_factors * launch)
        for ad in ads:
            moved[ad] = newcomer
    for ad, own in maybe_served(day, history, serving.rates).items():
        moved[ad] = replace(moved[ad], maybe_served=own)
    unknown = np.full(len(beliefs), np.nan)
    return moved, Delivery(feeds, history, serving, fading, organic, late, soon, unknown, unknown)


def _launch_factors(day: Day, inferred: Mapping[int, Inferred], fading: Fading) -> np.ndarray:
    """Return lanes of the market's click rates on an ad's first day, over those given for it."""
    if not day.earlier:
        return CERTAIN
    logs = np.log([median(own.click_factors) * fading.launches[ad] for ad, own in inferred.items()])
    logs = np.append(logs.clip(-MOST_LAUNCH, MOST_LAUNCH), np.zeros(AS_GIVEN_ADS))
    return np.exp(logs.mean() + logs.std() * NORMAL[_BY_LAUNCH])


def correct_delivery(
    day: Day, delivery: Delivery, beliefs: Sequence[AdGraph], coming: np.ndarray
) -> tuple[list[AdGraph], Delivery]:
    """Give each belief what a planned seed delivers: its serving and its residual, with doubts."""
    serving, fading, moved = delivery.serving, delivery.fading, list(beliefs)
    secured = np.full(len(beliefs), np.nan)
    for ad in day.running:
        # An organic engagement is taken to spread like any other that is on its way.
        chances, organic = beliefs[ad].pending_chances.sum(), delivery.organic[ad]
        size = max(coming[ad] / chances, 1) if chances else 1.0
        secured[ad] = (
            day.flight.engagements[ad] + coming[ad] - size * (organic.so_far + organic.to_come)
        )
    clicks, appeals = np.array(
        [(median(b.click_factors), median(b.view.appeals)) for b in beliefs]
    ).T
    terms = (secured, clicks * serving.rates, appeals, fading.rates)
    residuals, alike = residuals_of(day, delivery.history, *terms), dict[object, AdGraph]()
    # The errors of the earlier waves already hold those of the other beliefs.
    doubts = np.max([serving.doubts, fading.doubts, residuals.doubts], axis=0)
    for ad in day.running:
        factors = serving.rates[ad] * residuals.factors[ad] * np.exp(doubts[ad] * NORMAL[_BY_DOUBT])
        key = beliefs[ad], factors.tobytes()  # ads that spread alike go on sharing their belief
        moved[ad] = alike.setdefault(key, replace(beliefs[ad], delivery_factors=factors))
    return moved, replace(delivery, secured=secured, corrections=residuals.factors)
