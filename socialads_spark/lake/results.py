"""The three result tables."""

import json
import re
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

FORMAT_VERSION = 5
_TIME = pa.timestamp("us", tz="UTC")
# The columns that each format added. They are null in the runs of earlier ones.
_BOTH_2 = [(name, pa.float64()) for name in ("expected_miss", "expected_billing", "spent")]
_ADS_2 = [("chance_factor", pa.float64()), ("click_factor", pa.float64())]
_RUNS_2 = [("objective", pa.string())]
_ADS_3 = [
    *((name, pa.float64()) for name in ("forecast_billing", "forecast_p05", "forecast_p95")),
    ("behind_because", pa.string()),
    ("starts_at", _TIME),
    ("ends_at", _TIME),
    ("spend_history", pa.string()),  # JSON: a list of [seconds before now, spend by then]
]
_RUNS_3 = [("now", _TIME), ("forecast_billing", pa.float64())]
_ADS_4 = [
    ("serve_factor", pa.float64()),
    ("delivery", pa.string()),  # JSON
    ("forecast_if_shared", pa.float64()),
    ("cpm", pa.float64()),
    ("terms", pa.string()),  # JSON
]
_RUNS_4 = [("wave_end", _TIME)]
_ALLOCATIONS_4 = [("value_if_served", pa.float64())]
_ADS_5 = [
    ("billed", pa.float64()),
    ("logged", pa.string()),  # JSON
    ("bid", pa.float64()),
]
_ADDED = {
    2: (*_BOTH_2, *_ADS_2, *_RUNS_2),
    3: (*_ADS_3, *_RUNS_3),
    4: (*_ADS_4, *_RUNS_4, *_ALLOCATIONS_4),
    5: (*_ADS_5,),
}


def added_after(version: int) -> set[str]:
    """Return the names of the columns that a format lacks."""
    return {name for later, columns in _ADDED.items() if later > version for name, _ in columns}


def allocations_schema(user_type: pa.DataType) -> pa.Schema:
    return pa.schema(
        [
            ("run_id", pa.string()),
            ("ad_id", pa.string()),
            ("user_id", user_type),  # int64 or string
            ("rank", pa.int64()),  # from 1 within each ad
            ("marginal_engagements", pa.float64()),  # what it adds to the seeds before it
            *_ALLOCATIONS_4,
        ]
    )


AD_RESULTS = pa.schema(
    [
        ("run_id", pa.string()),
        ("ad_id", pa.string()),
        ("budget", pa.float64()),
        ("cpe", pa.float64()),
        ("seeds", pa.int64()),
        ("engagements", pa.float64()),
        ("engagements_stderr", pa.float64()),
        ("engagements_p05", pa.float64()),
        ("engagements_p95", pa.float64()),
        ("overshoot_probability", pa.float64()),
        ("revenue", pa.float64()),
        ("free_service", pa.float64()),
        ("regret", pa.float64()),
        ("status", pa.string()),
        *_BOTH_2,
        *_ADS_2,
        *_ADS_3,
        *_ADS_4,
        *_ADS_5,
    ]
)

RUNS = pa.schema(
    [
        ("run_id", pa.string()),
        ("finished_at", _TIME),
        ("format_version", pa.int64()),
        ("problem", pa.string()),
        ("algorithm", pa.string()),
        ("engine", pa.string()),
        ("seeds", pa.int64()),
        ("budget", pa.float64()),
        ("revenue", pa.float64()),
        ("regret", pa.float64()),
        ("utility", pa.float64()),
        ("attention_cost", pa.float64()),
        ("upper_bound", pa.float64()),
        ("bound_confidence", pa.float64()),  # 1 where the bound rests on no sample
        ("proven_share", pa.float64()),  # of the best possible objective, at least; 0 to 1
        ("users", pa.int64()),
        ("settings", pa.string()),
        ("inputs", pa.string()),
        ("timings", pa.string()),
        ("warnings", pa.string()),
        ("broken_limits", pa.string()),
        *_BOTH_2,
        *_RUNS_2,
        *_RUNS_3,
        *_RUNS_4,
    ]
)
# Text columns of `runs` that hold JSON: three objects, then two lists of sentences.
JSON_COLUMNS = ("settings", "inputs", "timings", "warnings", "broken_limits")
# In SQL: a plain string, a number, or all that follows any other quote or a comment's mark.
_VALUE = re.compile(r"""'[^'\\]*'|\b\d[\w.]*|(['"$]|--|/\*).*""", re.DOTALL)


def without_values(document: Any, is_condition: bool = False) -> Any:
    """Return settings or inputs without the values in `where`, as those may be users' ids."""
    if isinstance(document, dict):
        return {k: without_values(v, is_condition or k == "where") for k, v in document.items()}
    if isinstance(document, list):
        return [without_values(item, is_condition) for item in document]
    return _VALUE.sub("?", document) if is_condition and isinstance(document, str) else document


def result_schemas(user_type: pa.DataType) -> dict[str, pa.Schema]:
    return {"allocations": allocations_schema(user_type), "ad_results": AD_RESULTS, "runs": RUNS}


@dataclass(frozen=True)
class RunTables:
    """One run's rows of each result table."""

    allocations: pa.Table
    ad_results: pa.Table
    runs: pa.Table

    @property
    def run(self) -> dict[str, Any]:
        """The `runs` row, with its JSON columns parsed."""
        (row,) = self.runs.to_pylist()
        return row | {name: json.loads(row[name]) for name in JSON_COLUMNS}

    @property
    def is_pruned(self) -> bool:
        return self.runs["seeds"][0].as_py() > 0 and not self.allocations

    def with_run_id(self, run_id: str) -> "RunTables":
        def relabel(table: pa.Table) -> pa.Table:
            return table.set_column(0, "run_id", pa.repeat(run_id, len(table)))

        return RunTables(relabel(self.allocations), relabel(self.ad_results), relabel(self.runs))
