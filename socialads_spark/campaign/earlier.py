"""What a market's earlier waves planned, and what the logs held when each began."""

import json
import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from socialads_spark.campaign.ads import ad_ids
from socialads_spark.campaign.campaign import Campaign
from socialads_spark.campaign.clock import Clock
from socialads_spark.campaign.user_tables import split_by_ad
from socialads_spark.lake.publish import MOST_WAVES, Store, seeds_of, wave_length
from socialads_spark.lake.record import Record, Row
from socialads_spark.sources.columns.spellings import find_ids

# What a run notes of each ad for the later ones, in `ad_results.delivery`. NaN is unknown.
NOTES = np.dtype(
    [
        ("shown", "f8"),  # the rows that the logs held
        ("engaged", "f8"),
        ("visits", "f8"),  # of the new seeds, as expected
        ("followed", "f8"),  # of the impressions during the wave before, the share that was planned
        ("decay", "f8"),  # of the market's click rates and appeals, a second
    ]
)


class EarlierWave(NamedTuple):
    now: float
    length: float  # seconds
    notes: np.ndarray  # NOTES, [ads]
    serve_rate: float  # as it was believed of the median ad; NaN if unknown
    # Gives each ad's seeds. Stored ones are read only where late logs make them matter.
    seeds: Callable[[], Sequence[np.ndarray]]

    def noted(self, name: str, otherwise: float) -> float:
        """Return a figure of the whole market, which the notes of each running ad repeat."""
        return float(np.nan_to_num(np.fmax.reduce(self.notes[name]), nan=otherwise))

    def held(self) -> "EarlierWave":
        """Return the wave with its seeds in memory, so that it can travel to a worker."""
        return self._replace(seeds=partial(list, self.seeds()))


def needed(nows: Sequence[float], campaign: Campaign, clock: Clock) -> slice:
    """Return which of the earlier waves, in their order, the ads that have not ended learn from.

    The latest always counts, as it knows how much the ad server serves.
    """
    starts = [ad.terms.start for ad in campaign.ads if not ad.terms.has_ended(clock)]
    count = sum(now >= min(starts, default=math.inf) for now in nows)
    return slice(-min(max(count, 1), MOST_WAVES), None)


def median_rate(serve_factors: Sequence[float | None]) -> float:
    known = [factor for factor in serve_factors if factor is not None]
    return float(np.median(known)) if known else math.nan


def earlier_waves(record: Record, campaign: Campaign, clock: Clock) -> list[EarlierWave]:
    """Read the waves before this one that are stored whole and have notes, the oldest first."""
    runs = [
        run
        for run in record.waves
        if run["now"].timestamp() < clock.now and run["format_version"] > 3
    ]
    runs = runs[needed([run["now"].timestamp() for run in runs], campaign, clock)]
    return [
        _wave(record.store, campaign, run, rows)
        for run, rows in zip(runs, record.ads_of(runs), strict=True)
        if rows
    ]


def _wave(store: Store, campaign: Campaign, run: Row, rows: pa.Table) -> EarlierWave:
    live = rows.select(["ad_id", "delivery"]).drop_null().to_pylist()
    noted = {row["ad_id"]: json.loads(row["delivery"])["notes"] for row in live}
    notes = np.full(len(campaign.ads), np.nan, NOTES)
    for number, ad in enumerate(campaign.ads):
        if ad.id in noted:
            notes[number] = tuple(noted[ad.id].get(name, np.nan) for name in NOTES.names or ())
    return EarlierWave(
        run["now"].timestamp(),
        wave_length(run),
        notes,
        median_rate(rows["serve_factor"].to_pylist()),
        cache(partial(_seeds, store, campaign, run)),
    )


def _seeds(store: Store, campaign: Campaign, run: Row) -> list[np.ndarray]:
    rows = seeds_of(store, run)
    ads, users = find_ids(rows["ad_id"], ad_ids(campaign.ads)), campaign.index.find(rows["user_id"])
    ads, users = (column[(ads >= 0) & (users >= 0)] for column in (ads, users))
    order = np.argsort(ads, kind="stable")
    return [users[rows_of_ad] for rows_of_ad in split_by_ad(ads, order, len(campaign.ads))]
