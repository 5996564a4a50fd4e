"""Look ahead: share the coming waves among a market's ads, for this wave's aims and a forecast."""

from dataclasses import replace

import numpy as np

from socialads_spark.campaign.day import Day
from socialads_spark.diffusion.graph import LANES, median
from socialads_spark.diffusion.streams import stream
from socialads_spark.network.graphs import AdGraph
from socialads_spark.planning.aim import LAST_WAVE, Aims
from socialads_spark.planning.caps import held_back, period_caps
from socialads_spark.planning.sweeps import rough_worths
from socialads_spark.planning.wave import Outlook, Wave
from socialads_spark.selection.ordering import descending
from socialads_spark.selection.supply import NEGLIGIBLE, STEPS, Demand, Shares, Supply, share_out
from socialads_spark.status import Cause

PERIODS = 24  # the first are single waves, and a longer future has longer periods after those
# The sample has so many users for each audience, which tells its supply to a few percent, and
# fewer where all ads together would have more pairs than are quick to share out.
SAMPLE_USERS, LEAST_USERS, SAMPLE_PAIRS = 1024, 16, 2_000_000
ASAP = 1e-3  # of one period's pace, for the next, which an ad in a hurry thus uses only if it must
# Where seeds run out, only users with reach can fill a budget, and an ad that will be short has
# less to lose: with a sixth of its budget unsold, risks weigh half.
DARING = 6


def look_ahead(wave: Wave) -> tuple[Aims, Outlook]:
    """Return the wave's aims, moved to where there is room, and the outlook beyond it."""
    day, aims = wave.day, wave.aims
    later, causes = np.zeros((len(wave.ads), LANES)), [Cause.RISK] * len(wave.ads)
    lacks, urgencies = np.zeros((2, len(wave.ads)))
    if not (ads := [ad for ad in wave.ads if aims.gaps[ad] and day.waves(ad)]):
        return aims, Outlook(lacks, urgencies, later, causes)
    worths = rough_worths(wave, ads)
    users, weights = _sample(wave, worths)
    bounds = _period_bounds(max(day.waves(ad).stop for ad in ads))
    supply = _supply(day, aims, users, weights, bounds)
    ctr = np.array([wave.ctr(ad, users) for ad in ads], np.float32)
    served = _serve_rates(wave)[ads]
    ctr /= (supply.visit_rates * served[:, None]).clip(1e-30)
    values = ctr * np.array([worths[ad][users] for ad in ads])
    demand = _demand(wave, ads, bounds, values, supply.visit_rates)
    rough = share_out(supply, demand, passes=1)
    shown = weights * (1 - rough.unseen)
    by_friends = 1 - np.sum(shown * ctr, axis=1) / np.sum(shown * values, axis=1).clip(1e-30)
    yields = np.array([_yields(wave.beliefs[ad], by_friends[k]) for k, ad in enumerate(ads)])
    yields /= served[:, None]
    factors = np.median(yields, axis=1)
    # Where seeds run out, their yields differ many times over. A post that has flopped would then
    # take most of them, so what the logs have shown of an ad counts like a priority.
    if is_scarce := bool((rough.pairs_left < 1).any()):
        demand = demand._replace(urgency=demand.urgency * factors)
    shares = share_out(supply, demand)
    later[ads] = yields * ((shares.won[:, 1:].sum(axis=1) + shares.spare) / factors)[:, None]
    held = held_back(wave)
    for k, ad in enumerate(ads):
        causes[ad] = (
            Cause.SERVING if held[ad] < 1 else _cause(supply, demand, shares, k, factors[k])
        )
    later[aims.waves_left == 1] = 0
    lacks[ads] = demand.gaps - shares.won[:, 1:].sum(axis=1)
    # A turn is a fixed part of 1, so a typical ad's share of this wave is made to weigh that much.
    weighed = (demand.urgency * shares.won[:, 0])[shares.won[:, 0] > 0]
    urgencies[ads] = demand.urgency / (np.median(weighed) if len(weighed) else 1)
    moved = _moved(aims, ads, demand, shares, DARING * is_scarce)
    return moved, Outlook(lacks, urgencies, later, causes)


def _serve_rates(wave: Wave) -> np.ndarray:
    assert wave.delivery
    return np.minimum(wave.delivery.serving.rates, 1)


def _yields(belief: AdGraph, by_friends: float) -> np.ndarray:
    """Return what a seed may bring an ad in each lane, over what the figures given would say.

    `by_friends` is the share of its engagements that are not the seeds' own, at its median appeal.
    """
    spread = by_friends / median(belief.view.appeals)
    own = 1 - by_friends
    return belief.seed_factors * (own + spread * belief.view.appeals) / max(own + spread, 1e-30)


def _sample(wave: Wave, worths: dict[int, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Draw users, each as often as it matters to any ad, and return them with their weights."""
    campaign, everyone = wave.campaign, np.arange(wave.campaign.users)
    kinds = {
        (campaign.audiences[ad], id(campaign.clicks[ad].listed), wave.beliefs[ad].number): ad
        for ad in worths
    }
    size = np.clip(SAMPLE_PAIRS / len(worths) / len(kinds), LEAST_USERS, SAMPLE_USERS)
    chances = np.zeros(campaign.users)
    for (audience, *_), ad in kinds.items():
        values = worths[ad] * (audience.has(everyone) if audience else 1.0)
        values = values * (1 if campaign.visit_rates is None else campaign.visit_rates)
        values = values * (campaign.clicks[ad].of(everyone) if campaign.clicks[ad].listed else 1)
        chances = np.maximum(chances, size * values / max(values.sum(), 1e-30))
    rng = np.random.default_rng(int(stream(wave.policy.seed, "outlook")))
    shuffled = rng.permutation(campaign.users)
    order = shuffled[descending(chances[shuffled])]  # a systematic sample is steadiest in order
    is_drawn = np.diff(np.floor(np.cumsum(chances[order].clip(max=1)) + 0.5), prepend=0) > 0
    return order[is_drawn], 1 / chances[order[is_drawn]].clip(max=1)


def _period_bounds(horizon: int) -> np.ndarray:
    """Return the wave at which each period begins, and last the horizon."""
    if horizon <= PERIODS:
        return np.arange(horizon + 1)
    longer = np.geomspace(PERIODS // 2, horizon, PERIODS // 2 + 1).round().astype(np.int64)
    return np.append(np.arange(PERIODS // 2), np.unique(longer))


def _supply(
    day: Day, aims: Aims, users: np.ndarray, weights: np.ndarray, bounds: np.ndarray
) -> Supply:
    clock, limits, lengths = day.clock, aims.limits, np.diff(bounds)
    assert clock
    rates = day.campaign.visits(users)
    room = limits.room[users].clip(0).astype(np.float64)[None]
    if clock.window:  # a pair that is served goes on taking up room for the rest of its window
        steady = limits.attention[users] / (1 + (clock.window / clock.wave - 1) * rates)
        room = np.vstack([room, lengths[1:, None] * steady])
    return Supply(weights, rates, room, not clock.window, lengths * max(limits.seeds_left, 0.0))


def _demand(
    wave: Wave, ads: list[int], bounds: np.ndarray, values: np.ndarray, rates: np.ndarray
) -> Demand:
    aims, terms = wave.aims, [wave.day.ads[ad].terms for ad in ads]
    spans = np.array([(span.start, span.stop) for span in map(wave.day.waves, ads)])
    waves = np.diff(bounds.clip(spans[:, :1], spans[:, 1:])).astype(np.float64)
    has_last = (bounds[:-1] < spans[:, 1:]) & (spans[:, 1:] <= bounds[1:])
    is_asap = np.array([each.is_asap for each in terms])[:, None]
    pace = np.where(is_asap, ASAP ** np.arange(waves.shape[1]), waves - (1 - LAST_WAVE) * has_last)
    priorities = np.array([each.priority for each in terms])
    served = _serve_rates(wave)[ads]
    # A planned pair takes attention whether it is served or not, so it is worth its share.
    urgency = priorities / priorities.min() / aims.budgets[ads] * served / served.max()
    caps = period_caps(wave, ads, bounds, waves)
    assert wave.delivery and wave.day.clock
    waves_on = ((bounds[:-1] + bounds[1:] - 1) / 2 - spans[:, :1]).clip(0)
    fades = wave.delivery.fading.rates[ads, None] * wave.day.clock.wave * waves_on
    freshness = np.exp(-fades.clip(max=20))
    order = np.array([descending(row * rates) for row in values])
    pace = pace * freshness  # as many impressions in each wave, so more is won while it is fresh
    return Demand(aims.gaps[ads], urgency, served, caps, waves, freshness, pace, values, order)


def _moved(aims: Aims, ads: list[int], demand: Demand, shares: Shares, daring: float) -> Aims:
    """Raise the targets to this wave's shares. An ad that will be short aims at all that it can."""
    share, step, targets = shares.won[:, 0], demand.gaps / STEPS, aims.targets.copy()
    allowed = np.minimum(demand.gaps, demand.caps.sum(axis=1))
    shortfalls = (allowed - shares.won.sum(axis=1)).clip(0) / aims.budgets[ads]
    is_short, cautions = shortfalls > NEGLIGIBLE, aims.cautions.copy()
    cautions[ads] /= 1 + daring * shortfalls
    wanted = np.where(share > targets[ads] + 2 * step, share, targets[ads])
    wanted = np.where(is_short, np.minimum(demand.gaps, demand.caps[:, 0]), wanted)
    targets[ads], dues = wanted * (demand.waves[:, 0] > 0), aims.dues.copy()
    dues[ads] = share + step
    return replace(aims, targets=targets, dues=dues, cautions=cautions)


def _cause(supply: Supply, demand: Demand, shares: Shares, k: int, factor: float) -> Cause:
    """Name what most keeps an ad from its gap, where its logs have shown this factor."""
    gap, waves, won = demand.gaps[k], demand.waves[k], shares.won[k].sum()
    reach = np.sum(
        supply.weights * demand.values[k] * (1 - (1 - supply.visit_rates) ** waves.sum())
    )
    if demand.caps[k].sum() <= min(won * (1 + NEGLIGIBLE), gap * (1 - NEGLIGIBLE)):
        return Cause.DAILY_BUDGET
    if won >= (1 - NEGLIGIBLE) * gap:
        return Cause.RISK if waves.sum() == waves[0] else Cause.APPEAL
    # Serving is to blame if it loses more than all else together.
    if demand.served[k] < min(factor, 1 - NEGLIGIBLE) and won >= demand.served[k] ** 2 * gap:
        return Cause.SERVING
    if won >= factor * gap:
        return Cause.APPEAL
    if gap - reach > reach - won:
        return Cause.AUDIENCE
    return Cause.SEED_LIMIT if (shares.pairs_left[waves > 0] < 1).any() else Cause.ATTENTION
