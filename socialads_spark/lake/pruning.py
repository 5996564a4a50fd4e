"""Removing the pairs of old waves, which are nearly all of a destination's size."""

import json
import re
import time
from typing import Any

from socialads_spark.errors import InputError
from socialads_spark.lake import publish
from socialads_spark.lake.local_folder import locked
from socialads_spark.lake.publish import MOST_WAVES, RUN_KEY, Row, Store, run_key, wave_length
from socialads_spark.lake.record import Record
from socialads_spark.progress import Progress, counted, name_some

TABLE = "allocations"


def prune_waves(store: Store, keep: float, is_meant: bool, progress: Progress) -> dict[str, Any]:
    """List the waves that ended over `keep` seconds before the live one, and their pairs.

    If that `is_meant`, remove the pairs in one commit, and the files that Delta no longer retains.
    """
    if (schema := store.schema(TABLE)) is None or store.schema("runs") is None:
        raise InputError(f"There are no results at {store}. Check the destination.")
    with locked(store.local_folder if is_meant else None):
        record = Record(store)
        begun = [run for run in record.waves if run["now"].timestamp() <= time.time()]
        listed = _old_waves(record, begun[-1], keep, progress) if begun else []
        _warn_of_learning(record, begun, {run["run_id"] for run in listed}, progress)
        if is_meant:
            publish.check_writable(store, [TABLE])
            if keys := [run_key(run["run_id"]) for run in listed]:
                publish.replace_rows(store, TABLE, schema.empty_table(), *keys)
            if reason := store.vacuum(TABLE):
                progress.warn(f"No file of `{TABLE}` was deleted: {reason}.")
    return {"runs": listed, "removed": is_meant, "warnings": progress.warnings}


def _old_waves(record: Record, live: Row, keep: float, progress: Progress) -> list[Row]:
    """Return the waves that still have pairs, are older than `keep`, and count against no limit."""
    recent = [run for run in record.waves if run["now"] <= live["now"]][-MOST_WAVES:]
    recent += [run for run in record.waves if run["now"] > live["now"]]
    if reader := next(filter(_reads_pairs, reversed(recent)), None):
        progress.warn(
            f"No wave is removed: the --shown of {reader['run_id']!r} is `{TABLE}` or, like it, "
            "has no times, so every pair still counts against the limits."
        )
        return []
    window = max(json.loads(run["settings"]).get("attention_window") or 0 for run in recent)
    # The window ends with the live wave, and the log may yet lack the pairs of the waves within it.
    keep, pairs = max(keep, window - wave_length(live)), record.store.counts(TABLE)
    old = [
        {"run_id": run["run_id"], "now": run["now"], "pairs": pairs[run[RUN_KEY]]}
        for run in record.runs
        if run["now"] and (live["now"] - run["now"]).total_seconds() - wave_length(run) > keep
        if pairs.get(run[RUN_KEY])
    ]
    return sorted(old, key=lambda run: run["now"])


def _reads_pairs(run: Row) -> bool:
    """Say whether a run may have taken the stored pairs for its log of impressions."""
    shown = json.loads(run["inputs"]).get("shown", {})
    return not shown.get("has_times", True) or TABLE in re.findall(r"\w+", shown.get("source", ""))


def _warn_of_learning(
    record: Record, waves: list[Row], removed: set[str], progress: Progress
) -> None:
    if not (recent := [run for run in waves[-MOST_WAVES:] if run["run_id"] in removed]):
        return
    (ads,) = record.ads_of(waves[-1:])
    learners = [
        ad["ad_id"]
        for ad in ads.to_pylist()
        if ad["status"] != "ended" and (ad["starts_at"] or recent[-1]["now"]) <= recent[-1]["now"]
    ]
    if learners:
        progress.warn(
            f"{counted(len(learners), 'live ad')}, such as {name_some(learners)}, may still learn "
            f"from the pairs of {name_some(run['run_id'] for run in recent)}: those tell who may "
            f"have been served while the logs are late. Keep {MOST_WAVES} waves to be sure."
        )
