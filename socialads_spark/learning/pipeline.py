"""tables -> chances -> rates of users and ads -> promoted posts -> reach -> Delta."""

import uuid
from collections.abc import Iterator, Mapping
from contextlib import closing
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

import pyarrow as pa

from socialads_spark.engines.base import Engine
from socialads_spark.engines.choice import start_engine
from socialads_spark.engines.inputs import naming, open_input, open_rows, reading_of
from socialads_spark.errors import InputError
from socialads_spark.lake.model import Summary, check_destination, edges_table, publish, users_table
from socialads_spark.lake.results import FORMAT_VERSION, without_values
from socialads_spark.learning.chances import learn_chances
from socialads_spark.learning.logs import Log, read_log
from socialads_spark.learning.prepare.history import History, read_history
from socialads_spark.learning.prepare.network import read_graph
from socialads_spark.learning.rates.buckets import Joined, join_logs
from socialads_spark.learning.rates.rates import learn_rates
from socialads_spark.progress import Progress, counted
from socialads_spark.settings import Settings
from socialads_spark.sources.columns import schemas
from socialads_spark.sources.columns.checks import Faults
from socialads_spark.sources.columns.schemas import TableSchema
from socialads_spark.sources.columns.spellings import topic_key
from socialads_spark.sources.parts import Source, collect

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
            written = ["edges"] if "edges" in tables else []
            if "visits" in tables or "engaged" in tables:
                written.append("users")
            check_destination(store, written)
        history, joined, topics = _read(engine, tables, progress)
        chances = learn_chances(engine, history, progress) if history else None
        summary = chances.summary if chances else {"inputs": {}, "findings": []}
        if joined:
            chances, columns, rates = learn_rates(joined, chances, topics, progress)
            summary = (chances.summary if chances else summary) | {"rates": rates}
            summary["findings"] += rates["findings"]
            summary["inputs"] |= {name: log.source.about for name, log in joined.logs.items()}
    summary, learnt = _with_run(summary, engine, progress), {}
    if joined:
        learnt["users"] = users_table(joined.index.ids, columns, summary)
    if chances:
        ids, network = chances.history.graph.ids, chances.history.network
        ends = ids.take(network.src), ids.take(network.dst)
        learnt["edges"] = edges_table(*ends, chances.p, summary)
    if store is not None:
        with progress.stage("write"):
            publish(store, learnt)
    return learnt, summary, engine


def _usable_tables(places: Mapping[str, Any], progress: Progress) -> dict[str, Any]:
    given = {name for names in _ENOUGH for name in names if places.get(name) is not None}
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
) -> tuple[History | None, Joined | None, dict[str, str]]:
    """Check every table before anything is fitted. The last result has each ad's topic."""
    faults, sources, logs = Faults(), dict[str, Source](), dict[str, Log]()
    graph, history, joined, topics = None, None, None, dict[str, str]()
    with progress.stage("read"):
        for schema in (schema for schema in _schemas() if schema.name in tables):
            with faults.gathering():
                sources[schema.name] = _open_filled(engine, schema, tables[schema.name], progress)
        with faults.gathering():
            topics = _read_topics(engine, tables["ads"], progress) if "ads" in tables else {}
        faults.raise_any()
        with faults.gathering():
            graph = read_graph(engine, sources.pop("edges")) if "edges" in sources else None
        for name, source in sources.items():
            with faults.gathering():
                logs[name] = read_log(engine, name, source, graph and graph.ids, progress)
        faults.raise_any()
    sizes = [f"{counted(log.source.about['rows'], 'row')} of {log.name}" for log in logs.values()]
    if graph:
        log = logs.pop("actions") if "actions" in logs else logs["engaged"]
        history = read_history(engine, graph, log, progress)
        sizes.insert(0, counted(len(graph.network.src), "edge"))
    if logs:
        with progress.stage("join"):
            joined = join_logs(engine, logs, graph and graph.ids, progress)
    listed = " and ".join(filter(None, [", ".join(sizes[:-1]), sizes[-1]]))
    progress.note(f"Read {listed} on the {engine.name} engine")
    return history, joined, topics


def _schemas() -> Iterator[TableSchema]:
    yield from (schemas.EDGES.without("p", "ad_id"), schemas.ACTIONS)
    for log in (schemas.VISITS, schemas.SHOWN, schemas.ENGAGED):
        needed = (column for column in log.columns if column.name in ("ad_id", "user_id", "time"))
        yield TableSchema(log.name, tuple(replace(each, required=True) for each in needed))


def _open_filled(engine: Engine, schema: TableSchema, table: Any, progress: Progress) -> Source:
    """Open a table for the workers, and refuse one that has no rows."""
    source = open_input(engine, schema, table, progress)
    if not (parts := engine.share_parts([part for part in source.parts if part.rows])):
        cause = "--where keeps no row" if "where" in source.about else "the table is empty"
        raise InputError(f"{schema.name}: {cause}. Check its source.")
    for warning in source.warnings:
        progress.warn(warning)
    return replace(source, parts=parts)


def _read_topics(engine: Engine, ads: Any, progress: Progress) -> dict[str, str]:
    """Return the `topic_key` of each ad that has a topic. Past ads count whatever their status."""
    columns = tuple(column for column in schemas.ADS.columns if column.name in ("ad_id", "topic"))
    with naming("ads"):
        reading = reading_of(engine, TableSchema("ads", columns))
        rows = collect("ads", open_rows(engine, reading, ads, progress), Faults())
    pairs = zip(rows.cells("ad_id"), rows.cells("topic"), strict=True)
    return {ad: topic_key(topic) for ad, topic in pairs if ad and topic}


def _with_run(summary: Summary, engine: Engine, progress: Progress) -> Summary:
    settings = engine.settings
    shown = settings.public() | {"window": settings.window}
    run = {
        "run_id": settings.run_id or f"{datetime.now(UTC):%Y%m%dT%H%M%SZ}-{uuid.uuid4().hex[:8]}",
        "format_version": FORMAT_VERSION,
        "engine": engine.name,
        "settings": without_values({name: shown[name] for name in _SETTINGS}),
        "inputs": without_values(summary["inputs"]),
        "warnings": list(progress.warnings),
        "timings": dict(progress.timings),
        "finished_at": datetime.now(UTC).isoformat(),
    }
    return summary | run
