"""logs and stored statements -> bills and causes -> statements -> Delta and a page."""

import math
import time
from collections.abc import Mapping
from typing import Any

from socialads_spark.campaign.billing.ledger import Ledger, encoded
from socialads_spark.campaign.reading import read_inputs
from socialads_spark.errors import InputError
from socialads_spark.lake.statements import (
    check_statements,
    plans_before,
    read_statements,
    write_statements,
)
from socialads_spark.network.graphs import Graphs
from socialads_spark.pipeline import CAMPAIGN_TABLES, earlier_of, started
from socialads_spark.progress import Progress
from socialads_spark.result import Review
from socialads_spark.reviewing.closing import bills_of, check_groups, check_named
from socialads_spark.reviewing.findings import findings_of
from socialads_spark.reviewing.statements import group_names, statements_of
from socialads_spark.settings import Settings, require


def review(places: Mapping[str, Any], settings: Settings, progress: Progress) -> Review:
    from socialads_spark.report.page import check_page, write_page
    from socialads_spark.report.statements import render_statements

    require({**places, "now": settings.now}, "now", "shown", "engaged")
    out, html, by, earlier = *map(places.get, ("out", "html", "by")), earlier_of(places)
    _check_period(settings, is_stored=out is not None)
    if html is not None:
        check_page(html, settings.storage_options)
    settings = settings.model_copy(update={"run_id": None})  # all that was served is billed
    since = settings.since.timestamp() if settings.since else -math.inf
    with started(places, CAMPAIGN_TABLES, settings, progress) as (engine, tables):
        day, network, logs, sheet = read_inputs(engine, tables, progress, looks_back=True)
        ads, clock = day.campaign.ads, day.clock
        assert clock
        names, plans, stored, elsewhere = group_names(sheet, ads, by), {}, [], []
        with progress.stage("read"):
            if earlier is not None:
                plans = plans_before(engine.store(earlier), clock.moment, settings.since)
            if earlier is not None and earlier != out:
                elsewhere = read_statements(engine.store(earlier), clock.now)
            if out is not None:
                check_statements(engine.store(out))
                stored = read_statements(engine.store(out), clock.now)
        ledger = Ledger.of([*elsewhere, *stored])
        if settings.restate:
            ledger = ledger.before(clock.now, {ad.id for ad in ads})
        if by is not None:
            check_groups(ads, by, names, ledger)
        if not settings.conditions("ads"):
            check_named(ads, logs, ledger, clock)
        with progress.stage("bill"):
            bills = bills_of(engine, ads, logs, ledger, clock, since, progress)
        with progress.stage("graphs"):
            graphs = Graphs(
                engine, network.laid_out(engine, [False] * len(ads), progress), progress
            )
        engagements = bills.period["engagements"]
        findings = findings_of(engine, day, logs, graphs, since, engagements, progress)
        statements = statements_of(
            ads, bills, findings, plans, clock, settings.since, by, names, progress.warnings
        )
    added = zip(statements.ads, bills.added, strict=True)
    if out is not None and (rows := [row | {"ledger": encoded(new)} for row, new in added if new]):
        with progress.stage("write"):
            write_statements(engine.store(out), rows, stored)
    if html is not None:
        written = write_page(render_statements(statements), html, settings.storage_options)
        progress.note(f"Wrote {written}")
    return Review(statements)


def _check_period(settings: Settings, is_stored: bool) -> None:
    assert settings.now
    if settings.since and settings.since.timestamp() >= settings.now.timestamp():
        raise InputError(
            f"--since {settings.since} is not before --now {settings.now}. For April, give "
            "--since 2026-04-01 --now 2026-05-01."
        )
    if is_stored and settings.now.timestamp() > time.time():
        raise InputError(
            f"--now {settings.now} has not come, and a stored statement is closed. Run this again "
            "after that time, or leave out --out to see the bill so far."
        )
