"""A scored allocation as the rows of the result tables."""

import json
from collections.abc import Sequence
from dataclasses import asdict
from datetime import UTC, datetime

import numpy as np
import pyarrow as pa

from socialads_spark.campaign.witness import logged
from socialads_spark.engines.base import Engine
from socialads_spark.lake import results
from socialads_spark.lake.results import RunTables, without_values
from socialads_spark.progress import Progress, without_private
from socialads_spark.scoring.figures import TOTALS, Bound, Scored


def run_tables(
    engine: Engine,
    progress: Progress,
    scored: Scored,
    bound: Bound,
    algorithm: str,
    run_id: str,
    broken: Sequence[str] = (),
) -> RunTables:
    day, campaign = scored.day, scored.day.campaign
    settings, counts = engine.settings, [len(users) for users in scored.seeds]
    ad_ids = pa.array([ad.id for ad in day.ads])
    allocations = {
        "run_id": pa.repeat(run_id, sum(counts)),
        "ad_id": ad_ids.take(np.repeat(np.arange(len(counts)), counts)),
        "user_id": campaign.index.ids.take(np.concatenate(scored.seeds)),
        "rank": np.concatenate([np.arange(1, count + 1) for count in counts]),
        "marginal_engagements": np.concatenate(scored.gains),
        "value_if_served": np.concatenate(scored.values),
    }
    derived = {"memory": day.policy.memory, "priors": asdict(day.priors)}
    documents = {
        "settings": without_values(settings.public()) | derived,
        "inputs": without_values(campaign.inputs),
        "timings": {stage: round(seconds, 3) for stage, seconds in progress.timings.items()},
        "warnings": progress.warnings,
        "broken_limits": list(map(without_private, broken)),
    }
    run = {
        "run_id": run_id,
        "finished_at": datetime.now(UTC),
        "format_version": results.FORMAT_VERSION,
        "problem": settings.problem,
        "algorithm": algorithm,
        "engine": engine.name,
        "seeds": sum(counts),
        **{column: scored.total(column) for column in TOTALS},
        "objective": scored.loss.name,
        "now": settings.now,
        "wave_end": day.clock and day.clock.after(1).moment,
        "forecast_billing": settings.now and scored.total("forecast_billing"),
        "utility": scored.utility,
        "attention_cost": scored.attention_cost,
        "upper_bound": bound.value,
        "bound_confidence": bound.confidence,
        "proven_share": 0.0 if broken and day.limits.are_hard else scored.proven_share(bound),
        "users": campaign.users,
        **{name: json.dumps(document) for name, document in documents.items()},
    }
    return RunTables(
        pa.table(allocations).cast(results.allocations_schema(campaign.user_type)),
        pa.Table.from_pylist(
            [
                row
                | {
                    "run_id": run_id,
                    "seeds": counts[number],
                    "logged": json.dumps(logged(day.delivery, number)),
                }
                for number, row in enumerate(scored.ad_rows)
            ],
            results.AD_RESULTS,
        ),
        pa.Table.from_pylist([run], results.RUNS),
    )
