"""Opening the sheet of ads, with the columns beside ours, which may bear on what those mean."""

from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from socialads_spark.campaign.sheet.history import latest_rows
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
NOTHING = {"", "--", "[]", "{}", "none", "null", "n/a", "-"}  # in place of a term


@dataclass(frozen=True)
class Sheet:
    source: Source
    rows: Checked  # our columns
    beside: Checked  # the others, as text under their own names
    names: dict[str, str]  # the sheet's own for each of our columns
    unused: list[str]  # the sheet's columns that no rule has read
    settled: set[str]  # our columns that --columns names; `zone`; and theirs that mark no rows
    hints: SheetHints
    is_market: bool
    looks_back: bool  # whether the run plans nothing, so that paused and free ads count too

    def named(self, pattern: str) -> list[str]:
        return [name for name in self.beside.rows.column_names if is_named(name, pattern)]

    def use(self, column: str) -> None:
        self.unused[:] = [name for name in self.unused if name != column]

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
    beside = Checked("ads", pa.table({path: rows.rows[n] for n, path in asides.items()}), Faults())
    unused = [name for name in reading.others if name not in names.values()]
    settled = {key.removeprefix("ads.") for key in settings.columns} | {
        "zone" if settings.zone else ""
    }
    settled |= {name for name in unused if reading.where.vouches_for(name)}
    unused = [name for name in unused if not reading.where.columns_among([name])]
    unused = [name for name in unused if plain_name(name) != plain_name(hints.latest or "none")]
    unkept = {name: names.pop(name) for name in needs if name in names}
    sheet = Sheet(
        source,
        rows,
        beside,
        names,
        [*unused, *unkept.values()],
        settled,
        hints,
        bool(settings.now),
        looks_back,
    )
    for term, column in unkept.items() if not looks_back else ():
        cells, flag = rows.rows[term].to_pylist(), needs[term]
        if all(str(cell).strip().lower() in NOTHING for cell in cells):
            continue
        if term in PACING_COLUMNS:
            sheet.warn(f"`{column}` is unused without {flag}.")
        else:
            remedy = f"Give {flag}; or, to plan without that term, set --columns ads.{term}=none."
            sheet.refuse(f"the term in `{column}` cannot be kept without {flag}.", remedy)
    rows.rows = rows.rows.drop_columns([*asides, *(needs.keys() & rows.rows.column_names)])
    return sheet
