"""tables -> chances -> rates of users and ads -> promoted posts -> reach -> Delta."""

import uuid
from collections.abc import Mapping
from contextlib import closing
from datetime import UTC, datetime
from typing import Any

import numpy as np
import pyarrow as pa

from socialads_spark.engines.base import Engine
from socialads_spark.engines.choice import start_engine
from socialads_spark.errors import InputError
from socialads_spark.lake.model import Summary, check_destination, edges_table, publish, users_table
from socialads_spark.lake.results import FORMAT_VERSION, without_values
from socialads_spark.learning.chances import learn_chances
from socialads_spark.learning.prepare.history import History, open_filled, read_history
from socialads_spark.learning.rates.buckets import Joined, join_logs
from socialads_spark.learning.rates.logs import LOGS, Log, read_logs, read_topics
from socialads_spark.learning.rates.rates import learn_rates
from socialads_spark.progress import Progress, counted
from socialads_spark.settings import Settings
from socialads_spark.sources.columns.checks import Faults
from socialads_spark.sources.columns.schemas import ACTIONS, EDGES

_SETTINGS = (
    *("window", "direction", "zone", "seed", "columns", "where"),
    *("encoding", "decimal", "cores", "staging"),
)
# The tables from which something can be learnt. One that is given is read if any of its sets is.
_ENOUGH = ({"edges", "actions"}, {"edges", "engaged"}, {"shown", "engaged"}, {"visits"})


def learn(
    places: Mapping[str, Any], settings: Settings, progress: Progress
) -> tuple[dict[str, pa.Table], Summary, Engine]:
    """Return the model's tables, how far they can be trusted, and the engine that ran."""
    tables, out = _usable_tables(places, progress), places.get("out")
    with progress.stage("start"):
        engine = start_engine(settings, tables)
        store = None if out is None else engine.store(out)
    with closing(engine):
        if store is not None:
            engine.expect_writes()
            written = {"edges": "edges" in tables, "users": not tables.keys().isdisjoint(LOGS)}
            check_destination(store, [*filter(written.get, written)])
        history, logs, joined, topics = _read(engine, tables, progress)
        chances = learn_chances(engine, history, progress) if history else None
        summary, rates = chances.summary if chances else {"inputs": {}, "findings": []}, None
        if joined:
            chances, rates = learn_rates(engine, logs, joined, chances, topics, progress)
            summary = (chances.summary if chances else summary) | {"rates": rates.summary}
            summary["findings"] += rates.summary["findings"]
    summary = _with_run(summary, engine, logs, progress)
    learnt = {}
    if joined and rates:
        learnt["users"] = users_table(joined.index.ids, rates.columns, summary)
    if chances:
        ids, network = chances.history.ids, chances.history.network
        dst = np.repeat(np.arange(network.users, dtype=np.int32), np.diff(network.friend_starts))
        learnt["edges"] = edges_table(ids.take(network.src), ids.take(dst), chances.p, summary)
    if store is not None:
        with progress.stage("write"):
            publish(store, learnt)
    return learnt, summary, engine


def _usable_tables(places: Mapping[str, Any], progress: Progress) -> dict[str, Any]:
    given = {name for name in ("edges", "actions", *LOGS) if places.get(name) is not None}
    if not (usable := {name for names in _ENOUGH if names <= given for name in names}):
        raise InputError(
            "Give --edges and --actions to learn how posts spread, --shown and --engaged for click "
            "rates, or --visits for visit rates; as flags or in --config."
        )
    for name in sorted(given - usable):
        others = " or ".join(f"--{min(names - {name})}" for names in _ENOUGH if name in names)
        progress.warn(f"--{name} is not used, as nothing can be learnt from it without {others}.")
    if {"edges", "actions", "engaged"} <= usable and places.get("ads") is not None:
        usable.add("ads")
    tables = {name: places[name] for name in sorted(usable)}
    if hasattr(type(tables.get("edges")), "vertices"):  # a GraphFrame
        tables["edges"] = tables["edges"].edges
    return tables


def _read(
    engine: Engine, tables: Mapping[str, Any], progress: Progress
) -> tuple[History | None, dict[str, Log], Joined | None, dict[str, str]]:
    """Check every table before anything is fitted. The last result has each ad's topic."""
    faults, sources, logs, topics = Faults(), {}, dict[str, Log](), dict[str, str]()
    history = joined = None
    with progress.stage("read"):
        for schema in (EDGES.without("p", "ad_id"), ACTIONS):
            if schema.name in tables:
                with faults.gathering():
                    sources[schema.name] = open_filled(engine, schema, tables, progress)
        with faults.gathering():
            logs = read_logs(engine, tables, progress)
        if "ads" in tables:
            with faults.gathering():
                topics = read_topics(engine, tables["ads"], progress)
        faults.raise_any()
    sizes = [f"{counted(log.about['rows'], 'row')} of {name}" for name, log in logs.items()]
    if "edges" in sources:
        name = "actions" if "actions" in sources else "engaged"
        actions = sources.get("actions") or logs["engaged"].as_actions()
        history = read_history(engine, sources["edges"], actions, name, progress)
        sizes[:0] = (
            counted(len(history.network.src), "edge"),
            counted(history.clock.actions, "action"),
        )
    if logs:
        with progress.stage("join"):
            joined = join_logs(engine, logs, history and history.ids, progress)
    listed = " and ".join(filter(None, [", ".join(sizes[:-1]), sizes[-1]]))
    progress.note(f"Read {listed} on the {engine.name} engine")
    return history, logs, joined, topics


def _with_run(
    summary: Summary, engine: Engine, logs: Mapping[str, Log], progress: Progress
) -> Summary:
    settings = engine.settings
    shown = settings.public() | {"window": settings.window}
    inputs = summary["inputs"] | {name: log.about for name, log in logs.items()}
    run = {
        "run_id": settings.run_id or f"{datetime.now(UTC):%Y%m%dT%H%M%SZ}-{uuid.uuid4().hex[:8]}",
        "format_version": FORMAT_VERSION,
        "engine": engine.name,
        "settings": without_values({name: shown[name] for name in _SETTINGS}),
        "inputs": without_values(inputs),
        "warnings": list(progress.warnings),
        "timings": dict(progress.timings),
        "finished_at": datetime.now(UTC).isoformat(),
    }
    return summary | run
