"""The ads, from their table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from socialads_spark.campaign.clock import Clock
from socialads_spark.campaign.terms import Terms, read_terms
from socialads_spark.campaign.topics import topic_weights
from socialads_spark.errors import InputError
from socialads_spark.lake.model import topic_names
from socialads_spark.sources.columns.checks import Checked, as_text
from socialads_spark.sources.columns.nulls import ALWAYS, nulled

MOST_ADS = 100_000
LEAST_CPE = 1e-12
_ALWAYS_ON = Terms()


@dataclass(frozen=True)
class Ad:
    id: str
    budget: float
    cpe: float
    ctr: float = 1.0
    topics: tuple[float, ...] = ()
    terms: Terms = _ALWAYS_ON
    audience: str | None = None


def read_ads(
    rows: Checked,
    topics: int | None,
    p_metadata: Mapping[bytes, bytes] | None = None,
    clock: Clock | None = None,
) -> list[Ad]:
    """Return the ads in the order of their ids. `topics` is their number in the edges."""
    if not 0 < len(rows.rows) <= MOST_ADS:
        raise InputError(f"ads: the table has {len(rows.rows):,} rows. Give 1 to {MOST_ADS:,} ads.")
    ids = rows.text("ad_id")
    codes = pc.dictionary_encode(ids.combine_chunks()).indices.fill_null(-1).to_numpy()
    rows.flag_repeats(codes, "ad_id", "Keep one row for each ad.")
    budget = rows.numbers_or("budget", np.inf) if clock else rows.numbers("budget")
    cpe = rows.numbers("cpe")
    rows.flag((cpe >= 0) & (cpe < LEAST_CPE), "cpe", "is zero", "Give the price of an engagement.")
    ctr, audiences = rows.numbers_or("ctr", 1.0, most=1), [None] * len(ids)
    if "audience" in rows.rows.column_names:
        audiences = nulled(as_text(rows.single("audience")), ("", *ALWAYS)).to_pylist()
    weights = np.zeros((len(ids), 0))
    if topics is not None:
        weights = topic_weights(rows, topics, topic_names(p_metadata or {}))
    columns = (
        ids.to_pylist(),
        budget.tolist(),
        cpe.tolist(),
        ctr.tolist(),
        map(tuple, weights.tolist()),
        read_terms(rows, budget, clock) if clock else [_ALWAYS_ON] * len(ids),
        audiences,
    )
    ads = [Ad(*values) for values in zip(*columns, strict=True) if values[0] is not None]
    return sorted(ads, key=lambda ad: ad.id)


def ad_ids(ads: Sequence[Ad]) -> pa.ChunkedArray:
    return pa.chunked_array([[ad.id for ad in ads]], pa.large_string())
