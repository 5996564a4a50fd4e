"""From input tables to a checked campaign."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from socialads_spark.campaign.ads import Ad, read_ads, with_budget
from socialads_spark.campaign.audiences import Audience, read_audiences
from socialads_spark.campaign.builds import (
    GraphRecipe,
    check_edge_counts,
    check_room_for_rows,
    plan_graphs,
)
from socialads_spark.campaign.clicks import ClickRates, read_clicks
from socialads_spark.campaign.clock import Clock
from socialads_spark.campaign.flight import Flight, read_flight
from socialads_spark.campaign.sifting import sift
from socialads_spark.campaign.survey import (
    count_topics,
    group_edges,
    match_ads,
    survey_edges,
)
from socialads_spark.campaign.user_ids import UserIndex, distinct_ids
from socialads_spark.campaign.user_tables import read_allocation, read_users
from socialads_spark.engines.base import Engine
from socialads_spark.engines.inputs import open_input
from socialads_spark.errors import InputError
from socialads_spark.lake.model import SUMMARY_KEY
from socialads_spark.progress import Progress
from socialads_spark.selection.attention import Limits
from socialads_spark.sources.checks import (
    Checked,
    Faults,
)
from socialads_spark.sources.parts import Source, collect, count_rows
from socialads_spark.sources.schemas import SCHEMAS
from socialads_spark.sources.staging import InMemoryTable, StagedTable

if TYPE_CHECKING:  # executors have no pydantic
    from socialads_spark.settings import Settings

LOGS = ("shown", "engaged")
MARKET_COLUMNS = ("start", "end", "daily_budget", "pacing", "priority")  # of the ads


@dataclass(frozen=True)
class Campaign:
    ads: list[Ad]
    index: UserIndex
    limits: Limits
    clicks: list[ClickRates]
    flight: Flight
    inputs: dict[str, dict[str, Any]]
    given: list[np.ndarray]  # each ad's users in the allocation to score
    recipes: list[GraphRecipe]
    appeal_deviation: float | None  # of the posts that the chances were learnt from
    audiences: list[Audience | None]  # of each ad; None for everyone
    visit_rates: np.ndarray | None  # [users]; None where everyone visits in every wave
    clock: Clock | None  # None outside a market

    @property
    def users(self) -> int:
        return len(self.index.ids)

    @property
    def user_type(self) -> pa.DataType:
        return pa.int64() if self.index.ids.type == pa.int64() else pa.string()

    def ctr(self, ad: int, users: np.ndarray) -> np.ndarray:
        """Return the chance that each user would visit and engage as a seed, by the rates given."""
        return self.clicks[ad].of(users) * self.serving_chance(ad, users)

    def serving_chance(self, ad: int, users: np.ndarray) -> np.ndarray:
        """Return each user's visit rate, or 0 outside the audience and once done with the ad."""
        may_seed, audience = ~self.flight.is_done(ad, users), self.audiences[ad]
        may_seed = may_seed & audience.has(users) if audience else may_seed
        return may_seed if self.visit_rates is None else may_seed * self.visit_rates[users]

    def waves(self, ad: int) -> range:
        """Return the waves that are left to an ad of a market, where this one is 0."""
        assert self.clock
        left = self.ads[ad].budget - self.ads[ad].cpe * self.flight.billed[ad]
        return self.ads[ad].terms.waves(self.clock, left)


def read_campaign(engine: Engine, tables: Mapping[str, Any], progress: Progress) -> Campaign:
    """Check every table, and raise one InputError with all that is wrong."""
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
        match_ads(groups, ads, faults)

    index, attention = UserIndex(ids), np.full(len(ids), settings.attention, np.int32)
    visit_rates, audiences = None, list[Audience | None]([None] * len(ads))
    if "users" in rows:
        with faults.gathering():
            edges_typed = bool(edges and edges.is_typed and len(ids))
            index, attention, visit_rates = read_users(
                ids, edges_typed, rows["users"], sources["users"], settings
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
    notes = list[str]()
    with faults.gathering():
        flight = _read_logs(engine, sources, ads, index, staged_ids, faults, notes)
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
    if clock:
        ads = [with_budget(ad, flight.billed[number], clock) for number, ad in enumerate(ads)]
    is_idle = [
        not (ad.budget or given or len(engaged)) or ad.terms.has_ended(clock)
        for ad, engaged in zip(ads, flight.engaged, strict=True)
    ]
    recipes = plan_graphs(engine, edges, groups, ads, is_idle, staged_ids, index, progress)
    inputs = {
        name: {"delta_version": None, **source.about, "rows": count_rows(source.parts)}
        for name, source in sources.items()
    }
    limits = _limits(attention, settings, flight)
    model = json.loads(edges.metadata.get("p", {}).get(SUMMARY_KEY, b"{}"))
    deviation = model.get("appeal_deviation")
    market = (audiences, visit_rates, clock)
    return Campaign(ads, index, limits, clicks, flight, inputs, given, recipes, deviation, *market)


def _read_logs(
    engine: Engine,
    sources: Mapping[str, Source],
    ads: list[Ad],
    index: UserIndex,
    ids: StagedTable,
    faults: Faults,
    notes: list[str],
) -> Flight:
    clock, logs, ended, early = Clock.of(engine.settings), {}, np.zeros(len(ads), np.int64), 0
    for name in (name for name in LOGS if name in sources):
        with faults.gathering():
            source = sources[name]
            if clock and ads:
                source, counts, rows = sift(engine, name, source, ads, ids, clock, faults)
                ended, early = ended + counts, early + rows * (name == "shown")
            logs[name] = collect(name, source, faults)
    shown, engaged = map(logs.get, LOGS)
    flight = read_flight(shown, engaged, ads, index, engine.settings.run_id, notes, clock)
    return replace(flight, billed=flight.billed + ended, shown_in_this_wave=early)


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


def _limits(attention: np.ndarray, settings: "Settings", flight: Flight) -> Limits:
    terms = (
        settings.max_seeds,
        settings.user_penalty,
        settings.total_penalty,
        settings.max_seeds_per_wave,
    )
    most, for_user, for_total, in_wave = (np.inf if t is None else float(t) for t in terms)
    return Limits(attention, most, for_user, for_total, flight.load, flight.pairs_shown, in_wave)
