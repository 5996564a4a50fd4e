"""Opening the sheet of ads, with the columns beside ours, which may bear on what those mean."""

from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa

from socialads_spark.campaign.sheet.history import STATUS, latest_rows
from socialads_spark.engines.base import Engine
from socialads_spark.engines.inputs import open_rows, reading_of, without_asides
from socialads_spark.progress import Progress
from socialads_spark.settings import SheetHints
from socialads_spark.sources.columns.asides import asides_among
from socialads_spark.sources.columns.checks import Checked, Faults, naming
from socialads_spark.sources.columns.schemas import ADS, plain_name
from socialads_spark.sources.columns.words import is_named
from socialads_spark.sources.parts import Source, collect

MARKET_COLUMNS = ("start", "end", "daily_budget", "cpm", "budget_group", "group_budget")
PACING_COLUMNS = ("pacing", "priority")  # of a market too, but they limit nothing
AUDIENCE_COLUMNS = ("audience", "excluded_audience")
NOTHING = {"[]", "{}", "none", "null", "n/a", "-"}  # in place of a term


@dataclass(frozen=True)
class Sheet:
    source: Source
    rows: Checked  # our columns
    beside: Checked  # the others, as text under their own names
    names: dict[str, str]  # the sheet's own for each of our columns
    unused: list[str]  # the sheet's columns that no rule has read
    settled: set[str]  # our columns that --columns names; `zone`; and theirs that mark no rows
    hints: SheetHints
    looks_back: bool  # whether the run plans nothing, so that paused and free ads count too

    def named(self, pattern: str) -> list[str]:
        return [name for name in self.beside.rows.column_names if is_named(name, pattern)]

    def use(self, column: str) -> None:
        self.settled.add(column)
        if column in self.unused:
            self.unused.remove(column)

    def warn(self, text: str) -> None:
        self.source.warnings.append(f"ads: {text}")

    def refuse(self, problem: str, remedy: str) -> None:
        self.rows.faults.add(f"ads: {problem}", remedy)


def open_sheet(
    engine: Engine,
    table: Any,
    has_audiences: bool,
    faults: Faults,
    progress: Progress,
    also: str | None = None,
    looks_back: bool = False,
) -> Sheet:
    """Open the ads' rows that count. A run that `looks_back` plans nothing, so any ad will do."""
    settings, hints = engine.settings, SheetHints(**engine.settings.sheet)
    needs = dict.fromkeys(() if settings.now else MARKET_COLUMNS + PACING_COLUMNS, "--now")
    needs |= dict.fromkeys(() if has_audiences else AUDIENCE_COLUMNS, "--audiences")
    schema = ADS.with_changed(needs, kind="label")  # which takes whatever they hold
    schema = schema.with_changed(("budget", "cpe"), required=not settings.now)
    with naming(ADS.name):
        reading = reading_of(engine, schema)
        source = open_rows(engine, reading, table, progress)
        source = latest_rows(engine, table, reading, source, hints.latest, faults)
        asides = asides_among(list(source.types))
        source = without_asides(source, schema, but=asides)
    rows, names = collect(ADS.name, source, faults), reading.found
    beside = pa.table({path: rows.rows[coded] for coded, path in asides.items()})
    unused = [name for name in reading.others if name not in names.values()]
    settled = {key.removeprefix("ads.") for key in settings.columns}
    settled |= {"zone"} if settings.zone else set()
    settled |= {name for name in asides.values() if reading.where.vouches_for(name)}
    settled |= {name for name in unused if looks_back and is_named(name, STATUS)}
    ours = {name: path for name, path in names.items() if name not in needs}
    source = replace(source, types={n: kind for n, kind in source.types.items() if n not in needs})
    sheet = Sheet(
        source, rows, Checked("ads", beside, Faults()), ours, unused, settled, hints, looks_back
    )
    for name in list(unused):
        if reading.where.columns_among([name]) or plain_name(name) == plain_name(
            hints.latest or "-"
        ):
            sheet.use(name)
    for name in (name for name in needs if name in names):
        _check_unkept(sheet, name, names[name], needs[name])
    rows.rows = rows.rows.drop_columns([*asides, *(needs.keys() & rows.rows.column_names)])
    return sheet


def _check_unkept(sheet: Sheet, term: str, column: str, flag: str) -> None:
    """Refuse a term that the run cannot keep without a flag."""
    sheet.unused.append(column)
    cells = sheet.rows.rows[term]
    cells = cells.to_pylist() if pa.types.is_nested(cells.type) else sheet.rows.cells(term)
    if sheet.looks_back or all(not cell or str(cell).lower() in NOTHING for cell in cells):
        return
    if term in PACING_COLUMNS:
        sheet.warn(f"`{column}` is unused without {flag}.")
    else:
        sheet.refuse(
            f"the term in `{column}` cannot be kept without {flag}.",
            f"Give {flag}; or, to plan without that term, set --columns ads.{term}=none.",
        )
