"""Each ad's result in money, which is what a budget can be held against."""

import json
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from socialads_spark.lake.results import RunTables


def ads_with_value(tables: "RunTables") -> list[dict[str, Any]]:
    """The `ad_results` rows, plus `value` with its error and percentiles, `planned`, `left`."""
    ads = tables.ad_results.to_pylist()
    for ad in ads:
        ad["value"] = ad["revenue"] + ad["free_service"]
        price = ad["cpe"] or 0  # the engagements tell nothing of an ad that is sold by impressions
        ad["value_stderr"] = price * ad["engagements_stderr"]
        for name in ("p05", "p95"):
            ad[f"value_{name}"] = max(
                ad["value"] + price * (ad[f"engagements_{name}"] - ad["engagements"]), 0
            )
        if ad["billed"] is not None and ad["billed"] < ad["budget"] - 1e-6:
            ad["spent"] = ad["billed"]  # what it was given so far takes nothing from its budget
        ad["planned"] = ad["value"] - (ad["spent"] or 0)
        ad["left"] = max(ad["budget"] - ad["value"], 0)
        ad["terms"] = json.loads(ad["terms"] or "{}")
    return ads
