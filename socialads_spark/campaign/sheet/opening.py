"""Opening the sheet of ads, with the columns beside ours, which may bear on what those mean."""

from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa

from socialads_spark.campaign.sheet.history import STATUS, are_latest, flag_history
from socialads_spark.engines.base import Engine
from socialads_spark.engines.inputs import open_rows, reading_of, without_extras
from socialads_spark.progress import Progress
from socialads_spark.settings import SheetHints
from socialads_spark.sources.columns.checks import Checked, Faults, naming
from socialads_spark.sources.columns.extras import extras_among
from socialads_spark.sources.columns.schemas import ADS, plain_name
from socialads_spark.sources.columns.words import is_named
from socialads_spark.sources.parts import Source, collect
from socialads_spark.sources.rows.where import Where

MARKET_COLUMNS = ("start", "end", "daily_budget", "cpm", "budget_group", "group_budget")
PACING_COLUMNS = ("pacing", "priority")  # of a market too, but they limit nothing
AUDIENCE_COLUMNS = ("audience", "excluded_audience")
NOTHING = {"", "--", "[]", "{}", "none", "null", "n/a", "-"}  # in place of a term


@dataclass(frozen=True)
class Sheet:
    source: Source
    rows: Checked  # our columns
    extras: Checked  # the others, as text under their own names, and `ad_id`
    names: dict[str, str]  # the sheet's own for each of our columns
    unused: list[str]  # the sheet's columns that no rule has read
    settled: set[str]  # the columns, ours or the sheet's, that a flag has spoken for
    hints: SheetHints
    looks_back: bool  # whether the run plans nothing, so that paused and free ads count too

    def named(self, pattern: str) -> list[str]:
        return [name for name in self.extras.rows.column_names if is_named(name, pattern)]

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
    # The terms that cannot be kept, each with the flag that it needs.
    needs = dict.fromkeys(() if settings.now else MARKET_COLUMNS + PACING_COLUMNS, "--now")
    needs |= dict.fromkeys(() if has_audiences else AUDIENCE_COLUMNS, "--audiences")
    schema = ADS.with_changed(needs, kind="label")  # which takes whatever they hold
    schema = schema.with_changed(("budget", "cpe"), required=not settings.now)
    with naming(ADS.name):
        where = (reading := reading_of(engine, schema)).where
        source = open_rows(engine, reading, table, progress)
        rows, extras = _collected(source, faults)
        # An ad's last row is found before any condition on its status, which would revive it.
        statuses = {name.lower() for name in extras.rows.column_names if is_named(name, STATUS)}
        texts = [each.text for each in where.conditions if not each.columns & statuses]
        history, names = extras, dict(reading.found)
        if len(texts) < len(where.conditions):
            whole = engine.open(table, replace(reading, where=Where(texts)))
            _, history = _collected(whole, faults)
        if hints.latest:
            is_last = are_latest(extras, history, hints.latest)
            rows, extras = rows.where(is_last), extras.where(is_last)
        flag_history(extras if hints.latest else history)
    unused = [name for name in reading.others if name not in names.values()]
    settled = {key.removeprefix("ads.") for key in settings.columns}
    settled |= {*filter(where.vouches_for, unused), *(["zone"] if settings.zone else [])}
    unused = [name for name in unused if not where.columns_among([name])]
    unused = [name for name in unused if plain_name(name) != plain_name(hints.latest or "none")]
    unkept = {name: names.pop(name) for name in needs if name in names}
    unused += unkept.values()
    sheet = Sheet(source, rows, extras.unchecked(), names, unused, settled, hints, looks_back)
    for term, column in unkept.items() if not looks_back else ():
        cells, flag = rows.rows[term].to_pylist(), needs[term]
        if all(str(cell).strip().lower() in NOTHING for cell in cells):
            continue
        if term in PACING_COLUMNS:
            sheet.warn(f"`{column}` is unused without {flag}.")
        else:
            remedy = f"Give {flag}; or, to plan without that term, set --columns ads.{term}=none."
            sheet.refuse(f"the term in `{column}` cannot be kept without {flag}.", remedy)
    rows.rows = rows.rows.drop_columns(needs.keys() & rows.rows.column_names)
    return sheet


def _collected(source: Source, faults: Faults) -> tuple[Checked, Checked]:
    """Return our columns; and the others under their own names, with the ids."""
    extras = extras_among(source.types)
    rows = collect(ADS.name, without_extras(source, ADS, but=extras), faults)
    others = {path: rows.rows[coded] for coded, path in extras.items()}
    rows.rows = rows.rows.drop_columns(list(extras))
    return rows, Checked(ADS.name, pa.table(others | {"ad_id": rows.rows["ad_id"]}), faults)
