"""How far back the rows of a market's logs can matter to a wave, so that older ones stay unread."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from socialads_spark.campaign.ads import Ad, ad_ids
from socialads_spark.campaign.billing.account import Account
from socialads_spark.campaign.clock import Clock
from socialads_spark.policy import Policy
from socialads_spark.sources.columns.checks import as_text, filtered
from socialads_spark.sources.columns.spellings import find_ids
from socialads_spark.sources.times.parsing import DAY

# A time before the year 2000, or so far past `now`, was never set or counts from another epoch.
LONG_AGO, FAR_AHEAD = 946_684_800, 5 * 365 * DAY
RECENT = 28 * DAY  # over which the logs tell the usual click rate


class Horizon(NamedTuple):
    ad_ids: pa.ChunkedArray
    times: np.ndarray  # [ads + 1]; from which each one's rows matter. The last: unlisted ads

    def thinned(self, rows: pa.Table) -> pa.Table:
        """Drop the rows that are too old in any zone, but one of each ad, whose id is checked."""
        kind = rows["time"].type if {"ad_id", "time"} <= {*rows.column_names} else pa.null()
        if not (pa.types.is_timestamp(kind) or pa.types.is_date(kind)):
            return rows
        stamps = rows["time"].cast(pa.timestamp("s"), safe=False).cast(pa.int64())
        times = stamps.fill_null(np.iinfo(np.int64).max).to_numpy()
        coded = as_text(rows["ad_id"]).combine_chunks().dictionary_encode(null_encoding="encode")
        ads, ids = coded.indices.to_numpy(), pa.chunked_array([coded.dictionary])
        is_kept = times >= self.times[find_ids(ids, self.ad_ids)][ads] - DAY
        is_kept |= times < LONG_AGO
        is_kept[np.unique(ads, return_index=True)[1]] = True
        return filtered(rows, is_kept)


def horizon_of(
    log: str, ads: Sequence[Ad], accounts: Sequence[Account], policy: Policy, clock: Clock
) -> Horizon:
    """An ended ad's old rows matter only until a statement has closed all that it can be billed."""
    live = [ad for ad in ads if not ad.terms.has_ended(clock)]
    groups = {ad.budget_group for ad in live} - {None}

    def needed_from(ad: Ad, account: Account) -> float:
        if not ad.terms.has_ended(clock) or ad.budget_group in groups:
            return first_day(ad, clock) if log == "shown" else -np.inf
        if account.closed_at >= ad.terms.end + clock.attribution:
            return account.closed_at
        if log == "shown":
            return first_day(ad, clock) if ad.by_impression else np.inf
        return -np.inf

    since = recent(log, policy, clock)
    if not all(ad.has_ctr for ad in live):
        since = min(since, clock.now - RECENT)
    return Horizon(ad_ids(ads), np.minimum([*map(needed_from, ads, accounts), np.inf], since))


def first_day(ad: Ad, clock: Clock) -> float:
    return clock.day_start(ad.terms.start) if np.isfinite(ad.terms.start) else ad.terms.start


def recent(log: str, policy: Policy, clock: Clock) -> float:
    """Return the time from which a log's rows matter whatever their ad."""
    since = clock.now - clock.wave  # the driver warns of unknown ads that are being served
    if log == "shown":
        return min(since, clock.window_start) if policy.max_seeds is None else -np.inf
    return since
