"""Each ad's result in money, which is what a budget can be held against."""

import json
from typing import Any

from socialads_spark.lake.results import RunTables


def ads_with_value(tables: RunTables) -> list[dict[str, Any]]:
    """The `ad_results` rows, plus `value` with its error and percentiles, `planned`, `left`."""
    ads = tables.ad_results.to_pylist()
    for ad in ads:
        value, spent = ad["revenue"] + ad["free_service"], ad["spent"] or 0
        price = ad["cpe"] or 0  # the engagements tell nothing of an ad that is sold by impressions
        ad |= {"value": value, "value_stderr": price * ad["engagements_stderr"]}
        for end in ("p05", "p95"):
            luck = ad[f"engagements_{end}"] - ad["engagements"]
            ad[f"value_{end}"] = max(value + price * luck, 0)
        billed = min(spent, ad["budget"]) if ad["billed"] is None else ad["billed"]  # format 4
        ad |= {"billed": billed, "given_away": round(spent - billed, 6)}
        if billed < ad["budget"] - 1e-6:
            spent = billed  # what it was given so far takes nothing from its budget
        ad |= {"spent": spent, "planned": value - spent, "left": max(ad["budget"] - value, 0)}
        ad |= {key: json.loads(ad[key] or "{}") for key in ("terms", "delivery", "spend_history")}
    return ads
