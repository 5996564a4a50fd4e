"""logs and stored statements -> bills and causes -> statements -> Delta and a page."""

from collections.abc import Mapping
from typing import Any

from socialads_spark.campaign.reading import read_inputs
from socialads_spark.lake.statements import check_statements, plans_before, write_statements
from socialads_spark.network.graphs import Graphs
from socialads_spark.pipeline import CAMPAIGN_TABLES, earlier_of, started
from socialads_spark.progress import Progress
from socialads_spark.result import Review
from socialads_spark.reviewing.findings import findings_of
from socialads_spark.reviewing.statements import group_names, statements_of
from socialads_spark.settings import Settings, require


def review(places: Mapping[str, Any], settings: Settings, progress: Progress) -> Review:
    from socialads_spark.report.page import check_page, write_page
    from socialads_spark.report.statements import render_statements

    require({**places, "now": settings.now}, "now", "shown", "engaged")
    out, html, by, earlier = *map(places.get, ("out", "html", "by")), earlier_of(places)
    if html is not None:
        check_page(html, settings.storage_options)
    settings = settings.model_copy(update={"run_id": None})  # all that was served is billed
    with started(places, CAMPAIGN_TABLES, settings, progress) as (engine, tables):
        day, network, logs, sheet = read_inputs(engine, tables, progress, looks_back=True, also=by)
        assert day.clock
        names = group_names(sheet, day.ads, by)
        with progress.stage("read"):
            plans = {} if earlier is None else plans_before(engine.store(earlier), day.clock.moment)
            if out is not None:
                check_statements(engine.store(out))
        with progress.stage("graphs"):
            network = network.laid_out(engine, [False] * len(day.ads), progress)
        findings = findings_of(engine, day, logs, Graphs(engine, network, progress), progress)
        statements = statements_of(day, findings, plans, by, names, progress.warnings)
    if out is not None:
        with progress.stage("write"):
            write_statements(engine.store(out), statements.now, statements.ads)
    if html is not None:
        written = write_page(render_statements(statements), html, settings.storage_options)
        progress.note(f"Wrote {written}")
    return Review(statements)
