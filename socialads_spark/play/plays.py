"""One planner's play of the market, which goes on a wave at a time, on a worker or the driver."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from socialads_spark.campaign.campaign import Campaign
from socialads_spark.campaign.clock import Clock
from socialads_spark.campaign.day import Day, day_of
from socialads_spark.campaign.logs import LOGS, Logs
from socialads_spark.engines.inline import InlineEngine
from socialads_spark.errors import InputError
from socialads_spark.network.network import Network
from socialads_spark.play.pacers import Pacer
from socialads_spark.play.server import TIME, AdServer
from socialads_spark.play.truth import Truth
from socialads_spark.policy import Policy
from socialads_spark.progress import Quiet
from socialads_spark.scoring.limits import broken_limits
from socialads_spark.session import Session
from socialads_spark.sources.columns.checks import Faults, as_text
from socialads_spark.sources.parts import collect, source_of


@dataclass(frozen=True)
class Entrant:
    """A planner, with the settings and the logs from which each of its plays starts."""

    name: str
    varied: Mapping[str, Any]
    pacer: Pacer
    policy: Policy
    clock: Clock  # of the first wave
    rows: Mapping[str, pa.Table]  # of the logs that were given, as `first_rows` has them
    closed: Logs  # their bills


@dataclass(frozen=True)
class Play:
    entrant: Entrant
    number: int  # the same number meets the same luck
    truth: Truth
    server: AdServer
    pacer: Pacer  # as the waves so far have left it

    def logs(self, campaign: Campaign, wave: int) -> dict[str, pa.Table]:
        """Return the two logs as they stand when a wave begins."""
        own = self.server.logs(self.truth, campaign, self.entrant.clock.after(wave).now)
        return {name: _joined(self.entrant.rows.get(name), own[name]) for name in LOGS}

    def after(self, session: Session, campaign: Campaign, wave: int) -> tuple[AdServer, Pacer]:
        """Plan a wave from the logs alone, and serve it."""
        logs, clock = self.logs(campaign, wave), self.entrant.clock.after(wave)
        day = self._read_day(campaign, clock, logs)
        try:
            seeds, pacer = self.pacer.plan(session, day, logs)
            for limit in broken_limits(day, seeds):
                if day.limits.are_hard or not limit.has_price:
                    pair = campaign.ads[limit.ad].id, campaign.index.ids[limit.user].as_py()
                    raise InputError(f"the pair {pair!r} breaks a limit, {limit.text}")
        except InputError as error:
            when = clock.moment.isoformat(" ", "minutes").removesuffix(" 00:00+00:00")
            place = f"Pacer {self.entrant.name!r}, on {when} in play {self.number + 1}"
            raise InputError(f"{place}: {error}") from error.__cause__
        return self.server.serve(self.truth, campaign, seeds, wave, clock), pacer

    def _read_day(self, campaign: Campaign, clock: Clock, tables: dict[str, pa.Table]) -> Day:
        policy, faults = self.entrant.policy, Faults()
        sources = {name: source_of(name, [rows], {"source": name}) for name, rows in tables.items()}
        logs = replace(self.entrant.closed, sources=sources)
        logs = logs.sifted(InlineEngine(), campaign, policy, clock, faults)
        logs = logs.billed(InlineEngine(), campaign.ads, clock)
        flight = logs.flight(campaign, clock, None, faults, [])
        faults.raise_any()
        return day_of(campaign, policy, clock, flight)


@dataclass(frozen=True)
class PlayWave:
    """A task that takes a play one wave further."""

    play: Play
    campaign: Campaign
    network: Network
    wave: int

    @property
    def result_bytes(self) -> int:
        server = self.play.server
        rows = sum(len(events.users) for events in (*server.shown, *server.reached))
        return 16 * (rows + self.campaign.users)

    def __call__(self) -> tuple[AdServer, Pacer]:
        session = Session(InlineEngine(), self.network, Quiet())
        return self.play.after(session, self.campaign, self.wave)


def first_rows(sifted: Logs) -> dict[str, pa.Table]:
    """Return sifted logs as tables with the columns of the ad server's own."""
    tables = {}
    for name, source in sifted.sources.items():
        rows = collect(name, source, Faults())
        times = rows.rows["time"] if len(rows.rows) and "time" in source.types else None
        users = rows.single("user_id")
        columns = {
            "ad_id": as_text(rows.single("ad_id")),
            "user_id": users.cast(pa.int64())
            if pa.types.is_signed_integer(users.type)
            else as_text(users),
            "time": pa.nulls(len(users), TIME) if times is None else times.cast(TIME),
        }
        if "billed_amount" in source.types:
            columns["billed_amount"] = pa.array(
                rows.numbers_or("billed_amount", np.nan, signed=True), from_pandas=True
            )
        tables[name] = pa.table(columns)
    return tables


def _joined(first: pa.Table | None, own: pa.Table) -> pa.Table:
    """Join the given rows to the ad server's. Ids that differ in their type are joined as text."""
    if first is None or not len(first):
        return own
    if first["user_id"].type != own["user_id"].type:
        first, own = (t.set_column(1, "user_id", as_text(t["user_id"])) for t in (first, own))
    return pa.concat_tables([first, own], promote_options="permissive")
