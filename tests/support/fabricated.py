"""Result tables that add up as a real run's do, made without running anything."""

import json
from datetime import UTC, datetime

import numpy as np
import pyarrow as pa

from socialads_spark.lake.results import (
    AD_RESULTS,
    FORMAT_VERSION,
    JSON_COLUMNS,
    RUNS,
    RunTables,
    allocations_schema,
)
from socialads_spark.status import Status


def fabricated_ad(ad_id, budget=100.0, cpe=2.0, gains=(30.0, 15.0, 5.0), users=None, **columns):
    """An `ad_results` row, with its seeds' `gains` and `users` in rank order."""
    engagements = float(np.sum(gains))
    value = cpe * engagements
    return {
        "ad_id": ad_id,
        "budget": budget,
        "cpe": cpe,
        "seeds": len(gains),
        "engagements": engagements,
        "engagements_stderr": 0.003 * engagements,
        "engagements_p05": 0.8 * engagements,
        "engagements_p95": 1.25 * engagements,
        "overshoot_probability": 0.48 if value > 0.95 * budget else 0.0,
        "revenue": min(value, budget),
        "free_service": max(value - budget, 0),
        "regret": abs(value - budget),
        "status": Status.MET,
        "gains": gains,
        "users": np.arange(len(gains)) if users is None else users,
    } | columns


def fabricated_ads(count):
    """Ads of varied size with diminishing gains, of which every fourth misses its budget."""
    rng = np.random.default_rng(count)
    misses = [(0.62, Status.OUT_OF_ATTENTION), (1.2, Status.NO_USER_SMALL_ENOUGH)]
    ads = []
    for index in range(count):
        budget, cpe = 500.0 * rng.integers(4, 40), rng.integers(2, 12) / 2
        hit = (rng.normal(1, 0.002), Status.MET)
        share, status = misses[index // 4 % 2] if index % 4 == 3 else hit
        gains = np.arange(1, rng.integers(20, 300)) ** -rng.uniform(0.4, 0.8)
        gains *= share * budget / cpe / gains.sum()
        users = rng.choice(400 * count, len(gains), replace=False)
        ads.append(fabricated_ad(f"campaign-{index:03}", budget, cpe, gains, users, status=status))
    return ads


def fabricated_run(ads, user_type=None, **run_columns):
    """The three tables for these ads; keywords replace columns of the `runs` row."""
    user_type = user_type or pa.int64()
    total = {name: sum(ad[name] for ad in ads) for name in ("seeds", "budget", "revenue", "regret")}
    utility = total["budget"] - total["regret"]
    upper_bound = (utility + total["budget"]) / 2
    run = {
        "run_id": "2026-12-21",
        "finished_at": datetime(2026, 12, 21, 6, 30, tzinfo=UTC),
        "format_version": FORMAT_VERSION,
        "problem": "budgeted",
        "algorithm": "fit",
        "engine": "local",
        **total,
        "utility": utility,
        "attention_cost": 0.0,
        "upper_bound": upper_bound,
        "bound_confidence": 0.999,
        "proven_share": max(utility, 0) / upper_bound if upper_bound > 0 else 1.0,
        "users": 75_879,
        "settings": {"attention": 3, "max_seeds": None, "precision": 0.003, "seed": 0},
        "inputs": {
            "edges": {"source": "lake/edges", "delta_version": 3, "rows": 508_837, "self_loops": 0},
            "ads": {"source": "ads.csv", "delta_version": None, "rows": len(ads)},
        },
        "timings": {"read": 1.24, "sample": 8.5, "select": 3.07, "simulate": 5.9},
        "warnings": [],
        "broken_limits": [],
    } | run_columns
    run |= {name: json.dumps(run[name]) for name in JSON_COLUMNS}
    return RunTables(
        pa.concat_tables(_allocations(ad, user_type) for ad in ads),
        pa.Table.from_pylist(ads, AD_RESULTS),
        pa.Table.from_pylist([run], RUNS),
    ).with_run_id(run["run_id"])


def _allocations(ad, user_type):
    seeds = ad["seeds"]
    ad_ids, ranks = pa.repeat(ad["ad_id"], seeds), np.arange(1, seeds + 1)
    columns = [pa.nulls(seeds, pa.string()), ad_ids, ad["users"], ranks, ad["gains"], ad["gains"]]
    return pa.table(columns, schema=allocations_schema(user_type))
