"""Each user's choice among the ads, at given prices. The sample and the workers both make it.

    margin = served x (bid x gain - give-away - floor - toll - option value) - the price of a pair

A user takes the ads with the best margins. A showing uses the pair up, so its option value is what
the pair would add in the later periods, by a recursion from the last. Users choose in the order of
their quality, and an ad leaves once it is full, so a rough bid still gets it the best users.
"""

from typing import NamedTuple

import numpy as np

from socialads_spark.diffusion.streams import mix
from socialads_spark.jit.compiled import as_read_only, helper, kernel
from socialads_spark.planning.market.programme import HASTE, Programme
from socialads_spark.planning.market.users import Users
from socialads_spark.selection.attention import step_price
from socialads_spark.selection.heap import new_heap, pop, push
from socialads_spark.selection.ordering import descending

# Ads that rank users alike would tie everywhere. So a hash of each pair multiplies its gain by
# exp(temperature x a Gumbel draw), which makes the choice a logit, and demand smooth in the bids.
TEMPERATURE = 0.04
GUMBEL = -np.log(-np.log((np.arange(4096) + 0.5) / 4096)) - np.euler_gamma
WAIT = 1.0  # more weight on this wave's give-away, as the next wave will know the appeal better
SPARE_OPTIONS = 6  # that a user weighs, beyond those that it has places for
MOST_PAIRS = 1 << 26  # of one block in one pass
PATIENCE = 0.9  # what a later wave's margin is worth today, as that wave may turn out otherwise

# An ad's terms in one period. The first three are money, for a unit won, a unit given away and an
# impression. `cap` falls, and `won` rises, as users choose.
_OFFER = np.dtype(
    [(name, "f8") for name in ("bid", "caution", "cost", "waves", "decay", "cap", "won")]
)
# An ad that one user might take. `worth` is the mean gain with its hash, `left` counts showings,
# and `kept` is what the pair would add in later periods.
_OPTION = np.dtype(
    [
        ("ad", "i8"),
        *((n, "f8") for n in ("served", "gain", "worth", "risk", "left", "fatigue", "kept")),
    ]
)
PAIR = np.dtype([("ad", "i4"), ("user", "u4"), ("gain", "f4"), ("margin", "f4")])


class Prices(NamedTuple):
    bids: np.ndarray  # [periods, ads]; shares of the ads' weights, and over 1 only under `share`
    pairs: np.ndarray  # [periods]; money


class Choices(NamedTuple):
    won: np.ndarray  # [periods, ads]; units
    planned: np.ndarray  # [periods]; pairs


class _Market(NamedTuple):
    ads: np.ndarray
    sizes: np.ndarray
    offers: np.ndarray  # _OFFER, [periods, ads]
    best: np.ndarray  # float32, [ads, 4]; the best of each ad's first three terms, and its rank
    ties: np.ndarray  # float32; the factors that a hash picks from
    listed: np.ndarray  # the ads that bid, by audience
    spans: np.ndarray  # [audiences, 2]; of each one's among those. An ad that is full leaves
    gaps: np.ndarray
    paces: np.ndarray
    pools: np.ndarray
    bounds: np.ndarray
    overlaps: np.ndarray
    pairs: np.ndarray  # that each period has left
    usual_prices: np.ndarray  # of a pair in each period
    pair_prices: np.ndarray  # those for the user in hand, with a hash, as periods may tie too
    user_penalty: float


class Chooser:
    """Some users, ready to choose at one set of prices after another."""

    def __init__(self, users: Users) -> None:
        self._spans, tables, has_copies = [], [], not np.diff(users.ids).all()
        for rows in (np.asarray(users.pairs), np.asarray(users.holds)):
            tables.append(rows[np.argsort(rows["user"], kind="stable")])
            counts = np.bincount(
                users.ids.searchsorted(tables[-1]["user"]), minlength=len(users.ids)
            )
            firsts = users.ids.searchsorted(users.ids) if has_copies else slice(None)
            self._spans.append(
                np.stack([counts.cumsum() - counts, counts.cumsum()], axis=1)[firsts]
            )
        self._users = Users(*map(as_read_only, (*users[:-2], *tables)))

    def with_any_attention(self) -> "Chooser":
        return Chooser(self._users._replace(attention=np.full_like(self._users.attention, 1e6)))

    def choose(
        self,
        programme: Programme,
        prices: Prices,
        temperature: float = TEMPERATURE,
        stride: int = 1,
    ) -> Choices:
        """Return what every so many users take in all periods, as if they stood for the others."""
        market = self._market(programme, prices, temperature, is_whole=False)
        before = market.pairs.copy()
        self._run(market, stride, np.empty(0, PAIR))
        return Choices(market.offers["won"].copy(), before - market.pairs)

    def whole_pairs(self, programme: Programme, prices: Prices) -> np.ndarray:
        """Return this wave's PAIRs. One may pass an ad's cap, but its gap only by half itself."""
        market = self._market(programme, prices, TEMPERATURE, is_whole=True)
        places = self._users.attention + (0 if programme.user_penalty == np.inf else 1e9)
        most = places.clip(0, len(market.listed)).sum(dtype=float)
        pairs = np.empty(
            int(min(most, MOST_PAIRS)) + len(market.ads), PAIR
        )  # unused pages are free
        return pairs[: self._run(market, 1, pairs)].copy()

    def _market(
        self, programme: Programme, prices: Prices, temperature: float, is_whole: bool
    ) -> _Market:
        ads, bids, offers = programme.ads, prices.bids, np.zeros(prices.bids.shape, _OFFER)
        offers["waves"] = programme.waves * (bids > 0)
        offers["cap"], offers["decay"] = programme.caps, programme.decay
        offers["bid"] = ads["weight"] * programme.decay * bids
        offers["caution"] = ads["weight"] * programme.decay * bids.clip(1)
        offers["caution"][0] *= 1 + WAIT * (1 - bids[0]).clip(0) * programme.waves[1:].any(axis=0)
        offers["cost"] = programme.floor + ads["toll"] * (1 - bids).clip(0)
        bidding = offers["waves"] > 0
        best = offers[np.argmax(offers["bid"] * bidding, axis=0), np.arange(len(ads))]
        # Among the options for whole pairs, an ad that starts later only fills a spare place.
        ranks = np.where(bidding[0] | (not is_whole), 1, 1e-6)
        listed = np.flatnonzero(bidding.any(axis=0))
        starts = ads["audience"][listed].searchsorted(np.arange(self._users.members.shape[1] + 1))
        return _Market(
            ads=ads,
            sizes=programme.sizes,
            offers=offers,
            best=np.stack([best["bid"], best["caution"], best["cost"], ranks], 1).astype(
                np.float32
            ),
            ties=np.exp(temperature * GUMBEL).astype(np.float32),
            listed=listed,
            spans=np.stack([starts[:-1], starts[1:]], axis=1),
            gaps=programme.gaps.astype(np.float64),
            paces=programme.paces.astype(np.float64),
            pools=programme.pools.astype(np.float64),
            bounds=programme.bounds,
            overlaps=programme.overlaps(),
            pairs=np.minimum(programme.pairs, 2.0**50, dtype=np.float64),
            usual_prices=prices.pairs.astype(np.float64),
            pair_prices=prices.pairs.astype(np.float64),
            user_penalty=float(programme.user_penalty),
        )

    def _run(self, market: _Market, stride: int, pairs: np.ndarray) -> int:
        users, (periods, ads) = self._users, market.offers.shape
        # Where pairs have a price, one whose user does not come is a pair lost.
        per_pair = 0.01 + market.pair_prices[0] / max(market.ads["toll"].mean(), 1e-30)
        order = descending(users.qualities * users.visit_rates / (users.visit_rates + per_pair))
        scratch = (
            np.empty(ads + 1, _OPTION),
            new_heap(ads + 1),
            np.empty((periods, ads)),  # the options' values
            np.zeros((3, periods)),  # what a user's places are worth, as `_value_options` has it
            np.ones(ads, np.float32),  # a user's factor on each ad's click rate
            np.zeros(ads, np.float32),  # and its showings
            np.zeros((market.ads["rivals"].max() + 1, periods)),  # its places, and each group's
        )
        order = order[stride // 2 :: stride].copy()
        return _choose(market, users, order, stride, *self._spans, scratch, pairs)


@kernel
def _choose(
    market: _Market,
    users: Users,
    order: np.ndarray,
    stride: int,
    pair_spans: np.ndarray,
    hold_spans: np.ndarray,
    scratch: tuple[np.ndarray, ...],
    pairs: np.ndarray,
) -> int:
    """Let the users choose. If there is room for whole `pairs`, fill that and count them."""
    is_whole = len(pairs) > 0
    (options, heap, values, worths, factors, views, free), periods, taken = (
        scratch,
        len(market.offers),
        0,
    )
    rivals = len(free) - 1
    for user in order:
        if users.visit_rates[user] == 0 or users.attention[user] == -np.inf:
            continue
        holds, places = (
            users.holds[hold_spans[user, 0] : hold_spans[user, 1]],
            users.attention[user],
        )
        for row in holds:
            places -= np.float32(row["key"] == 0)
        if is_whole and places <= 0 and market.user_penalty == np.inf:
            continue
        rows = users.pairs[pair_spans[user, 0] : pair_spans[user, 1]]
        for row in rows:
            ad, factor = market.ads[row["key"]], row["value"]
            if factor < 0:
                views[row["key"]] += 1
                factor = ad["fatigue"] * (views[row["key"]] < ad["frequency_cap"])
            factors[row["key"]] *= factor
        waves = 1.0 if is_whole else 1 + 1.5 * users.visit_rates[user] * (market.bounds[-1] - 1)
        wanted = users.attention[user] * waves if market.user_penalty == np.inf else np.inf
        most = int(min(max(wanted, 0) + SPARE_OPTIONS, len(factors)))
        found = _list_options(market, users, user, factors, most, options, heap)
        for option in options[:found]:
            ad = market.ads[option["ad"]]
            option["left"] = ad["frequency_cap"] - views[option["ad"]]
            option["fatigue"] = ad["fatigue"] if option["left"] > 1 else 1
        for row in rows:
            factors[row["key"]], views[row["key"]] = 1, 0
        if not found:
            continue
        for period in range(periods):
            length = market.bounds[period + 1] - market.bounds[period]
            tie = market.ties[mix(np.uint64(user * periods + period)) >> np.uint64(52)]
            market.pair_prices[period] = market.usual_prices[period] / tie
            for option in options[: found if rivals else 0]:
                free[market.ads[option["ad"]]["rivals"], period] = length
            free[0, period] = users.attention[user] * length
            for row in holds:
                free[row["key"], period] -= min(
                    max(row["value"] - market.bounds[period], 0), length
                )
        _value_options(market, options[:found], users.attention[user], heap, values, worths)
        if is_whole and taken + found > len(pairs):
            break
        for period in range(1 if is_whole else periods):
            new = pairs[taken : len(pairs) if is_whole else taken]
            terms = options[:found], values[period], worths[2, period], free, heap, new
            for pair in new[
                : _take(market, period, stride * np.float64(users.weights[user]), *terms)
            ]:
                pair["user"], taken = users.ids[user], taken + 1
    return taken


@helper
def _list_options(
    market: _Market,
    users: Users,
    user: int,
    factors: np.ndarray,
    most: int,
    options: np.ndarray,
    heap: np.ndarray,
) -> int:
    """List the ads with a user's best margins, as far as those may be positive, and count them."""
    ads, sizes, best, listed, spans = (
        market.ads,
        market.sizes,
        market.best,
        market.listed,
        market.spans,
    )
    members, classes, key = users.members[user >> 3], users.classes[user], np.uint32(user + 1)
    factor, visits = users.ctr_factors[user], users.visit_rates[user]
    one, least, heap[0, 0] = np.float32(1), 0.0, 0
    for audience in range(len(members)):
        if not members[audience] >> (user & 7) & 1:
            continue
        for k in range(spans[audience, 1] - 1, spans[audience, 0] - 1, -1):
            number = np.uint64(listed[np.uint64(k)])
            ad = ads[number]
            if best[number, 3] == 0:
                spans[audience, 1] -= 1
                listed[k] = listed[spans[audience, 1]]
                continue
            click = min(max(ad["ctr"] * factor, np.float32(1e-12)) * factors[number], one)
            click = click if ad["ctr"] >= 0 else factors[number]
            row, served = (
                np.uint64(classes[np.uint64(ad["graph"])]),
                min(ad["win_rate"] * visits, one),
            )
            tie = market.ties[np.uint32(key * ad["salt"]) >> np.uint32(20)]
            worth, risk = click * sizes[row, number, 1] * tie, click * sizes[row, number, 2]
            margin = best[number, 0] * worth - best[number, 1] * risk - best[number, 2]
            rank = margin * served * best[number, 3]
            if rank > least and click * sizes[row, number, 0] >= ad["least_gain"]:
                place = pop(heap) if heap[0, 0] == most else int(heap[0, 0])
                push(heap, (np.float64(rank), 0.0, float(place)))
                if heap[0, 0] == most:
                    least = heap[1, 0]
                option = options[place]
                option["ad"], option["served"] = number, served
                option["gain"], option["worth"], option["risk"] = (
                    click * sizes[row, number, 0],
                    worth,
                    risk,
                )
    return int(heap[0, 0])


@helper
def _margin(option: np.void, offer: np.void) -> float:
    return offer["bid"] * option["worth"] - offer["caution"] * option["risk"] - offer["cost"]


@helper
def _tries(chance: float, waves: float) -> float:
    """Return for how many of some waves a pair is planned, if it is dropped once a chance hits."""
    return waves if waves == 1 or chance < 1e-9 else (1 - (1 - chance) ** waves) / chance


@helper
def _value_options(
    market: _Market,
    options: np.ndarray,
    attention: float,
    heap: np.ndarray,
    values: np.ndarray,
    worths: np.ndarray,
) -> None:
    """Fill `values`, [periods, options], with what a showing in a period takes from later ones.

    That is the more of two losses. The pair would have gained what its margin has over that of the
    ad which takes its place. And under a longer window, another ad would have had the user's place.

    The rows of `worths` get what one wave of a place earns in each period, for the marginal ad and
    for the best, and what it costs to take the last place, which the best would have had.
    """
    last, (marginal, best, last_place) = len(values) - 1, (worths[0], worths[1], worths[2])
    for k, option in enumerate(options):
        values[last, k] = option["kept"] = 0
    for period in range(last, 0, -1):
        offers, places = market.offers[period], int(min(max(attention, 1), len(options)))
        heap[0, 0] = best[period] = 0
        least = market.pair_prices[period]
        for k, option in enumerate(options):
            if offers[option["ad"]]["waves"]:
                margin, served = PATIENCE * _margin(option, offers[option["ad"]]), option["served"]
                alone = served * (margin - last_place[period]) - market.pair_prices[period]
                takes = 1 + served * market.overlaps[period, period]
                best[period] = max(best[period], alone / takes)
                net = served * (margin - values[period, k])
                if net > least:
                    push(heap, (net, 0.0, float(k)))
                    if heap[0, 0] > places:
                        least = heap[1, 0]
                        pop(heap)
        for row in range(1, int(heap[0, 0]) + 1):
            option = options[int(heap[row, 2])]
            left, fatigue = option["left"], option["fatigue"]
            # A showing uses up this share of what all of the pair's showings are worth.
            used = 1 / left if fatigue == 1 else (1 - fatigue) / (1 - fatigue**left)
            waves = _tries(used * option["served"], offers[option["ad"]]["waves"])
            option["kept"] += used * waves * (heap[row, 0] - least)
        held = marginal[period] = last_place[period - 1] = 0.0
        if heap[0, 0] >= max(attention, 1):
            takes = 1 + options[int(heap[1, 2])]["served"] * market.overlaps[period, period]
            marginal[period] = (heap[1, 0] - market.pair_prices[period]) / takes
        for later in range(period, last + 1 if market.overlaps[0, 1] else period):
            held += market.overlaps[period - 1, later] * marginal[later]
            last_place[period - 1] += market.overlaps[period - 1, later] * best[later]
        for k, option in enumerate(options):
            values[period - 1, k] = max(option["kept"], held)


@helper
def _take(
    market: _Market,
    period: int,
    weight: float,
    options: np.ndarray,
    values: np.ndarray,
    last_place: float,
    free: np.ndarray,
    heap: np.ndarray,
    pairs: np.ndarray,
) -> int:
    """Give a user's places in a period to the best options. Count the whole `pairs`, if any."""
    offers, overlaps, taken, heap[0, 0] = market.offers[period], market.overlaps[period], 0, 0
    length = market.bounds[period + 1] - market.bounds[period]
    lasts = overlaps[min(period + 1, len(overlaps) - 1)] > 0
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
        k = pop(heap)
        option = options[k]
        cost = option["served"] * (last_place - values[k]) if places < 1.5 * length else 0
        if not margin - cost > market.pair_prices[period]:
            continue
        number, served, left = option["ad"], option["served"], option["left"]
        ad, offer = market.ads[number], offers[number]
        gain = weight * served * option["gain"] * offer["decay"]
        # Under a longer window, a wave in which a pair is planned takes up so many.
        is_held = overlaps[period] == length - 1
        takes = length / _tries(served, length) if is_held else 1 + served * overlaps[period]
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
        for later in range(period, len(overlaps) if lasts else period + 1):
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
            offer["bid"] -= HASTE * ad["weight"]
        option["left"] -= waves * served
        offer["won"] += won
        offer["cap"] -= won
        market.gaps[number] -= won
        market.pools[ad["pool"]] -= won * ad["price"]
        market.pairs[period] -= weight * waves
        if market.gaps[number] <= 0 or (len(pairs) and offer["cap"] <= 0):
            market.best[number, 3] = 0
    return taken
