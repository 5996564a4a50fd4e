"""The limits that some pairs break, each with a pair that shows it."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from socialads_spark.campaign.ads import grouped
from socialads_spark.campaign.day import Day
from socialads_spark.progress import name_some, such_as


class BrokenLimit(NamedTuple):
    text: str
    ad: int
    user: int
    has_price: bool = False  # whether `--problem unconstrained` allows it, at a penalty


def broken_limits(day: Day, seeds: Sequence[np.ndarray]) -> Iterator[BrokenLimit]:
    """`seeds` has each ad's users, as they were listed."""
    campaign, limits = day.campaign, day.limits
    ads = np.repeat(np.arange(len(seeds)), list(map(len, seeds)))
    keys = np.sort(ads << 32 | np.concatenate(seeds))
    is_repeat = np.diff(keys, prepend=-1) == 0
    pairs = keys[~is_repeat]
    ads, users = pairs >> 32, pairs & 0xFFFFFFFF
    by_ad = np.split(users, np.searchsorted(ads, np.arange(1, len(seeds))))

    def broken(text: str, faulty: np.ndarray, has_price: bool = False) -> BrokenLimit:
        return BrokenLimit(text, int(faulty[0] >> 32), int(faulty[0] & 0xFFFFFFFF), has_price)

    if len(repeats := keys[is_repeat]):
        text = f"{len(repeats):,} rows repeat an (ad_id, user_id); each counts once."
        yield broken(f"repeated pairs: {text}", repeats)
    is_capped = [
        np.isin(users, day.delivery.shown[ad]) & day.delivery.is_done(ad, users)
        for ad, users in enumerate(by_ad)
    ]
    if len(again := pairs[np.concatenate(is_capped)]):
        text = f"{len(again):,} of the pairs are in --shown; they bring nothing."
        yield broken(f"shown before: {text}", again)
    is_inside = [
        audience.has(listed) if audience else np.ones(len(listed), np.bool_)
        for audience, listed in zip(campaign.audiences, by_ad, strict=True)
    ]
    if len(outside := pairs[~np.concatenate(is_inside)]):
        text = f"{len(outside):,} of the pairs are outside it; they bring nothing."
        yield broken(f"audience: {text}", outside)
    for name, members in grouped([ad.exclusion_group for ad in day.ads]).items():
        listed = pairs[np.isin(ads, members)]
        is_clash = np.ones(len(listed), np.bool_)
        is_clash[np.unique(listed & 0xFFFFFFFF, return_index=True)[1]] = False
        if name in day.rivalled:
            is_clash |= day.rivalled[name].has(listed & 0xFFFFFFFF) & ~np.isin(listed, again)
        if is_clash.any():
            text = (
                f"{is_clash.sum():,} of the pairs show a user a second ad of {name_some([name])}."
            )
            yield broken(f"exclusion_group: {text}", listed[is_clash])
    if day.clock and (resting := [ad for ad in np.unique(ads) if 0 not in day.waves(ad)]):
        ids = name_some(day.ads[ad].id for ad in resting)
        yield broken(f"dates: this wave is outside those of {ids}.", pairs[ads == resting[0]])
    load = np.bincount(users, minlength=campaign.users)
    if len(over := np.flatnonzero(load > limits.room.clip(0))):
        examples = such_as(campaign.index.ids.take(over[:3]).to_pylist())
        text = f"{len(over):,} of the users see more ads than allowed{examples}."
        yield broken(f"attention: {text}", pairs[users == over[0]][-1:], has_price=True)
    if len(pairs) > limits.wave_seeds:
        text = f"there are {len(pairs):,} seeds, and the limit is {limits.wave_seeds:,.0f}."
        yield broken(f"max_seeds_per_wave: {text}", pairs[-1:], has_price=True)
    if len(pairs) > max(limits.max_seeds - limits.earlier_seeds, 0):
        total = len(pairs) + limits.earlier_seeds
        text = f"there are {total:,} seeds, and --max-seeds is {limits.max_seeds:,.0f}."
        yield broken(f"max_seeds: {text}", pairs[-1:], has_price=True)
