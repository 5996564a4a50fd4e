"""The limits that a given allocation breaks."""

import numpy as np

from socialads_spark.campaign.reading import Campaign
from socialads_spark.progress import name_some


def broken_limits(campaign: Campaign) -> list[str]:
    limits, broken = campaign.limits, []
    distinct = [np.unique(users) for users in campaign.given]
    seeds = sum(map(len, distinct))
    if repeats := sum(map(len, campaign.given)) - seeds:
        broken.append(
            f"repeated pairs: {repeats:,} rows repeat an (ad_id, user_id); each counts once."
        )
    if again := sum(
        np.isin(*pair).sum() for pair in zip(distinct, campaign.flight.shown, strict=True)
    ):
        broken.append(f"shown before: {again:,} of the pairs are in --shown; they bring nothing.")
    pairs = list(zip(campaign.audiences, distinct, strict=True))
    if outside := sum(np.sum(~audience.has(users)) for audience, users in pairs if audience):
        broken.append(f"audience: {outside:,} of the pairs are outside it; they bring nothing.")
    numbers = [ad for ad, users in enumerate(distinct) if campaign.clock and len(users)]
    if ids := name_some(campaign.ads[ad].id for ad in numbers if 0 not in campaign.waves(ad)):
        broken.append(f"dates: this wave is outside those of {ids}.")
    over = np.flatnonzero(
        np.bincount(np.concatenate(distinct), minlength=campaign.users) > limits.room.clip(0)
    )
    if len(over):
        ids = name_some(campaign.index.ids.take(over[:3]).to_pylist())
        broken.append(
            f"attention: {len(over):,} of the users see more ads than allowed, such as {ids}."
        )
    if seeds > limits.wave_seeds:
        broken.append(
            f"max_seeds_per_wave: there are {seeds:,} seeds, and the limit is "
            f"{limits.wave_seeds:,.0f}."
        )
    if seeds > max(limits.max_seeds - limits.earlier_seeds, 0):
        seeds += limits.earlier_seeds
        broken.append(
            f"max_seeds: there are {seeds:,} seeds, and --max-seeds is {limits.max_seeds:,.0f}."
        )
    return broken
