"""From input tables to a checked day and its network."""

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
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
from socialads_spark.campaign.delivery_log import DeliveryLog, check_both_logs
from socialads_spark.campaign.horizon import Horizon, horizon_of
from socialads_spark.campaign.logs import LOGS, Logs
from socialads_spark.campaign.matching import check_amounts, check_match
from socialads_spark.campaign.model import Model, open_model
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
from socialads_spark.network.survey import EdgeGroups, group_edges, match_ads, survey_edges
from socialads_spark.network.user_ids import UserIndex, distinct_ids
from socialads_spark.progress import Progress, counted, name_some
from socialads_spark.sources.columns.checks import Checked, Faults
from socialads_spark.sources.columns.schemas import SCHEMA_OF, TableSchema
from socialads_spark.sources.parts import Source, collect, count_rows
from socialads_spark.storage.staging import InMemoryTable


class Inputs(NamedTuple):
    day: Day
    network: Network  # with no graph built yet
    logs: Logs  # as they were given, for a network that lasts; else filtered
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
    settings, clock = engine.settings, Clock.of(engine.settings)
    with progress.stage("read"):
        model = open_model(engine, tables, progress)
        given = TableReader(engine, {**tables, "edges": model.edges}, progress, looks_back)
        sources, faults = given.sources, given.faults
        given.open(name for name in SCHEMA_OF if name not in ("ads", *LOGS))
        sheet, ads, groups, topics = given.read_ads(with_absent)
        ads, accounts = given.read_accounts(ads, earlier)
        for log in LOGS:
            horizon = None
            if clock and ads and not (is_lasting or looks_back):  # a simulation may vary the limits
                horizon = horizon_of(log, ads, accounts, settings.policy, clock)
            given.open([log], horizon)
        ids = distinct_ids([])
        if edges := sources.get("edges"):
            check_edge_counts(settings, edges, groups)
            ids, groups = survey_edges(engine, edges, groups, topics, faults)
        if ads:
            match_ads(groups, ad_ids(ads), faults)
        campaign = given.read_campaign(ads, ids, model)
        logs = Logs({name: sources[name] for name in LOGS if name in sources}, accounts)
        allocation = []
        with faults.gathering():
            filtered, delivery = given.read_logs(logs, campaign, sheet)
        with faults.gathering():
            if ads and edges and (rows := given.collect("allocation")):
                allocation = read_allocation(rows, ads, campaign.index, settings.run_id)
        faults.raise_any()

        assert edges and sheet
        if not campaign.users:
            raise InputError("edges: the table is empty, so there are no users. Check its source.")
        for warnings in (*(source.warnings for source in sources.values()), given.log_warnings):
            for warning in warnings:
                progress.warn(warning)
        day = replace(day_of(campaign, settings.policy, clock, delivery), given=allocation)
        mixes = {ad.id: ad.topics for ad in ads}
        staged_ids, index = campaign.staged_ids, campaign.index
        network = network_of(engine, edges, groups, mixes, staged_ids, index, is_lasting, progress)
        check_graph_sizes(engine, network, day.is_idle)
    progress.note(
        f"Read {counted(len(ads), 'ad')}, {counted(campaign.users, 'user')} and "
        f"{counted(campaign.inputs['edges']['rows'], 'edge row')} on the {engine.name} engine"
    )
    return Inputs(day, network, logs if is_lasting else filtered, sheet)


class TableReader:
    """The steps of reading. Each notes its faults and goes on, with what it could read."""

    def __init__(
        self, engine: Engine, tables: Mapping[str, Any], progress: Progress, looks_back: bool
    ) -> None:
        self.engine, self.tables, self.progress = engine, tables, progress
        self.settings, self.clock = engine.settings, Clock.of(engine.settings)
        self.looks_back, self.faults = looks_back, Faults()
        self.sources: dict[str, Source] = {}
        self.log_warnings: list[str] = []

    def open(self, names: Iterable[str], horizon: Horizon | None = None) -> None:
        """The rows of a log from before its horizon may be left out."""
        skipping = (horizon.times.min(), horizon.thinned) if horizon else ()
        for name in names:
            if name not in self.tables or (name == "audiences" and self.looks_back):
                continue
            if (table := self.tables[name]) is not None:
                with self.faults.gathering():
                    self.sources[name] = open_input(
                        self.engine, self._schema(name), table, self.progress, *skipping
                    )
            elif self.settings.conditions(name):
                self.progress.warn(f"--where names the table {name}, which is not given.")

    def collect(self, name: str) -> Checked | None:
        return collect(name, self.sources[name], self.faults) if name in self.sources else None

    def read_ads(
        self, with_absent: Callable[[list[Ad]], list[Ad]] = list
    ) -> tuple[Sheet | None, list[Ad], EdgeGroups, int | None]:
        """Return the sheet and its ads; and the edges by ad, with their number of topics."""
        engine, faults, edges = self.engine, self.faults, self.sources.get("edges")
        sheet, ads, groups, topics = None, list[Ad](), EdgeGroups(), None
        has_audiences = self.tables.get("audiences") is not None
        with faults.gathering():
            table = self.tables["ads"]
            sheet = open_sheet(engine, table, has_audiences, faults, self.progress, self.looks_back)
            self.sources["ads"] = sheet.source
        if edges:
            check_room_for_rows(engine, edges)
            with faults.gathering():
                groups = group_edges(engine, edges, faults)
                topics = count_topics(edges, sheet.rows if sheet else None)
        if sheet:
            with faults.gathering():
                names = audience_names(self.sources.get("audiences"))
                metadata = edges.metadata.get("p") if edges else None
                ads = with_absent(read_ads(sheet, self.clock, names, topics, metadata))
            for name in ("topic", "topics"):
                if edges and topics is None and name in sheet.source.types:
                    sheet.warn(f"`{name}` is ignored, as the edges have no chance for each topic.")
        return sheet, ads, groups, topics

    def read_accounts(self, ads: list[Ad], earlier: Any) -> tuple[list[Ad], list[Account]]:
        """Return the ads with what their groups have left, and what is closed of each."""
        with self.faults.gathering():
            if not self.looks_back:
                _check_one_currency(ads)
            if self.clock and earlier is not None:
                stored = read_statements(self.engine.store(earlier), now := self.clock.now)
                ledger = Ledger.of(row for row in stored if row["now"].timestamp() <= now)
                ads = ledger.less_former_members(ads)
                return ads, list(map(ledger.account, ads))
        return ads, [Account()] * len(ads)

    def read_campaign(self, ads: list[Ad], ids: pa.ChunkedArray, model: Model) -> Campaign:
        """`ids` are those of the edges' users."""
        engine, faults, sources = self.engine, self.faults, self.sources
        with faults.gathering():
            ids = model.with_users(ids)
        index, edges = UserIndex(ids), sources.get("edges")
        users = attention = visit_rates = ctr_factors = None
        with faults.gathering():
            if users := self.collect("users"):
                is_typed = bool(edges and edges.is_typed and len(ids))
                index, attention, visit_rates, ctr_factors = read_users(
                    ids, is_typed, users, sources["users"]
                )
        staged_ids, listed = engine.share(InMemoryTable(pa.table({"id": index.ids}))), {}
        if ads and "clicks" in sources:
            with faults.gathering():
                listed = read_clicks(engine, sources["clicks"], ads, staged_ids, faults)
        audiences, named = list[Audience | None]([None] * len(ads)), dict[str, Audience]()
        if ads and (members := sources.get("audiences")):
            with faults.gathering():
                audiences, named = read_audiences(members, ads, self.clock, index, faults)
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
                for name in SCHEMA_OF
                if (source := sources.get(name))
            },
        )
        return model.filled_in(campaign, users, self.clock)

    def read_logs(
        self, logs: Logs, campaign: Campaign, sheet: Sheet | None
    ) -> tuple[Logs, DeliveryLog]:
        """Filter the logs and, unless the run only looks back and does that itself, bill them."""
        engine, faults, clock, ads = self.engine, self.faults, self.clock, campaign.ads
        policy, run_id = self.settings.policy, self.settings.run_id
        for name, log in logs.sources.items():
            if sheet and ads:
                with faults.gathering():
                    check_amounts(engine, name, log, sheet, ads)
        logs = logs.filtered(engine, campaign, policy, clock, faults, self.looks_back, run_id)
        if is_billed := ads and not (self.looks_back or faults.found):
            logs = logs.billed(engine, ads, clock)
        delivery = logs.delivery(campaign, clock, run_id, faults, self.log_warnings)
        if is_billed and not faults.found:
            check_both_logs(delivery, clock, self.log_warnings)
            if clock:
                logs.check_billed(ads, [*logs.accounts, *logs.added], clock)
        for name in (name for name in LOGS if name in self.sources):
            is_named = logs.counts(name, len(ads))["named"][:-1].any()
            if sheet and ads and not (is_named or any(map(len, getattr(delivery, name)))):
                table, log = self.tables[name], self.sources[name]
                check_match(engine, self._schema(name), table, log, sheet, ads)
        return logs, delivery

    def _schema(self, name: str) -> TableSchema:
        """Leave out the columns that the settings make idle."""
        schema = SCHEMA_OF[name]
        if self.settings.probability is not None:
            schema = schema.without("p")
        return schema.without("time") if name == "shown" and not self.clock else schema


def _check_one_currency(ads: Sequence[Ad]) -> None:
    if len(codes := sorted({ad.currency for ad in ads if ad.currency})) > 1:
        raise InputError(
            f"ads: `currency` has {name_some(codes)}, and a plan weighs one ad's money against "
            "another's. Convert the amounts to one currency, or plan those of one with "
            f"--where \"ads:currency = '{codes[0]}'\"."
        )
