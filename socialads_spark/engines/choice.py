"""Which engine a run gets."""

from collections.abc import Iterable, Mapping
from typing import Any

from socialads_spark.engines.base import Engine
from socialads_spark.engines.local.engine import LocalEngine
from socialads_spark.engines.spark.dialect import check_version, quoted
from socialads_spark.engines.spark.session import open_session, spark_is_present
from socialads_spark.errors import InputError
from socialads_spark.settings import Settings
from socialads_spark.sources.columns.schemas import plain_name
from socialads_spark.sources.in_memory import is_networkx, library_of


def unpack_graphframe(tables: Mapping[str, Any], settings: Settings) -> dict[str, Any]:
    """A graph's vertices are the users; those with no `attention` get the default.

    A table of users may leave `attention` empty only beside a `visit_rate`, so all get a null one.
    """
    graph: Any = tables.get("edges")
    wanted = settings.columns.get("users.attention", settings.columns.get("attention", "attention"))
    if is_networkx(graph) and tables.get("users") is None:
        limits = [limit for _, limit in graph.nodes(wanted)]
        attributes = {name for _, data in graph.nodes(data=True) for name in data}
        names = _others(attributes, wanted, settings)
        others = {name: [value for _, value in graph.nodes(name)] for name in names}
        visits = dict.fromkeys(_lacking_visits(names), [None] * len(limits))
        return {**tables, "users": {"user_id": list(graph), wanted: limits, **visits, **others}}
    # Asked of the class: a Connect DataFrame answers any attribute with a column.
    if not hasattr(type(graph), "vertices"):
        return dict(tables)
    from pyspark.sql import functions

    if tables.get("users") is not None:
        raise InputError("users: a GraphFrame's vertices are the users. Put `attention` on them.")
    vertices = graph.vertices
    given = [name for name in vertices.columns if plain_name(name) == plain_name(wanted)]
    attention = functions.coalesce(*map(quoted, given), functions.lit(None).cast("int"))
    names = _others(vertices.columns, wanted, settings)
    unknown = functions.lit(None).cast("double")
    more: list[Any] = [unknown.alias(name) for name in _lacking_visits(names)]
    more += map(quoted, names)
    users = vertices.select(vertices["id"].alias("user_id"), attention.alias(wanted), *more)
    return {**tables, "edges": graph.edges, "users": users}


def _others(attributes: Iterable[Any], attention: str, settings: Settings) -> list[str]:
    """Return the further attributes of a graph's users, if a condition may want them."""
    taken = (plain_name(attention), "userid")
    names = sorted(a for a in attributes if isinstance(a, str) and plain_name(a) not in taken)
    return names if settings.conditions("users") else []


def _lacking_visits(names: Iterable[str]) -> list[str]:
    return [] if plain_name("visit_rate") in map(plain_name, names) else ["visit_rate"]


def start_engine(
    settings: Settings, tables: Mapping[str, Any], graphframes: bool = False
) -> Engine:
    frames = {name: t for name, t in tables.items() if library_of(t) in ("pyspark", "delta")}
    if settings.engine == "local" and frames:
        raise InputError(f"{next(iter(frames))}: a Spark DataFrame needs the engine spark or auto.")
    is_wanted = settings.engine == "spark" or frames
    if settings.engine == "local" or not (is_wanted or spark_is_present()):
        return LocalEngine(settings)
    from socialads_spark.engines.spark.engine import SparkEngine

    sessions = [f.sparkSession for f in frames.values() if hasattr(type(f), "sparkSession")]
    spark, is_new = (sessions[0], False) if sessions else open_session(graphframes=graphframes)
    check_version(spark.version)
    return SparkEngine(settings, spark, is_new)
