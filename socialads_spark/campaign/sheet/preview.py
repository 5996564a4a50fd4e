"""How a sheet of ads was understood, before anything is planned."""

import math
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

from socialads_spark.campaign.reading import TableReader
from socialads_spark.engines.base import Engine
from socialads_spark.progress import Progress


def understood(engine: Engine, tables: Mapping[str, Any], progress: Progress) -> dict[str, Any]:
    """Return each ad's terms, the sheet's name for each column that was read, and the others."""
    reader = TableReader(engine, tables, progress, looks_back=False)
    reader.open(["audiences"])
    sheet, ads, *_ = reader.read_ads()
    reader.faults.raise_any()
    assert sheet
    for warning in sheet.source.warnings:
        progress.warn(warning)

    def moment(seconds: float) -> datetime | None:
        zone = reader.clock.zone if reader.clock else UTC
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
