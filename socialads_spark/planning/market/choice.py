"""Each user's choice among the ads, at given prices. The sample and the workers both make it.

    margin = served x (bid x gain - give-away - floor - toll - option value) - the price of a pair

A user takes the ads with the best margins. A showing uses the pair up, so its option value is what
the pair would add in the later periods, by a recursion from the last. Users choose in the order of
their quality, and an ad leaves once it is full, so a rough bid still gets it the best users.
"""

from typing import NamedTuple

import numpy as np

from socialads_spark.jit.compiled import as_read_only, helper, kernel
from socialads_spark.planning.market.programme import HASTE, Programme
from socialads_spark.planning.market.users import Users
from socialads_spark.selection.attention import step_price
from socialads_spark.selection.heap import new_heap, pop, push
from socialads_spark.selection.ordering import descending

TIES = 0.05  # of a gain, which a hash of the pair adds, as ads that rank users alike would tie
MOST_PAIRS = 1 << 26  # of one block in one pass
PATIENCE = 0.9  # what a later wave's margin is worth today, as that wave may turn out otherwise

# An ad's terms in one period. The first three are money, for a unit won, a unit given away and an
# impression. `cap` falls, and `won` rises, as users choose.
_OFFER = np.dtype(
    [(name, "f8") for name in ("bid", "caution", "cost", "waves", "decay", "cap", "won")]
)
# An ad that one user might take. `worth` is the gain with its hash, and `left` counts showings.
_OPTION = np.dtype(
    [("ad", "i8"), *((n, "f8") for n in ("served", "gain", "worth", "risk", "left", "fatigue"))]
)
PAIR = np.dtype([("ad", "i4"), ("user", "u4"), ("gain", "f4"), ("margin", "f4")])


class Prices(NamedTuple):
    bids: np.ndarray  # [periods, ads]; shares of the ads' weights, and over 1 only under `share`
    pairs: np.ndarray  # [periods]; money


class Choices(NamedTuple):
    won: np.ndarray  # [periods, ads]; units
    planned: np.ndarray  # [periods]; pairs
    pairs: np.ndarray  # PAIR; those of this wave, where whole ones were asked for


class _Market(NamedTuple):
    ads: np.ndarray
    sizes: np.ndarray
    offers: np.ndarray  # _OFFER, [periods, ads]
    best: np.ndarray  # float32, [ads, 3]; the most favourable of each ad's first three terms
    listed: np.ndarray  # the ads that bid, by audience
    starts: np.ndarray  # of each audience's, among those
    gaps: np.ndarray
    paces: np.ndarray
    pools: np.ndarray
    bounds: np.ndarray
    overlaps: np.ndarray
    pairs: np.ndarray  # that each period has left
    pair_prices: np.ndarray
    user_penalty: float
    haste: float
    patience: float


class Chooser:
    """Some users, ready to choose at one set of prices after another."""

    def __init__(self, users: Users) -> None:
        self._starts, tables = [], []
        for rows in (np.asarray(users.pairs), np.asarray(users.holds)):
            tables.append(rows[np.argsort(rows["user"], kind="stable")])
            self._starts.append(np.append(tables[-1]["user"].searchsorted(users.ids), len(rows)))
        self._users = Users(*map(as_read_only, (*users[:-2], *tables)))

    def with_any_attention(self) -> "Chooser":
        return Chooser(self._users._replace(attention=np.ones_like(self._users.attention)))

    def choose(self, programme: Programme, prices: Prices, is_whole: bool = False) -> Choices:
        """Return what the users take in all periods, or else this wave's whole pairs.

        A whole pair may pass an ad's cap, but not its gap by more than half of itself.
        """
        ads, users, bids = programme.ads, self._users, prices.bids
        offers = np.zeros(bids.shape, _OFFER)
        offers["waves"] = programme.waves * (bids > 0)
        offers["cap"], offers["decay"] = programme.caps, programme.decay
        offers["bid"] = ads["weight"] * programme.decay * bids
        offers["caution"] = ads["weight"] * programme.decay * bids.clip(1)
        offers["cost"] = programme.floor + ads["toll"] * (1 - bids).clip(0)
        bidding = offers["waves"] > 0
        lowest = (
            np.where(bidding, offers[name], np.inf).min(axis=0) for name in ("caution", "cost")
        )
        listed = np.flatnonzero(bidding.any(axis=0))
        market = _Market(
            ads,
            programme.sizes,
            offers,
            np.stack([offers["bid"].max(axis=0), *lowest], axis=1).astype(np.float32),
            listed,
            ads["audience"][listed].searchsorted(np.arange(users.members.shape[1] + 1)),
            programme.gaps.astype(np.float64),
            programme.paces.astype(np.float64),
            programme.pools.astype(np.float64),
            programme.bounds,
            programme.overlaps(),
            left := np.minimum(programme.pairs, 2.0**50, dtype=np.float64),
            prices.pairs.astype(np.float64),
            float(programme.user_penalty),
            HASTE,
            PATIENCE,
        )
        # Where pairs have a price, one whose user does not come is a pair lost.
        per_pair = 0.01 + prices.pairs[0] / max(ads["toll"].mean(), 1e-30)
        order = descending(users.qualities * users.visit_rates / (users.visit_rates + per_pair))
        before = left.copy()
        scratch = (
            np.empty(len(ads), _OPTION),
            new_heap(len(ads)),
            np.empty(bids.shape),  # the options' values
            np.ones(len(ads), np.float32),  # a user's factor on each ad's click rate
            np.zeros(len(ads), np.float32),  # and its showings
            np.zeros(
                (ads["rivals"].max() + 1, len(bids))
            ),  # its places, and each exclusion group's
        )
        most = (
            users.attention.clip(0, len(listed)).sum(dtype=float)
            if programme.user_penalty == np.inf
            else len(order) * len(listed)
        )
        pairs = np.empty(
            int(min(most, MOST_PAIRS) + len(ads)) if is_whole else 0, PAIR
        )  # unused pages are free
        taken = _choose(market, users, order, *self._starts, scratch, pairs)
        return Choices(offers["won"].copy(), before - left, pairs[:taken].copy())


@kernel
def _choose(
    market: _Market,
    users: Users,
    order: np.ndarray,
    pair_starts: np.ndarray,
    hold_starts: np.ndarray,
    scratch: tuple[np.ndarray, ...],
    pairs: np.ndarray,
) -> int:
    """Let the users choose. If there is room for whole `pairs`, fill that and count them."""
    is_whole = len(pairs) > 0
    (options, heap, values, factors, views, free), periods, taken = scratch, len(market.offers), 0
    rivals = len(free) - 1
    for user in order:
        if users.visit_rates[user] == 0 or users.attention[user] == -np.inf:
            continue
        rows = users.pairs[pair_starts[user] : pair_starts[user + 1]]
        for row in rows:
            views[row["key"]] += row["value"] < 0
            factors[row["key"]] *= row["value"] if row["value"] >= 0 else np.float32(1)
        found = _list_options(market, users, user, factors, views, options)
        for row in rows:
            factors[row["key"]], views[row["key"]] = 1, 0
        if not found:
            continue
        for period in range(periods):
            length = market.bounds[period + 1] - market.bounds[period]
            for option in options[: found if rivals else 0]:
                free[market.ads[option["ad"]]["rivals"], period] = length
            free[0, period] = users.attention[user] * length
            for row in users.holds[hold_starts[user] : hold_starts[user + 1]]:
                free[row["key"], period] -= min(
                    max(row["value"] - market.bounds[period], 0), length
                )
        _value_options(market, options[:found], users.attention[user], heap, values)
        if is_whole and taken + found > len(pairs):
            break
        for period in range(1 if is_whole else periods):
            new = pairs[taken : len(pairs) if is_whole else taken]
            terms = options[:found], values[period], free, heap, new
            for pair in new[: _take(market, period, users.weights[user], *terms)]:
                pair["user"], taken = users.ids[user], taken + 1
    return taken


@helper
def _list_options(
    market: _Market,
    users: Users,
    user: int,
    factors: np.ndarray,
    views: np.ndarray,
    options: np.ndarray,
) -> int:
    """List the ads whose margin may be positive for a user in some period, and count them."""
    found, members, one = 0, users.members[user >> 3], np.float32(1)
    for audience in range(len(members)):
        if not members[audience] >> (user & 7) & 1:
            continue
        for k in range(market.starts[audience], market.starts[audience + 1]):
            number = market.listed[k]
            ad, best = market.ads[number], market.best[number]
            click = max(ad["ctr"] * users.ctr_factors[user], np.float32(1e-12)) * factors[number]
            click = min(click, one) if ad["ctr"] >= 0 else factors[number]
            if views[number]:
                click *= ad["fatigue"] ** views[number] * (views[number] < ad["frequency_cap"])
            size = market.sizes[users.classes[user, ad["graph"]], number]
            gain, risk = click * size[0], click * size[2]
            worth = (
                click
                * size[1]
                * (one + np.float32(TIES / 2**32) * np.uint32(users.ids[user] * ad["salt"]))
            )
            if best[0] * worth - best[1] * risk > best[2] and gain >= ad["least_gain"]:
                option, found = options[found], found + 1
                option["ad"], option["left"] = number, ad["frequency_cap"] - views[number]
                option["gain"], option["worth"], option["risk"] = gain, worth, risk
                option["served"] = min(ad["win_rate"] * users.visit_rates[user], one)
                option["fatigue"] = ad["fatigue"] if option["left"] > 1 else 1
    return found


@helper
def _margin(option: np.void, offer: np.void) -> float:
    return offer["bid"] * option["worth"] - offer["caution"] * option["risk"] - offer["cost"]


@helper
def _tries(chance: float, waves: float) -> float:
    """Return for how many of some waves a pair is planned, if it is dropped once a chance hits."""
    return waves if waves == 1 or chance < 1e-9 else (1 - (1 - chance) ** waves) / chance


@helper
def _value_options(
    market: _Market, options: np.ndarray, attention: float, heap: np.ndarray, values: np.ndarray
) -> None:
    """Fill `values`, [periods, options], with what a showing in a period takes from later ones.

    An ad gains in a period what its margin has over that of the ad which would take its place.
    """
    last = len(values) - 1
    for k in range(len(options)):
        values[last, k] = 0
    for period in range(last, 0, -1):
        offers, places = market.offers[period], int(min(max(attention, 1), len(options))) + 1
        heap[0, 0], least = 0, market.pair_prices[period]
        for k, option in enumerate(options):
            values[period - 1, k] = values[period, k]
            if offers[option["ad"]]["waves"]:
                margin = market.patience * _margin(option, offers[option["ad"]]) - values[period, k]
                if (margin := margin * option["served"]) > least:
                    push(heap, (margin, 0.0, float(k)))
                    if heap[0, 0] == places:
                        least = heap[1, 0]
                        pop(heap)
        for row in range(1, int(heap[0, 0]) + 1):
            k = int(heap[row, 2])
            option = options[k]
            left, fatigue = option["left"], option["fatigue"]
            # A showing uses up this share of what all of the pair's showings are worth.
            used = 1 / left if fatigue == 1 else (1 - fatigue) / (1 - fatigue**left)
            waves = _tries(used * option["served"], offers[option["ad"]]["waves"])
            values[period - 1, k] += used * waves * (heap[row, 0] - least)


@helper
def _take(
    market: _Market,
    period: int,
    weight: float,
    options: np.ndarray,
    values: np.ndarray,
    free: np.ndarray,
    heap: np.ndarray,
    pairs: np.ndarray,
) -> int:
    """Give a user's places in a period to the best options. Count the whole `pairs`, if any."""
    offers, overlaps, taken, heap[0, 0] = market.offers[period], market.overlaps[period], 0, 0
    length = market.bounds[period + 1] - market.bounds[period]
    for k, option in enumerate(options):
        offer = offers[option["ad"]]
        if offer["waves"] and offer["cap"] > 0 and option["left"] > 1e-3:
            margin = option["served"] * (_margin(option, offer) - values[k])
            if margin > market.pair_prices[period]:
                push(heap, (-margin, 0.0, float(k)))
    while heap[0, 0]:
        margin, places = -heap[1, 0], free[0, period]
        if places <= 1e-9:
            margin -= step_price(market.user_penalty, np.round(-places / length))
            places = length
        if not margin > market.pair_prices[period]:
            break
        option = options[pop(heap)]
        number, served, left = option["ad"], option["served"], option["left"]
        ad, offer = market.ads[number], offers[number]
        gain, takes = (
            weight * served * option["gain"] * offer["decay"],
            1 + served * overlaps[period],
        )
        places = min(places, free[ad["rivals"], period]) if ad["rivals"] else places
        room = min(market.gaps[number], market.pools[ad["pool"]] / ad["price"])
        if len(pairs):
            waves = 1.0 if places > 0.5 and gain <= 2 * room else 0.0
        else:
            waves = left * _tries(served, offer["waves"]) if left <= 1 else left / served
            waves = min(waves, offer["waves"], places / takes, min(room, offer["cap"]) / gain)
            waves = min(waves, market.pairs[period] / weight)
        if not waves > 0:
            continue
        if len(pairs):
            pair, taken = pairs[taken], taken + 1
            pair["ad"], pair["gain"], pair["margin"] = number, gain, margin
        for later in range(
            period, len(overlaps) if overlaps[min(period + 1, len(overlaps) - 1)] else period + 1
        ):
            held = waves * (takes if later == period else served * overlaps[later])
            free[0, later] -= held
            free[ad["rivals"], later] -= held if ad["rivals"] else 0
        won = gain * waves
        if option["fatigue"] < 1:  # each repeat wins less, within this period and after it
            tiring = served * (1 - option["fatigue"])
            won, fresh = gain * min(_tries(tiring, waves), waves), (1 - tiring) ** waves
            option["gain"] *= fresh
            option["worth"] *= fresh
            option["risk"] *= fresh
        if period == 0 and offer["won"] < market.paces[number] <= offer["won"] + won:
            offer["bid"] -= market.haste * ad["weight"]
        option["left"] -= waves * served
        offer["won"] += won
        offer["cap"] -= won
        market.gaps[number] -= won
        market.pools[ad["pool"]] -= won * ad["price"]
        market.pairs[period] -= weight * waves
    return taken
