"""Summaries of the allocations table that stay small however many seeds it holds."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

POINTS_PER_SCALE = 50
GainCurve = tuple[list[int], list[float]]  # numbers of seeds, and their engagements


def gain_curves(allocations: pa.Table, ad_results: pa.Table) -> list[GainCurve]:
    """Cumulative engagements by rank, from the origin, for each row of `ad_results`."""
    ad_rows = _ad_rows(allocations, ad_results)
    order = np.lexsort((allocations["rank"].to_numpy(), ad_rows))
    gains = allocations["marginal_engagements"].to_numpy()[order]
    ends = np.bincount(ad_rows, minlength=len(ad_results)).cumsum()
    return [_thinned_curve(ad_gains) for ad_gains in np.split(gains, ends)[:-1]]


def users_by_ads_shown(allocations: pa.Table) -> list[int]:
    """How many users are shown one ad, two ads, and so on up to the most that anyone is."""
    ads_per_user = pc.value_counts(allocations["user_id"]).field("counts").to_numpy()
    return np.bincount(ads_per_user)[1:].tolist()


def top_seeds(allocations: pa.Table, ad_results: pa.Table, count: int) -> list[dict[str, Any]]:
    """Return each ad's rows that add most, with that as `value` in money, the highest first."""
    prices = ad_results["cpe"].to_numpy()[ads := _ad_rows(allocations, ad_results)]
    values = pa.array(prices * allocations["marginal_engagements"].to_numpy())
    seeds = allocations.append_column("value", values).append_column("ad", pa.array(ads))
    order = np.lexsort((allocations["rank"].to_numpy(), -values.to_numpy(), ads))
    places = np.arange(len(order)) - ads[order].searchsorted(ads[order])
    by_value = [("value", "descending"), ("ad_id", "ascending"), ("rank", "ascending")]
    return seeds.take(order[places < count]).sort_by(by_value).to_pylist()


def _ad_rows(allocations: pa.Table, ad_results: pa.Table) -> np.ndarray:
    return pc.index_in(allocations["ad_id"], ad_results["ad_id"].combine_chunks()).to_numpy()


def _thinned_curve(gains: np.ndarray) -> GainCurve:
    totals = np.concatenate([[0.0], gains.cumsum()])
    # Even steps follow the long tail; geometric ones follow the bend over the first seeds.
    even = np.linspace(0, len(gains), POINTS_PER_SCALE)
    geometric = np.geomspace(1, len(gains) + 1, POINTS_PER_SCALE) - 1
    ranks = np.union1d(even.round(), geometric.round()).astype(np.int64)
    return ranks.tolist(), totals[ranks].tolist()
