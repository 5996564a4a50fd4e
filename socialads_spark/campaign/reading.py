"""From input tables to a checked day and its network."""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import pyarrow as pa

from socialads_spark.campaign.ads import ad_ids, read_ads
from socialads_spark.campaign.audiences import Audience, read_audiences
from socialads_spark.campaign.campaign import Campaign
from socialads_spark.campaign.clicks import ClickRates, read_clicks
from socialads_spark.campaign.clock import Clock
from socialads_spark.campaign.day import Day, day_of
from socialads_spark.campaign.earlier import read_earlier
from socialads_spark.campaign.logs import LOGS, Logs
from socialads_spark.campaign.topics import count_topics
from socialads_spark.campaign.user_tables import read_allocation, read_users
from socialads_spark.engines.base import Engine
from socialads_spark.engines.inputs import open_input
from socialads_spark.errors import InputError
from socialads_spark.lake.model import SUMMARY_KEY, learnt_priors
from socialads_spark.lake.publish import Store
from socialads_spark.network.network import Network, network_of
from socialads_spark.network.sizes import check_edge_counts, check_graph_sizes, check_room_for_rows
from socialads_spark.network.survey import group_edges, match_ads, survey_edges
from socialads_spark.network.user_ids import UserIndex, distinct_ids
from socialads_spark.progress import Progress, counted
from socialads_spark.sources.columns.checks import Checked, Faults
from socialads_spark.sources.columns.schemas import SCHEMAS
from socialads_spark.sources.parts import Source, collect, count_rows
from socialads_spark.storage.staging import InMemoryTable

MARKET_COLUMNS = ("start", "end", "daily_budget", "pacing", "priority")  # of the ads


class Inputs(NamedTuple):
    day: Day
    network: Network  # with no graph built yet
    logs: Logs  # as they were given


def read_inputs(
    engine: Engine,
    tables: Mapping[str, Any],
    progress: Progress,
    earlier: Any = None,
    is_lasting: bool = False,
) -> Inputs:
    """Check every table, and raise one InputError with all that is wrong.

    `earlier` is where a market's waves are stored. With `is_lasting`, the network can serve later
    days too.
    """
    with progress.stage("read"):
        inputs = _read_inputs(engine, tables, progress, is_lasting)
        if earlier is not None and inputs.day.clock:
            inputs = inputs._replace(day=_with_earlier(inputs.day, engine.store(earlier)))
    campaign = inputs.day.campaign
    progress.note(
        f"Read {counted(len(campaign.ads), 'ad')}, {counted(campaign.users, 'user')} and "
        f"{counted(campaign.inputs['edges']['rows'], 'edge row')} on the {engine.name} engine"
    )
    return inputs


def _read_inputs(
    engine: Engine, tables: Mapping[str, Any], progress: Progress, is_lasting: bool
) -> Inputs:
    settings, faults, clock = engine.settings, Faults(), Clock.of(engine.settings)
    sources = _open_all(engine, tables, faults, progress)
    rows: dict[str, Checked] = {}
    for name in [name for name in sources if name not in ("edges", "clicks", *LOGS)]:
        with faults.gathering():
            rows[name] = collect(name, sources[name], faults)

    edges, ads, groups = sources.get("edges"), [], {}
    topics = None
    if edges:
        check_room_for_rows(engine, edges)
        with faults.gathering():
            groups = group_edges(engine, edges, faults)
            topics = count_topics(edges, rows.get("ads"))
    if "ads" in rows:
        with faults.gathering():
            ads = read_ads(rows["ads"], topics, edges.metadata.get("p") if edges else None, clock)
    ids = distinct_ids([])
    if edges:
        check_edge_counts(settings, edges, groups)
        ids, groups = survey_edges(engine, edges, groups, topics, faults)
    if ads:
        match_ads(groups, ad_ids(ads), faults)

    index, attention = UserIndex(ids), None
    visit_rates, audiences = None, list[Audience | None]([None] * len(ads))
    if "users" in rows:
        with faults.gathering():
            edges_typed = bool(edges and edges.is_typed and len(ids))
            index, attention, visit_rates = read_users(
                ids, edges_typed, rows["users"], sources["users"]
            )
    staged_ids = engine.share(InMemoryTable(pa.table({"id": index.ids})))
    clicks, given = [ClickRates(ad.ctr) for ad in ads], []
    if ads and "clicks" in sources:
        with faults.gathering():
            clicks = read_clicks(engine, sources["clicks"], ads, staged_ids, faults)
    if ads and "audiences" in rows:
        with faults.gathering():  # an audience may be deleted once its ads have ended
            wanted = [None if ad.terms.has_ended(clock) else ad.audience for ad in ads]
            audiences = read_audiences(rows["audiences"], wanted, [ad.id for ad in ads], index)
    model = json.loads(edges.metadata.get("p", {}).get(SUMMARY_KEY, b"{}")) if edges else {}
    campaign = Campaign(
        ads=ads,
        clicks=clicks,
        audiences=audiences,
        index=index,
        staged_ids=staged_ids,
        attention=attention,
        visit_rates=visit_rates,
        learnt_priors=learnt_priors(model),
        inputs={
            name: {"delta_version": None, **source.about, "rows": count_rows(source.parts)}
            for name, source in sources.items()
        },
    )
    logs, notes = Logs({name: sources[name] for name in LOGS if name in sources}), list[str]()
    with faults.gathering():
        sifted = logs.sifted(engine, campaign, settings.policy, clock, faults)
        flight = sifted.flight(campaign, clock, settings.run_id, faults, notes)
    if ads and edges and "allocation" in rows:
        with faults.gathering():
            given = read_allocation(rows["allocation"], ads, index, settings.run_id)
    faults.raise_any()

    assert edges is not None
    if not len(index.ids):
        raise InputError("edges: the table is empty, so there are no users. Check its source.")
    for warning in [*(warning for own in sources.values() for warning in own.warnings), *notes]:
        progress.warn(warning)
    for name in sorted({"topics", "topic"} & sources["ads"].types.keys()) if topics is None else ():
        progress.warn(f"ads: `{name}` is ignored, as the edges have no chance for each topic.")
    day = replace(day_of(campaign, settings.policy, clock, flight), given=given)
    mixes = {ad.id: ad.topics for ad in ads}
    network = network_of(engine, edges, groups, mixes, staged_ids, index, is_lasting, progress)
    check_graph_sizes(engine, network, day.is_idle)
    return Inputs(day, network, logs)


def _with_earlier(day: Day, store: Store) -> Day:
    """Add the earlier waves, which tell nothing unless there is a log to hold them against."""
    assert day.clock
    if not (day.flight.shown_times.is_given or day.flight.engaged_times.is_given):
        return day
    if not (waves := read_earlier(store, day.campaign, day.clock)):
        return day
    about = {"delta_version": None, "source": str(store), "rows": len(waves)}
    campaign = replace(day.campaign, inputs=day.campaign.inputs | {"earlier": about})
    return replace(day, campaign=campaign, earlier=waves)


def _open_all(
    engine: Engine, tables: Mapping[str, Any], faults: Faults, progress: Progress
) -> dict[str, Source]:
    settings, sources = engine.settings, {}
    unused = dict.fromkeys(() if settings.now else MARKET_COLUMNS, "--now")
    unused |= {} if tables.get("audiences") is not None else {"audience": "--audiences"}
    for schema in SCHEMAS:
        if tables.get(schema.name) is not None:
            if settings.probability is not None:
                schema = schema.without("p")
            if schema.name == "shown" and not settings.now:
                schema = schema.without("time")
            if schema.name == "ads":
                schema = schema.with_unread(*unused).with_optional(*["budget"] * bool(settings.now))
            with faults.gathering():
                source = open_input(engine, schema, tables[schema.name], progress)
                sources[schema.name] = _without(source, unused) if schema.name == "ads" else source
        elif schema.name in tables and settings.conditions(schema.name):
            progress.warn(f"--where names the table {schema.name}, which is not given.")
    return sources


def _without(ads: Source, unused: Mapping[str, str]) -> Source:
    """Leave out, with a warning, the columns that only a flag which is not given would use."""
    found = {name: flag for name, flag in unused.items() if name in ads.types}
    if not found:
        return ads
    names, flags = (
        ", ".join(f"`{name}`" for name in found),
        " and ".join(dict.fromkeys(found.values())),
    )
    warning = f"ads: {names} {'are' if len(found) > 1 else 'is'} unused without {flags}."
    types = {name: kind for name, kind in ads.types.items() if name not in found}
    return replace(ads, types=types, warnings=[*ads.warnings, warning])
