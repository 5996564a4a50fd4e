"""Look ahead: share the coming waves among a market's ads, for this wave's aims and a forecast."""

from dataclasses import replace

import numpy as np

from socialads_spark.diffusion.graph import LANES, median
from socialads_spark.network.graphs import AdGraph
from socialads_spark.planning.aim import Aims
from socialads_spark.planning.caps import held_back, within_caps
from socialads_spark.planning.future import Future, future_of
from socialads_spark.planning.groups import divided, widest
from socialads_spark.planning.wave import Outlook, Wave
from socialads_spark.selection.greedy import NOTHING
from socialads_spark.selection.sharing import NEGLIGIBLE, bids_of, share_out
from socialads_spark.selection.supply import DUST, STEPS, Demand, Shares, fill_periods
from socialads_spark.status import Cause

# Where seeds run out, only users with reach can fill a budget, and an ad that will be short has
# less to lose: with a sixth of its budget unsold, risks weigh half.
DARING = 6
GIVEN_UP = 0.05  # of its gap, which an ad must lose by `earn` to count as given up


def look_ahead(wave: Wave) -> Wave:
    """Return the wave with its aims moved to where there is room, and the outlook beyond it."""
    has_groups = any(ad.budget_group for ad in wave.day.ads)
    wave = widest(wave) if has_groups else replace(wave, aims=within_caps(wave))
    day, aims, count = wave.day, wave.aims, len(wave.ads)
    later, causes = np.zeros((count, LANES)), [Cause.RISK] * count
    lacks, urgencies, bids, claims, today, sacrifices = np.zeros((6, count))
    outlook = Outlook(lacks, urgencies, bids, claims, today, later, sacrifices, causes)
    if not (ads := [ad for ad in wave.ads if aims.gaps[ad] > NOTHING and day.waves(ad)]):
        return replace(divided(wave, today) if has_groups else wave, outlook=outlook)
    supply, demand, _ = future = future_of(wave, ads)
    first = fill_periods(supply, demand)
    yields = _yields(wave, ads, future, first)
    factors = np.median(yields, axis=1)
    # Where seeds run out, their yields differ many times over. A post that has flopped would then
    # take most of them, so what the logs have shown of an ad counts like a priority.
    if is_scarce := bool((first.pairs_left < DUST).any()):
        first = fill_periods(supply, demand := demand._replace(urgency=demand.urgency * factors))
    shares = share_out(supply, demand, first)
    if day.policy.shortage == "earn":
        demand, shared = demand._replace(bids=aims.weights[ads]), shares
        shares = share_out(supply, demand, fill_periods(supply, demand))
        sacrifices[ads] = shared.won.sum(axis=1) - shares.won.sum(axis=1)
        bids[ads], claims[ads] = bids_of(supply, demand, shares)
    if has_groups:
        today[ads] = shares.won.sum(axis=1)
        wave = divided(wave, today)
        aims = wave.aims
        urgency = aims.priorities[ads] * demand.served / aims.budgets[ads].clip(1e-9)
        demand = demand._replace(gaps=aims.gaps[ads], urgency=urgency * factors**is_scarce)
    later[ads] = yields * ((shares.won[:, 1:].sum(axis=1) + shares.spare) / factors)[:, None]
    later[[ad for ad in ads if day.chances(ad).stop == 1]] = 0
    held = held_back(wave)
    for k, ad in enumerate(ads):
        cause = _cause(demand, shares, k, factors[k], sacrifices[ad])
        is_clicks = _are_clicks_to_blame(wave, ad, cause, factors[k], demand.reach[k])
        causes[ad] = Cause.SERVING if held[ad] < 1 else Cause.CLICKS if is_clicks else cause
    today[ads], lacks[ads] = shares.won[:, 0], demand.gaps - shares.won[:, 1:].sum(axis=1)
    # A turn is a fixed part of 1, so a typical ad's share of this wave is made to weigh that much.
    weighed = (demand.urgency * shares.won[:, 0])[shares.won[:, 0] > 0]
    urgencies[ads] = demand.urgency / (np.median(weighed) if len(weighed) else 1)
    return replace(
        wave, aims=_moved(aims, ads, demand, shares, DARING * is_scarce), outlook=outlook
    )


def _yields(wave: Wave, ads: list[int], future: Future, shares: Shares) -> np.ndarray:
    """Return what a served seed may bring each ad in each lane, over what the figures given say."""
    supply, demand, ctr = future
    shown = supply.weights[demand.users] * (1 - shares.unseen)
    seen, clicks, all_ = (demand.sums(shown * own).clip(1e-30) for own in (1, ctr, demand.values))
    figures = zip(ads, 1 - clicks / all_, clicks / seen, demand.served, strict=True)
    return np.array([_lanes(wave.beliefs[ad], *own) / served for ad, *own, served in figures])


def _lanes(belief: AdGraph, by_friends: float, ctr: float) -> np.ndarray:
    """`by_friends` is the share of an ad's engagements that are not the seeds' own, and `ctr` its
    seeds' click rate, both at its likeliest figures."""
    spread, own = by_friends / median(belief.view.appeals), 1 - by_friends
    factors = np.minimum(belief.seed_factors, belief.seed_factor / min(ctr, 1))
    return factors * (own + spread * belief.view.appeals) / max(own + spread, 1e-30)


def _moved(aims: Aims, ads: list[int], demand: Demand, shares: Shares, daring: float) -> Aims:
    """Raise the targets to this wave's shares. An ad that will be short aims at all that it can."""
    share, step, targets = shares.won[:, 0], demand.gaps / STEPS, aims.targets.copy()
    allowed = np.minimum(demand.gaps, demand.caps.sum(axis=1))
    shortfalls = (allowed - shares.won.sum(axis=1)).clip(0) / aims.budgets[ads].clip(1e-30)
    is_short, cautions = shortfalls > NEGLIGIBLE, aims.cautions.copy()
    cautions[ads] /= 1 + daring * shortfalls
    wanted = np.where(share > targets[ads] + 2 * step, share, targets[ads])
    wanted = np.where(is_short, np.minimum(demand.gaps, demand.caps[:, 0]), wanted)
    targets[ads], dues = wanted * (demand.waves[:, 0] > 0), aims.dues.copy()
    dues[ads] = share + step
    return replace(aims, targets=targets, dues=dues, cautions=cautions)


def _cause(demand: Demand, shares: Shares, k: int, factor: float, sacrifice: float) -> Cause:
    """Name what most keeps an ad from its gap, where its logs have shown this factor."""
    gap, waves, won, reach = demand.gaps[k], demand.waves[k], shares.won[k].sum(), demand.reach[k]
    if demand.caps[k].sum() <= min(won * (1 + NEGLIGIBLE), gap * (1 - NEGLIGIBLE)):
        return Cause.DAILY_BUDGET
    if won >= (1 - NEGLIGIBLE) * gap:
        return Cause.RISK if waves.sum() == waves[0] else Cause.APPEAL
    if sacrifice > GIVEN_UP * gap:
        return Cause.GIVEN_UP
    # Serving is to blame if it loses more than all else together.
    if demand.served[k] < min(factor, 1 - NEGLIGIBLE) and won >= demand.served[k] ** 2 * gap:
        return Cause.SERVING
    if won >= factor * gap:
        return Cause.APPEAL
    if gap - reach > reach - won:
        return Cause.AUDIENCE
    return Cause.SEED_LIMIT if (shares.pairs_left[waves > 0] < DUST).any() else Cause.ATTENTION


def _are_clicks_to_blame(wave: Wave, ad: int, cause: Cause, factor: float, reach: float) -> bool:
    """Say whether too few clicks are what lies behind a poor appeal or a small audience."""
    clicks, rates = median(wave.beliefs[ad].click_factors), wave.campaign.clicks[ad]
    if cause == Cause.APPEAL:
        return clicks < 1 - NEGLIGIBLE and clicks**2 <= factor
    if cause != Cause.AUDIENCE or rates.listed:
        return False
    # An ad for everyone has no audience to widen, and would be full if all who saw it clicked.
    is_open = wave.campaign.audiences[ad] is None
    return not rates.default or (is_open and reach >= rates.default * clicks * wave.aims.gaps[ad])
