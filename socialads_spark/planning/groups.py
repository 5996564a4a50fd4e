"""Budget groups: their ads look ahead with the whole budget, and keep the parts that they win."""

from dataclasses import replace

import numpy as np

from socialads_spark.campaign.ads import grouped
from socialads_spark.campaign.billing.budgets import budgets_of
from socialads_spark.planning.aim import aim
from socialads_spark.planning.caps import within_caps
from socialads_spark.planning.wave import Wave
from socialads_spark.selection.greedy import NOTHING


def pools_of(wave: Wave) -> np.ndarray:
    """Return the money that each ad's group has yet to win, or infinity for an ad in none."""
    ads, pools = wave.campaign.ads, np.full(len(wave.ads), np.inf)
    secured = np.minimum(_secured(wave), [ad.budget for ad in ads])
    for members in grouped([ad.budget_group for ad in ads]).values():
        pools[members] = max(ads[members[0]].group_budget - secured[members].sum(), 0)
    return pools


def widest(wave: Wave) -> Wave:
    """Return the wave in which each ad of a group could have all that the group has left."""
    caps, pools = np.array([ad.budget for ad in wave.campaign.ads]), pools_of(wave)
    return _with_parts(wave, np.minimum(caps, _secured(wave) + pools))


def divided(wave: Wave, won: np.ndarray) -> Wave:
    """Return the wave in which each group's budget is split by the engagements that its ads win."""
    can_run = np.array([bool(wave.day.waves(ad)) for ad in wave.ads])
    wishes = wave.aims.cpe * won + 1e-12 * can_run
    parts = budgets_of(wave.campaign.ads, _secured(wave), wishes)
    return _with_parts(wave, parts * (parts > NOTHING * wave.aims.cpe))


def _secured(wave: Wave) -> np.ndarray:
    return wave.day.billed + wave.aims.cpe * (wave.aims.coming + wave.aims.unlogged)


def _with_parts(wave: Wave, parts: np.ndarray) -> Wave:
    day, aims = wave.day, wave.aims
    is_member = [ad.budget_group is not None for ad in day.ads]
    day = day.with_budgets(np.where(is_member, parts, [ad.budget for ad in day.ads]))
    aims = aim(day, wave.pace.schedule(day), aims.pending, aims.coming, aims.unlogged)
    wave = replace(wave, day=day, aims=aims)
    return replace(wave, aims=within_caps(wave))
