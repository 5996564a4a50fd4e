"""The pacers that are set beside our planner. None of them simulates how a post spreads."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from socialads_spark.campaign.day import Day
from socialads_spark.diffusion.streams import lots
from socialads_spark.engines.staged_graph import load_graph
from socialads_spark.network.network import Network
from socialads_spark.planning.aim import Schedule
from socialads_spark.planning.missing_rates import with_rates
from socialads_spark.planning.pace import pace_of
from socialads_spark.play.dealing import deal
from socialads_spark.play.pacers import Planned
from socialads_spark.selection.ordering import descending
from socialads_spark.session import Session

HASTE = 1.5  # times an even pace, so that a poor day leaves time to catch up
FIRST_REACH = 2.0  # a simple pacer first expects an ad's clicks, and as many again through friends
GUESS_IMPRESSIONS, GUESS_CLICKS = 200, 5  # a first guess weighs as much as so many
MEMORY = 0.5  # of what `ranked` has seen, which is left after each wave
LAST_CALL = 2.0  # times its gap, which `ranked` plans in the last wave of an ad that is stopped


def _aims(day: Day, schedule: Schedule) -> np.ndarray:
    """Return what each ad is to be billed for in this wave: a share of what it has left."""
    budgets, prices = np.array([(ad.budget, ad.cpe) for ad in day.ads]).T
    hastes = np.where([ad.terms.is_asap for ad in day.ads], np.inf, HASTE)
    shares = np.minimum(hastes / schedule.waves_left.clip(1), 1) * (schedule.waves_left > 0)
    gaps = (budgets / prices - day.flight.billed).clip(0)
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
        schedule, flight = pace_of(day).schedule(day), day.flight
        shown, is_live = np.array(list(map(len, flight.shown))), schedule.waves_left > 0
        guessed = FIRST_REACH * GUESS_IMPRESSIONS * np.array([ad.ctr for ad in day.ads])
        yields = (flight.engagements + guessed) / (shown + GUESS_IMPRESSIONS)
        yields[[ad.by_impression for ad in day.ads]] = 1
        served, due = (row[is_live].sum() + GUESS_IMPRESSIONS for row in (shown, self.expected))
        yields *= min(served / due, 1)
        wanted = np.divide(_aims(day, schedule), yields, np.zeros(len(yields)), where=yields > 0)
        orders = dict.fromkeys(np.flatnonzero(wanted).tolist(), self.order)
        seeds = deal(day, orders, wanted, schedule.limits.seeds_left, _ByNeed(day))
        visits = [day.campaign.visits(users).sum() for users in seeds]
        return Planned(seeds, replace(self, expected=self.expected + visits))


@dataclass(frozen=True)
class _ByNeed:
    day: Day

    def gains(self, ad: int, users: np.ndarray) -> np.ndarray:
        return self.day.campaign.visits(users)

    def claim(self, ad: int, user: np.ndarray, lack: float) -> float:
        return lack


def simple_pacer(day: Day, followers: np.ndarray | int = 0) -> Simple:
    """Return the pacer that takes the most frequent visitors first, weighed by their followers."""
    visits = day.campaign.visits(np.arange(day.campaign.users))
    shown = np.array(list(map(len, day.flight.shown)), np.float64)
    return Simple(descending(visits * (1 + followers)).astype(np.int64), shown)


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
        schedule, flight = pace_of(day).schedule(day), day.flight
        by_impression = np.array([ad.by_impression for ad in day.ads])
        delivered = np.where(by_impression, list(map(len, flight.shown)), flight.engagements)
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
        # Where pairs are limited, one whose user does not come is a pair lost.
        rule = _ByMoney(day, factors, counts_visits=schedule.limits.seeds_left < np.inf)
        orders = rule.orders(np.flatnonzero(wanted).tolist())
        seeds = deal(day, orders, wanted, schedule.limits.seeds_left, rule)
        planned = [rule.gains(ad, users).sum() for ad, users in enumerate(seeds)] / rates
        return Planned(seeds, Ranked(won, MEMORY * self.planned + planned, delivered))


def _shrunk(won: np.ndarray, due: np.ndarray, guess: np.ndarray | float) -> np.ndarray:
    return (won + GUESS_CLICKS * guess) / (due + GUESS_CLICKS)


@dataclass(frozen=True)
class _ByMoney:
    day: Day
    factors: np.ndarray  # [ads]
    counts_visits: bool

    def gains(self, ad: int, users: np.ndarray) -> np.ndarray:
        return self._rates(ad, users) * self.day.campaign.visits(users)

    def claim(self, ad: int, user: np.ndarray, lack: float) -> float:
        return self.day.ads[ad].cpe * self.factors[ad] * float(self._worth(ad, user)[0])

    def orders(self, ads: list[int]) -> dict[int, np.ndarray]:
        """Return each ad's users, the best first. Ads that rank them alike share one array."""
        # Ties go by lot, as the order of the ids may follow the graph.
        everyone, orders = descending(lots(np.arange(self.day.campaign.users), "ranked")), {}
        shared: dict[object, np.ndarray] = {}
        for ad in ads:
            sold, clicks = self.day.ads[ad], self.day.campaign.clicks[ad]
            is_special = clicks.listed or sold.frequency_cap > 1 or not sold.ctr
            kind = (sold.by_impression, ad if is_special else None)
            if kind not in shared:
                worth = self._worth(ad, everyone)
                shared[kind] = everyone[descending(worth)[: np.count_nonzero(worth)]]
            orders[ad] = shared[kind]
        return orders

    def _rates(self, ad: int, users: np.ndarray) -> np.ndarray:
        if self.day.ads[ad].by_impression:
            return np.ones(len(users))
        return self.day.campaign.clicks[ad].of(users, self.day.flight.views(ad, users))

    def _worth(self, ad: int, users: np.ndarray) -> np.ndarray:
        return self.gains(ad, users) if self.counts_visits else self._rates(ad, users)


@dataclass(frozen=True)
class CountFollowers:
    """A task that gives each user's followers, in whichever graph they are most."""

    network: Network

    @property
    def result_bytes(self) -> int:
        return 4 * self.network.users

    def __call__(self) -> np.ndarray:
        most = np.zeros(self.network.users, np.uint32)
        for _, built in self.network.graphs.values():
            np.maximum(most, np.diff(load_graph(built.graph).nodes["start"]), out=most)
        return most
