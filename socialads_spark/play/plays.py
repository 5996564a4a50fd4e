"""One planner's play of the market, which goes on a wave at a time, on a worker or the driver."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from socialads_spark.campaign.campaign import Campaign
from socialads_spark.campaign.clock import Clock
from socialads_spark.campaign.day import Day, day_of
from socialads_spark.campaign.logs import LOGS, Logs
from socialads_spark.engines.base import Task, sized
from socialads_spark.engines.inline import InlineEngine
from socialads_spark.errors import InputError
from socialads_spark.network.network import Network
from socialads_spark.play.pacers import Pacer
from socialads_spark.play.server import LOG_COLUMNS, TIME, AdServer
from socialads_spark.play.truth import Truth
from socialads_spark.policy import Policy
from socialads_spark.progress import Quiet
from socialads_spark.scoring.limits import broken_limits
from socialads_spark.session import Session
from socialads_spark.sources.columns.checks import Faults, as_text
from socialads_spark.sources.parts import collect, table_source

Played = tuple[AdServer, Pacer]  # the parts of a play that a wave changes


@dataclass(frozen=True)
class Arm:
    """One planner of an experiment, with the settings and the logs from which its plays start."""

    name: str
    varied: dict[str, Any]
    pacer: Pacer
    policy: Policy
    clock: Clock  # of the first wave
    rows: Mapping[str, pa.Table]  # of the logs that were given, as `first_rows` has them
    closed: Logs  # their bills


@dataclass(frozen=True)
class Play:
    arm: Arm
    number: int  # plays of one number have common random numbers
    truth: Truth
    server: AdServer
    pacer: Pacer  # as the waves so far have left it

    def logs(self, campaign: Campaign, wave: int) -> dict[str, pa.Table]:
        """Return the two logs as they stand when a wave begins."""
        served = self.server.logs(self.truth, campaign, self.arm.clock.after(wave).now)
        return {name: _joined(self.arm.rows.get(name), served[name]) for name in LOGS}

    def after(self, session: Session, campaign: Campaign, wave: int) -> Played:
        """Plan a wave from the logs alone, and serve it."""
        logs, clock = self.logs(campaign, wave), self.arm.clock.after(wave)
        day = self._read_day(campaign, clock, logs)
        try:
            seeds, pacer = self.pacer.plan(session, day, logs)
            for limit in broken_limits(day, seeds):
                if day.limits.are_hard or not limit.has_price:
                    pair = campaign.ads[limit.ad].id, campaign.index.ids[limit.user].as_py()
                    raise InputError(f"the pair {pair!r} breaks a limit, {limit.text}")
        except InputError as error:
            when = clock.moment.isoformat(" ", "minutes").removesuffix(" 00:00+00:00")
            place = f"Pacer {self.arm.name!r}, on {when} in play {self.number + 1}"
            raise InputError(f"{place}: {error}") from error.__cause__
        return self.server.serve(self.truth, campaign, seeds, wave, clock), pacer

    def _read_day(self, campaign: Campaign, clock: Clock, tables: dict[str, pa.Table]) -> Day:
        policy, faults = self.arm.policy, Faults()
        sources = {name: table_source(rows) for name, rows in tables.items()}
        logs = replace(self.arm.closed, sources=sources)
        logs = logs.filtered(InlineEngine(), campaign, policy, clock, faults)
        logs = logs.billed(InlineEngine(), campaign.ads, clock)
        delivery = logs.delivery(campaign, clock, None, faults, [])
        faults.raise_any()
        return day_of(campaign, policy, clock, delivery)


def wave_task(play: Play, campaign: Campaign, network: Network, wave: int) -> Task[Played]:
    """Return the task that takes a play one wave further on a worker."""
    rows = sum(len(events.users) for events in (*play.server.shown, *play.server.reached))
    return sized(partial(_on_worker, play, campaign, network, wave), 16 * (rows + campaign.users))


def _on_worker(play: Play, campaign: Campaign, network: Network, wave: int) -> Played:
    return play.after(Session(InlineEngine(), network, Quiet()), campaign, wave)


def first_rows(logs: Logs) -> dict[str, pa.Table]:
    """Return filtered logs as tables with the columns of the ad server's."""
    tables = {}
    for name, source in logs.sources.items():
        rows = collect(name, source, Faults())
        users, has_times = rows.single("user_id"), len(rows.rows) and "time" in source.types
        users = users.cast(pa.int64()) if pa.types.is_signed_integer(users.type) else as_text(users)
        times = rows.rows["time"].cast(TIME) if has_times else pa.nulls(len(users), TIME)
        table = pa.table([as_text(rows.single("ad_id")), users, times], LOG_COLUMNS)
        if "billed_amount" in source.types:
            amounts = rows.numbers_or("billed_amount", np.nan, signed=True)
            table = table.append_column("billed_amount", pa.array(amounts, from_pandas=True))
        tables[name] = table
    return tables


def _joined(first: pa.Table | None, served: pa.Table) -> pa.Table:
    """Join the given rows to the ad server's. Ids that differ in their type are joined as text."""
    if first is None or not len(first):
        return served
    if first["user_id"].type != served["user_id"].type:
        first, served = (t.set_column(1, "user_id", as_text(t["user_id"])) for t in (first, served))
    return pa.concat_tables([first, served], promote_options="permissive")
