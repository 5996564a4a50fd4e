"""Click rates for each ad and user. The workers check and sort them, and they stay in staging."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from socialads_spark.campaign.ads import Ad
from socialads_spark.campaign.user_tables import read_pairs, warn_of_strangers
from socialads_spark.engines.base import Engine, sized
from socialads_spark.network.edges import in_runs
from socialads_spark.network.user_ids import UserIndex
from socialads_spark.sources.columns.checks import EXAMPLES, Checked, Faults
from socialads_spark.sources.parts import Source, count_rows
from socialads_spark.storage.staging import StagedTable, Staging, load_arrays

TASK_ROWS = 1 << 22
DENSE = 4  # an ad that lists one user in so many gets an array over all users


@dataclass(frozen=True)
class ClickRates:
    """One ad's click rate for each user: a listed one, or else its own times the user's factor."""

    default: float
    factors: np.ndarray | None = None  # [users]; all ads have the same array
    listed: StagedTable | None = None
    fatigue: float = 1.0  # a showing's rate, over that of the user's showing before

    def of(self, users: np.ndarray, views: np.ndarray | int = 0) -> np.ndarray:
        """Return the rate at the next showing to users who have seen the ad so often."""
        return self._first(users) * self.fatigue**views

    def _first(self, users: np.ndarray) -> np.ndarray:
        usual = np.full(len(users), self.default)
        if self.factors is not None:
            usual = np.minimum(usual * self.factors[users], 1)
        if self.listed is None:
            return usual
        listed, rates = load_arrays(self.listed, np.uint32, np.float64)
        if not len(listed):
            return np.where(np.isnan(given := rates[users]), usual, given)
        at = np.searchsorted(listed, users).clip(max=len(listed) - 1)
        return np.where(listed[at] == users, rates[at], usual)


def read_clicks(
    engine: Engine, source: Source, ads: Sequence[Ad], ids: StagedTable, faults: Faults
) -> dict[int, StagedTable]:
    """Return the listed rates of the ads that have any."""
    staging, sorts = engine.staging, []
    for run in in_runs(engine.share_parts([part for part in source.parts if part.rows]), TASK_ROWS):
        task = partial(_sort_by_ad, Source(run, source.types), ads, ids, staging)
        sorts.append(sized(task, engine.unstaged_bytes(12 * count_rows(run))))
    pieces: dict[int, list[tuple[StagedTable, slice]]] = defaultdict(list)
    strangers, examples = 0, list[object]()
    for tables, found, count, some in engine.run(sorts):
        faults.merge(found)
        strangers, examples = strangers + count, examples + some
        for table, starts in tables:
            table = engine.share(table)
            for ad in np.flatnonzero(np.diff(starts)).tolist():
                pieces[ad].append((table, slice(starts[ad], starts[ad + 1])))
    warn_of_strangers("clicks", source, strangers, examples)
    joins, rates = [], {}
    for ad, of_ad in pieces.items():
        size = engine.unstaged_bytes(8 * DENSE * sum(rows.stop - rows.start for _, rows in of_ad))
        joins.append(sized(partial(_join_rates, ads[ad], of_ad, ids, staging), size))
    for ad, (table, repeats) in zip(pieces, engine.run(joins), strict=True):
        faults.merge(repeats)
        rates[ad] = engine.share(table)
    return rates


def _sort_by_ad(
    source: Source, ads: Sequence[Ad], ids: StagedTable, staging: Staging
) -> tuple[list[tuple[StagedTable, np.ndarray]], Faults, int, list[object]]:
    """Return each batch with the start of every ad's rows; the faults; and the unknown users."""
    index, faults = UserIndex(ids.load()["id"]), Faults()
    tables, strangers, examples = [], 0, []
    with faults.gathering():
        for batch in source.batches():
            rows = Checked("clicks", batch, faults)
            ad, user = read_pairs(rows, ads, index)
            ctr = rows.numbers("ctr", most=1).astype(np.float64)
            strangers += len(unknown := np.flatnonzero(user < 0))
            examples += [batch["user_id"][row].as_py() for row in unknown[:EXAMPLES]]
            order = np.flatnonzero((ad >= 0) & (user >= 0))
            order = order[np.argsort(ad[order], kind="stable")]
            table = staging.put_arrays([[user[order].astype(np.uint32)], [ctr[order]]])
            tables.append((table, np.searchsorted(ad[order], np.arange(len(ads) + 1))))
    return tables, faults, strangers, examples


def _join_rates(
    ad: Ad, pieces: Sequence[tuple[StagedTable, slice]], user_ids: StagedTable, staging: Staging
) -> tuple[StagedTable, Faults]:
    loaded = [
        [array[rows].copy() for array in load_arrays(table, np.uint32, np.float64)]
        for table, rows in pieces
    ]
    users, rates = map(np.concatenate, zip(*loaded, strict=True))
    order, ids, faults = np.argsort(users, kind="stable"), user_ids.load()["id"], Faults()
    users, rates = users[order], rates[order]
    if (users[1:] == users[:-1]).any():
        rows = Checked(
            "clicks", pa.table({"user_id": ids.take(users), "ctr": rates}), faults, ad.id
        )
        rows.flag_repeats(users, "ad_id`, `user_id", "Keep one rate for each ad and user.")
    if DENSE * len(users) >= len(ids):
        everyone = np.full(len(ids), np.nan)
        everyone[users] = rates
        users, rates = users[:0], everyone
    return staging.put_arrays([[users], [rates]]), faults
