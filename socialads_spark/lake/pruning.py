"""Removing the pairs of old waves, which are nearly all of a destination's size."""

from datetime import datetime
from typing import Any

from socialads_spark.errors import InputError
from socialads_spark.lake.local_folder import locked
from socialads_spark.lake.publish import (
    MOST_WAVES,
    Store,
    ad_results_of,
    all_waves,
    check_writable,
    latest,
    replace_rows,
    run_key,
    wave_length,
)
from socialads_spark.progress import Progress, counted, name_some

TABLE = "allocations"


def prune_waves(store: Store, keep: float, is_meant: bool, progress: Progress) -> dict[str, Any]:
    """List the waves that ended over `keep` seconds before the latest began, and their pairs.

    If that `is_meant`, remove the pairs in one commit, and the files that Delta no longer retains.
    """
    if (schema := store.schema(TABLE)) is None or store.schema("runs") is None:
        raise InputError(f"There are no results at {store}. Check the destination.")
    with locked(store.local_folder if is_meant else None):
        waves = all_waves(store)
        listed = _old_waves(store, waves[-1]["now"], keep) if waves else []
        _warn_of_learning(store, waves, {run["run_id"] for run in listed}, progress)
        if is_meant:
            check_writable(store, [TABLE])
            if keys := [run_key(run["run_id"]) for run in listed]:
                replace_rows(store, TABLE, schema.empty_table(), *keys)
            if not store.vacuum(TABLE):
                progress.warn(f"Spark cannot VACUUM with --storage-options. Run it on `{TABLE}`.")
    return {"runs": listed, "removed": is_meant, "warnings": progress.warnings}


def _old_waves(store: Store, now: datetime, keep: float) -> list[dict[str, Any]]:
    """Return the waves that still have pairs, and ended over `keep` seconds before `now`."""
    runs, pairs, old = store.read("runs", "true"), store.counts(TABLE), []
    newest = latest(runs)["run_id"][0].as_py()
    for run in runs.sort_by("now").to_pylist():
        count = pairs.get(run_key(run["run_id"]))
        if not (run["now"] and count) or run["run_id"] == newest:
            continue
        if (now - run["now"]).total_seconds() - wave_length(run) > keep:
            old.append({"run_id": run["run_id"], "now": run["now"], "pairs": count})
    return old


def _warn_of_learning(
    store: Store, waves: list[dict[str, Any]], removed: set[str], progress: Progress
) -> None:
    if not (recent := [run for run in waves[-MOST_WAVES:] if run["run_id"] in removed]):
        return
    (ads,) = ad_results_of(store, waves[-1:])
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
