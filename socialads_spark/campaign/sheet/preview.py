"""How a sheet of ads was understood, before anything is planned."""

import math
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

from socialads_spark.campaign.audiences import audience_names
from socialads_spark.campaign.clock import Clock
from socialads_spark.campaign.sheet.ads import read_ads
from socialads_spark.campaign.sheet.opening import open_sheet
from socialads_spark.engines.base import Engine
from socialads_spark.engines.inputs import open_input
from socialads_spark.progress import Progress
from socialads_spark.sources.columns.checks import Faults
from socialads_spark.sources.columns.schemas import AUDIENCES


def understood(engine: Engine, tables: Mapping[str, Any], progress: Progress) -> dict[str, Any]:
    """Return each ad's terms, the sheet's name for each column that was read, and the others."""
    faults, clock, names = Faults(), Clock.of(engine.settings), None
    if (audiences := tables.get("audiences")) is not None:
        names = audience_names(open_input(engine, AUDIENCES, audiences, progress))
    sheet = open_sheet(engine, tables["ads"], names is not None, faults, progress)
    with faults.gathering():
        ads = read_ads(sheet, clock, names)
    faults.raise_any()
    for warning in sheet.source.warnings:
        progress.warn(warning)

    def moment(seconds: float) -> datetime | None:
        zone = clock.zone if clock else UTC
        return datetime.fromtimestamp(seconds, zone) if math.isfinite(seconds) else None

    return {
        "ads": [
            {"ad_id": ad.id, "start": moment(ad.terms.start), "end": moment(ad.terms.end)}
            | ad.described()
            | {"ctr": ad.ctr if ad.has_ctr else None}
            for ad in ads
        ],
        "columns": sheet.names,
        "unused": sheet.unused,
        "warnings": progress.warnings,
    }
