"""How well a group of ads did, with ranges that hold where ads were put in groups at random.

A ratio R = Σy / Σx has the standard error of the mean of (y - Rx) / mean(x), by the delta method.
The ads of a budget group count as one, as they share their luck.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from socialads_spark.campaign.ads import Ad
from socialads_spark.campaign.billing.budgets import pools_of
from socialads_spark.measuring.ranges import student

RATIOS = {
    "billed_share": "the share of budgets billed",
    "impressions_per_billed": "impressions per billed engagement",
}


def ratios_of(ads: Sequence[Ad], rows: Sequence[dict[str, Any]]) -> dict[str, float | None]:
    """`rows` are the ads' statements. Only ads that are sold by engagements have the second."""
    figures = np.zeros((len(ads), 4))
    for number, (ad, row) in enumerate(zip(ads, rows, strict=True)):
        budget = row["billed"] if row["budget"] is None else row["budget"]
        figures[number, :2] = row["billed"], budget
        if ad.cpe and not ad.by_impression:
            worth = row["billed"] + row["credits"] + row["given_away"]
            billed = row["engagements"] * max(row["billed"], 0) / worth if worth > 0 else 0
            figures[number, 2:] = row["impressions"], billed
    sums = np.array([figures[pool].sum(axis=0) for pool in pools_of(ads)])
    ratios = dict[str, float | None]()
    for name, pairs in zip(RATIOS, (sums[:, :2], sums[:, 2:]), strict=True):
        ratio, low, high = _with_range(*pairs[pairs.any(axis=1)].T)
        ratios |= {name: ratio, f"{name}_p05": low, f"{name}_p95": high}
    return ratios


def _with_range(tops: np.ndarray, bottoms: np.ndarray) -> tuple[float | None, ...]:
    if not bottoms.sum() > 0:
        return None, None, None
    ratio = float(tops.sum() / bottoms.sum())
    if (count := len(tops)) < 2:
        return ratio, None, None
    deviation = np.std(tops - ratio * bottoms, ddof=1) / bottoms.mean()
    error = float(student(count - 1) * deviation / np.sqrt(count))
    return ratio, min(max(ratio - error, 0.0), ratio), ratio + error


def differences(first: dict[str, Any], second: dict[str, Any]) -> list[str]:
    """Return the ratios in which two groups' ranges do not overlap."""
    ends = {n: [g[f"{n}_{end}"] for end in ("p05", "p95") for g in (first, second)] for n in RATIOS}
    return [name for name, at in ends.items() if None not in at and max(at[:2]) > min(at[2:])]
