"""From input tables to a checked day and its network."""

import json
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import pyarrow as pa

from socialads_spark.campaign.ads import Ad, ad_ids
from socialads_spark.campaign.audiences import Audience, audience_names, read_audiences
from socialads_spark.campaign.billing.account import Account
from socialads_spark.campaign.billing.ledger import Ledger
from socialads_spark.campaign.campaign import Campaign
from socialads_spark.campaign.clicks import ClickRates, read_clicks
from socialads_spark.campaign.clock import Clock
from socialads_spark.campaign.day import Day, day_of
from socialads_spark.campaign.flight import Flight, check_both_logs
from socialads_spark.campaign.horizon import Horizon, horizon_of
from socialads_spark.campaign.logs import LOGS, Logs
from socialads_spark.campaign.matching import check_amounts, check_match
from socialads_spark.campaign.model import open_model
from socialads_spark.campaign.sheet.ads import read_ads
from socialads_spark.campaign.sheet.opening import Sheet, open_sheet
from socialads_spark.campaign.topics import count_topics
from socialads_spark.campaign.user_tables import read_allocation, read_users
from socialads_spark.engines.base import Engine
from socialads_spark.engines.inputs import open_input
from socialads_spark.errors import InputError
from socialads_spark.lake.model import SUMMARY_KEY, learnt_priors
from socialads_spark.lake.statements import read_statements
from socialads_spark.network.network import Network, network_of
from socialads_spark.network.sizes import check_edge_counts, check_graph_sizes, check_room_for_rows
from socialads_spark.network.survey import group_edges, match_ads, survey_edges
from socialads_spark.network.user_ids import UserIndex, distinct_ids
from socialads_spark.progress import Progress, counted, name_some
from socialads_spark.settings import Settings
from socialads_spark.sources.columns.checks import Checked, Faults
from socialads_spark.sources.columns.schemas import ADS, SCHEMAS, TableSchema
from socialads_spark.sources.parts import Source, collect, count_rows
from socialads_spark.storage.staging import InMemoryTable


class Inputs(NamedTuple):
    day: Day
    network: Network  # with no graph built yet
    logs: Logs  # as they were given, for a network that lasts; else sifted
    sheet: Sheet


def read_inputs(
    engine: Engine,
    tables: Mapping[str, Any],
    progress: Progress,
    earlier: Any = None,
    is_lasting: bool = False,
    looks_back: bool = False,
    with_absent: Callable[[list[Ad]], list[Ad]] = list,
) -> Inputs:
    """Check every table, and raise one InputError with all that is wrong.

    `earlier` is where a market's statements are. With `is_lasting`, the network can serve later
    days too. A run that only `looks_back` leaves the logs on the workers, and reads no audience.
    `with_absent` adds to the sheet's ads.
    """
    with progress.stage("read"):
        inputs = _read_inputs(
            engine, tables, progress, earlier, is_lasting, looks_back, with_absent
        )
    campaign = inputs.day.campaign
    progress.note(
        f"Read {counted(len(campaign.ads), 'ad')}, {counted(campaign.users, 'user')} and "
        f"{counted(campaign.inputs['edges']['rows'], 'edge row')} on the {engine.name} engine"
    )
    return inputs


def _read_inputs(
    engine: Engine,
    tables: Mapping[str, Any],
    progress: Progress,
    earlier: Any,
    is_lasting: bool,
    looks_back: bool,
    with_absent: Callable[[list[Ad]], list[Ad]],
) -> Inputs:
    settings, faults, clock = engine.settings, Faults(), Clock.of(engine.settings)
    model = open_model(engine, tables, progress)
    tables = {**tables, "edges": model.edges}
    wanted = {name: own for name, own in tables.items() if name != "audiences" or not looks_back}
    sources = _open_all(engine, wanted, {*wanted} - {*LOGS}, faults, progress)
    rows: dict[str, Checked] = {}
    for name in [name for name in sources if name not in ("edges", "clicks")]:
        with faults.gathering():
            rows[name] = collect(name, sources[name], faults)

    edges, ads, groups = sources.get("edges"), [], {}
    topics = sheet = None
    has_audiences = tables.get("audiences") is not None
    with faults.gathering():
        sheet = open_sheet(
            engine, tables["ads"], has_audiences, faults, progress, looks_back=looks_back
        )
        sources["ads"] = sheet.source
    if edges:
        check_room_for_rows(engine, edges)
        with faults.gathering():
            groups = group_edges(engine, edges, faults)
            topics = count_topics(edges, sheet.rows if sheet else None)
    if sheet:
        with faults.gathering():
            names = audience_names(rows.get("audiences")) if has_audiences else None
            ads = read_ads(sheet, clock, names, topics, edges.metadata.get("p") if edges else None)
            ads = with_absent(ads)
    ledger = Ledger()
    with faults.gathering():
        if not looks_back:
            _check_one_currency(ads)
        if clock and earlier is not None:
            stored = read_statements(engine.store(earlier), clock.now)
            ledger = Ledger.of(row for row in stored if row["now"].timestamp() <= clock.now)
            ads = ledger.less_former_members(ads)
    accounts, horizons = [Account()] * len(ads), {}
    with faults.gathering():
        accounts = list(map(ledger.account, ads))
    if clock and ads and not (is_lasting or looks_back):  # a simulation may vary the limits
        horizons = {log: horizon_of(log, ads, accounts, settings.policy, clock) for log in LOGS}
    sources |= _open_all(engine, wanted, LOGS, faults, progress, horizons)
    ids = distinct_ids([])
    if edges:
        check_edge_counts(settings, edges, groups)
        ids, groups = survey_edges(engine, edges, groups, topics, faults)
    if ads:
        match_ads(groups, ad_ids(ads), faults)

    with faults.gathering():
        ids = model.with_users(ids)
    index, attention = UserIndex(ids), None
    visit_rates = ctr_factors = None
    audiences, named = list[Audience | None]([None] * len(ads)), dict[str, Audience]()
    if "users" in rows:
        with faults.gathering():
            edges_typed = bool(edges and edges.is_typed and len(ids))
            index, attention, visit_rates, ctr_factors = read_users(
                ids, edges_typed, rows["users"], sources["users"]
            )
    staged_ids = engine.share(InMemoryTable(pa.table({"id": index.ids})))
    listed, given = {}, []
    if ads and "clicks" in sources:
        with faults.gathering():
            listed = read_clicks(engine, sources["clicks"], ads, staged_ids, faults)
    if ads and "audiences" in rows:
        with faults.gathering():
            audiences, named = read_audiences(rows.pop("audiences"), ads, clock, index)
    summary = json.loads(edges.metadata.get("p", {}).get(SUMMARY_KEY, b"{}")) if edges else {}
    campaign = Campaign(
        ads=ads,
        clicks=[ClickRates(ad.ctr, ctr_factors, listed.get(k)) for k, ad in enumerate(ads)],
        audiences=audiences,
        named_audiences=named,
        index=index,
        staged_ids=staged_ids,
        attention=attention,
        visit_rates=visit_rates,
        ctr_factors=ctr_factors,
        learnt_priors=learnt_priors(summary),
        inputs={
            name: {"delta_version": None, **source.about, "rows": count_rows(source.parts)}
            for name in (schema.name for schema in SCHEMAS)
            if (source := sources.get(name))
        },
    )
    campaign = model.filled_in(campaign, rows.get("users"), clock)
    given_logs, notes = {name: sources[name] for name in LOGS if name in sources}, list[str]()
    for name, log in given_logs.items() if sheet and ads else ():
        with faults.gathering():
            assert sheet
            check_amounts(engine, name, log, sheet, ads)
    with faults.gathering():
        logs = Logs(given_logs, accounts)
        sifted, flight = _read_logs(engine, logs, campaign, looks_back, faults, notes)
        for schema in (own for own in SCHEMAS if own.name in logs.sources and sheet and ads):
            is_named = sifted.counts(schema.name, len(ads))["named"][:-1].any()
            if not (is_named or any(map(len, getattr(flight, schema.name)))):
                assert sheet
                used = _as_used(schema, settings), tables[schema.name], sources[schema.name]
                check_match(engine, *used, sheet, ads)
    if ads and edges and "allocation" in rows:
        with faults.gathering():
            given = read_allocation(rows["allocation"], ads, index, settings.run_id)
    faults.raise_any()

    assert edges is not None and sheet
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
    return Inputs(day, network, logs if is_lasting else sifted, sheet)


def _read_logs(
    engine: Engine,
    logs: Logs,
    campaign: Campaign,
    looks_back: bool,
    faults: Faults,
    notes: list[str],
) -> tuple[Logs, Flight]:
    """Sift the logs and, unless the run only looks back and so does that itself, bill them."""
    settings, ads, clock = engine.settings, campaign.ads, Clock.of(engine.settings)
    logs = logs.filtered(
        engine, campaign, settings.policy, clock, faults, looks_back, settings.run_id
    )
    is_billed = ads and not (looks_back or faults.found)
    if is_billed:
        logs = logs.billed(engine, ads, clock)
    flight = logs.flight(campaign, clock, settings.run_id, faults, notes)
    if is_billed and not faults.found:
        check_both_logs(flight, clock, notes)
        if clock:
            logs.check_billed(ads, [*logs.accounts, *logs.added], clock)
    return logs, flight


def _check_one_currency(ads: Sequence[Ad]) -> None:
    if len(codes := sorted({ad.currency for ad in ads if ad.currency})) > 1:
        raise InputError(
            f"ads: `currency` has {name_some(codes)}, and a plan weighs one ad's money against "
            "another's. Convert the amounts to one currency, or plan those of one with "
            f"--where \"ads:currency = '{codes[0]}'\"."
        )


def _open_all(
    engine: Engine,
    tables: Mapping[str, Any],
    names: Collection[str],
    faults: Faults,
    progress: Progress,
    horizons: Mapping[str, Horizon] | None = None,
) -> dict[str, Source]:
    """Open the named tables. The rows of a log from before its horizon may be left out."""
    settings, sources = engine.settings, {}
    for schema in (schema for schema in SCHEMAS if schema.name in names and schema is not ADS):
        if tables.get(schema.name) is not None:
            with faults.gathering():
                table = _as_used(schema, settings), tables[schema.name], progress
                if horizon := (horizons or {}).get(schema.name):
                    since = horizon.times.min()
                    sources[schema.name] = open_input(engine, *table, since, horizon.thinned)
                else:
                    sources[schema.name] = open_input(engine, *table)
        elif schema.name in tables and settings.conditions(schema.name):
            progress.warn(f"--where names the table {schema.name}, which is not given.")
    return sources


def _as_used(schema: TableSchema, settings: Settings) -> TableSchema:
    if settings.probability is not None:
        schema = schema.without("p")
    return schema.without("time") if schema.name == "shown" and not settings.now else schema
