"""The pacers that are set beside our planner. None of them simulates how a post spreads."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from socialads_spark.campaign.day import Day
from socialads_spark.diffusion.streams import lots
from socialads_spark.engines.staged_graph import load_graph
from socialads_spark.network.network import Network
from socialads_spark.planning.market.demand import Schedule, schedule_of
from socialads_spark.planning.missing_rates import with_rates
from socialads_spark.play.assigning import ByUser, assign_in_turns
from socialads_spark.play.pacers import Pacer, Planned
from socialads_spark.selection.ordering import descending
from socialads_spark.session import Session

HASTE = 1.5  # times an even pace, so that a poor day leaves time to catch up
FIRST_REACH = 2.0  # a simple pacer first expects an ad's clicks, and as many again through friends
GUESS_IMPRESSIONS, GUESS_CLICKS = 200, 5  # a first guess weighs as much as so many
MEMORY = 0.5  # of what `ranked` has seen, which is left after each wave
LAST_CALL = 2.0  # times its gap, which `ranked` plans in the last wave of an ad that is stopped


def rival(name: str, day: Day, followers: np.ndarray) -> Pacer:
    """`blind` takes the most frequent visitors first, and `followers` weighs them by those."""
    if name == "ranked":
        return Ranked()
    visits = day.campaign.visits(np.arange(day.campaign.users))
    scores = visits * (1 + followers) if name == "followers" else visits
    shown = np.array(list(map(len, day.delivery.shown)), np.float64)
    return Simple(descending(scores).astype(np.int64), shown)


def _aims(day: Day, schedule: Schedule) -> np.ndarray:
    """Return what each ad is to be billed for in this wave: a share of what it has left."""
    budgets, prices = np.array([(ad.budget, ad.cpe) for ad in day.ads]).T
    hastes = np.where([ad.terms.is_asap for ad in day.ads], np.inf, HASTE)
    shares = np.minimum(hastes / schedule.waves_left.clip(1), 1) * (schedule.waves_left > 0)
    gaps = (budgets / prices - day.delivery.billed).clip(0)
    return np.minimum(gaps * shares, schedule.caps / prices)


@dataclass(frozen=True)
class Simple:
    """Takes users in a fixed order, at the yield of an impression so far. The neediest ad is next.

    It allows for the share of its planned impressions that were served.
    """

    order: np.ndarray  # of the users, the best first
    expected: np.ndarray  # [ads]; the impressions that the logs would hold if all were served
    is_portable = True

    def plan(self, session: Session, day: Day, logs: dict[str, pa.Table]) -> Planned:
        day = with_rates(day)
        schedule, delivery = schedule_of(day), day.delivery
        shown, is_live = np.array(list(map(len, delivery.shown))), schedule.waves_left > 0
        guessed = FIRST_REACH * GUESS_IMPRESSIONS * np.array([ad.ctr for ad in day.ads])
        yields = (delivery.engagements + guessed) / (shown + GUESS_IMPRESSIONS)
        yields[[ad.by_impression for ad in day.ads]] = 1
        served, due = (row[is_live].sum() + GUESS_IMPRESSIONS for row in (shown, self.expected))
        yields *= min(served / due, 1)
        wanted = np.divide(_aims(day, schedule), yields, np.zeros(len(yields)), where=yields > 0)
        orders = dict.fromkeys(np.flatnonzero(wanted).tolist(), self.order)
        most, visits = schedule.pairs, day.campaign.visits
        seeds = assign_in_turns(day, orders, wanted, most, lambda _, users: visits(users))
        expected = self.expected + [visits(users).sum() for users in seeds]
        return Planned(seeds, replace(self, expected=expected))


@dataclass(frozen=True)
class Ranked:
    """The pacer of a platform with a click model: the pair that is worth most money goes first.

        money = price x factor x click rate,    factor = what the ad won / the clicks planned for it

    The factor is feedback. It takes in lost auctions, a wrong click rate and what friends add.
    """

    # Each is [ads], or 0 before the first wave. The first two forget as the waves pass.
    won: np.ndarray | float = 0.0
    planned: np.ndarray | float = 0.0
    delivered: np.ndarray | None = None  # by the logs, when the wave before was planned
    is_portable = True

    def plan(self, session: Session, day: Day, logs: dict[str, pa.Table]) -> Planned:
        day = with_rates(day)
        schedule, delivery = schedule_of(day), day.delivery
        by_impression = np.array([ad.by_impression for ad in day.ads])
        delivered = np.where(by_impression, list(map(len, delivery.shown)), delivery.engagements)
        before = delivered if self.delivered is None else self.delivered
        won = MEMORY * self.won + delivered - before
        # The feedback counts clicks per unit of an ad's rate, which may change from wave to wave.
        rates = np.where(by_impression, 1, [ad.ctr or 1 for ad in day.ads])
        due, factors = self.planned * rates, np.empty(len(rates))
        for alike in (by_impression, ~by_impression):  # a new ad starts from the others' factor
            usual = _shrunk(won[alike].sum(), due[alike].sum(), day.priors.serve_rate)
            factors[alike] = _shrunk(won[alike], due[alike], usual)
        wanted = _aims(day, schedule) / factors
        if day.policy.server_stops:
            wanted[schedule.waves_left == 1] *= LAST_CALL
        most = schedule.pairs

        def clicks(ad: int, users: np.ndarray) -> np.ndarray:
            return _click_rates(day, ad, users) * day.campaign.visits(users)

        def claim(ad: int, user: np.ndarray) -> float:
            return day.ads[ad].cpe * factors[ad] * float(worth(ad, user)[0])

        # Where pairs are limited, one whose user does not come is a pair lost.
        worth = clicks if most < np.inf else partial(_click_rates, day)
        seeds = assign_in_turns(day, _orders(day, wanted, worth), wanted, most, clicks, claim)
        planned = [clicks(ad, users).sum() for ad, users in enumerate(seeds)] / rates
        return Planned(seeds, Ranked(won, MEMORY * self.planned + planned, delivered))


def _shrunk(won: np.ndarray, due: np.ndarray, guess: np.ndarray | float) -> np.ndarray:
    return (won + GUESS_CLICKS * guess) / (due + GUESS_CLICKS)


def _click_rates(day: Day, ad: int, users: np.ndarray) -> np.ndarray:
    if day.ads[ad].by_impression:
        return np.ones(len(users))
    return day.campaign.clicks[ad].of(users, day.delivery.views(ad, users))


def _orders(day: Day, wanted: np.ndarray, worth_of: ByUser) -> dict[int, np.ndarray]:
    """Return each ad's users, the best first. Ads that rank them alike share one array."""
    # Ties are broken at random, as the order of the ids may follow the graph.
    everyone, orders = descending(lots(np.arange(day.campaign.users), "ranked")), {}
    shared: dict[object, np.ndarray] = {}
    for ad in np.flatnonzero(wanted).tolist():
        sold = day.ads[ad]
        is_special = day.campaign.clicks[ad].listed or sold.frequency_cap > 1 or not sold.ctr
        if (kind := (sold.by_impression, ad if is_special else None)) not in shared:
            worth = worth_of(ad, everyone)
            shared[kind] = everyone[descending(worth)[: np.count_nonzero(worth)]]
        orders[ad] = shared[kind]
    return orders


def count_followers(network: Network) -> np.ndarray:
    """Return each user's followers, in whichever graph they are most."""
    most = np.zeros(network.users, np.uint32)
    for _, built in network.graphs.values():
        np.maximum(most, np.diff(load_graph(built.graph).nodes["start"]), out=most)
    return most
