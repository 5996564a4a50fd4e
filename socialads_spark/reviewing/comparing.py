"""How well a group of ads did, with ranges that hold where ads were put in groups by lot.

A ratio R = Σy / Σx has the standard error of the mean of (y - Rx) / mean(x), by the delta method.
The ads of a budget group count as one, as they share their luck.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from socialads_spark.campaign.ads import Ad
from socialads_spark.campaign.billing.budgets import pools_of
from socialads_spark.measuring.ranges import student

RATIOS = ("billed_share", "impressions_per_billed")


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
    return {
        f"{name}{end}": figure
        for name, pairs in zip(RATIOS, (sums[:, :2], sums[:, 2:]), strict=True)
        for end, figure in zip(
            ("", "_p05", "_p95"), _with_range(*pairs[pairs.any(axis=1)].T), strict=True
        )
    }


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
    return [
        name
        for name in RATIOS
        if first[f"{name}_p05"] is not None and second[f"{name}_p05"] is not None
        if first[f"{name}_p05"] > second[f"{name}_p95"]
        or second[f"{name}_p05"] > first[f"{name}_p95"]
    ]
