"""logs and stored statements -> bills and causes -> statements -> Delta and a page."""

import math
import time
from collections.abc import Mapping
from typing import Any

from socialads_spark.campaign.billing.ledger import Ledger, encoded
from socialads_spark.campaign.reading import read_inputs
from socialads_spark.errors import InputError
from socialads_spark.lake import statements as lake
from socialads_spark.network.graphs import Graphs
from socialads_spark.pipeline import CAMPAIGN_TABLES, earlier_of, started
from socialads_spark.progress import Progress
from socialads_spark.result import Review
from socialads_spark.reviewing.attribution import causes_of
from socialads_spark.reviewing.closing import bills_of, check_groups, check_named
from socialads_spark.reviewing.statements import Statements, group_names, statements_of, sums_by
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
                plans = lake.plans_before(engine.store(earlier), clock.moment, settings.since)
            if earlier is not None and earlier != out:
                elsewhere = lake.read_statements(engine.store(earlier), clock.now)
            if out is not None:
                lake.check_statements(engine.store(out))
                stored = lake.read_statements(engine.store(out), clock.now)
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
            laid_out = network.laid_out(engine, [False] * len(ads), progress)
            graphs = Graphs(engine, laid_out, progress)
        engagements = bills.period["engagements"]
        causes, unseen = causes_of(engine, day, logs, graphs, since, engagements, progress)
    rows = statements_of(ads, bills, causes, plans, clock, settings.since, by)
    rows = [row | {"group_name": name} for row, name in zip(rows, names, strict=True)]
    groups = sums_by(ads, rows, causes, "group_name", "currency")
    statements = Statements(
        since=settings.since,
        now=clock.moment,
        by=by,
        ads=rows,
        groups=[{by: group["group_name"]} | group for group in groups] if by else [],
        totals=list(sums_by(ads, rows, causes, "currency")),
        postings=[account.postings for account in bills.accounts],
        unseen_ties=unseen,
        warnings=progress.warnings,
    )
    if out is not None and any(bills.added):
        added = zip(rows, bills.added, strict=True)
        new = [row | {"ledger": encoded(more)} for row, more in added if more]
        with progress.stage("write"):
            lake.write_statements(engine.store(out), new, stored)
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
