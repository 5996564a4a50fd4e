"""Opening the sheet of ads, with the columns beside ours that bear on what those mean."""

import shlex
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa

from socialads_spark.campaign.sheet.history import latest_rows
from socialads_spark.engines.base import Engine
from socialads_spark.engines.inputs import (
    check_markers,
    naming,
    open_rows,
    reading_of,
    without_asides,
)
from socialads_spark.progress import Progress
from socialads_spark.settings import SheetHints
from socialads_spark.sources.columns.asides import asides_among
from socialads_spark.sources.columns.checks import Checked, Faults
from socialads_spark.sources.columns.schemas import ADS, mapped_name, plain_name
from socialads_spark.sources.columns.words import bears_on_terms, is_named
from socialads_spark.sources.parts import Source, collect

MARKET_COLUMNS = (
    *("start", "end", "daily_budget", "pacing", "priority"),
    *("cpm", "budget_group", "group_budget"),
)
AUDIENCE_COLUMNS = ("audience", "excluded_audience")


@dataclass(frozen=True)
class Sheet:
    source: Source
    rows: Checked  # our columns
    beside: Checked  # as text under their own names: the others that may bear on those
    names: dict[str, str]  # the sheet's own for each of our columns
    unused: list[str]  # the sheet's columns that no rule has read
    settled: set[str]  # our columns that --columns names or the run has no use for; a given zone
    hints: SheetHints
    looks_back: bool  # whether the run plans nothing, so that paused and free ads count too

    def named(self, pattern: str) -> list[str]:
        return [name for name in self.beside.rows.column_names if is_named(name, pattern)]

    def use(self, column: str, how: str) -> None:
        """Say how one of the other columns was read."""
        self.warn(f"`{column}` {how}.")
        if column in self.unused:
            self.unused.remove(column)

    def warn(self, text: str) -> None:
        self.source.warnings.append(f"ads: {text}")

    def refuse(self, problem: str, remedy: str) -> None:
        self.rows.faults.add(f"ads: {problem}", remedy)

    def is_ours(self, name: str) -> bool:
        """Say whether a column goes by our very name, and so follows our conventions."""
        return plain_name(self.names.get(name, name)) == plain_name(name)


def open_sheet(
    engine: Engine,
    table: Any,
    has_audiences: bool,
    faults: Faults,
    progress: Progress,
    also: str | None = None,
    looks_back: bool = False,
) -> Sheet:
    """Open the ads' rows that count. `also` names a further column to have beside them."""
    settings, hints = engine.settings, SheetHints(**engine.settings.sheet)
    needs = dict.fromkeys(() if settings.now else MARKET_COLUMNS, "--now")
    needs |= dict.fromkeys(() if has_audiences else AUDIENCE_COLUMNS, "--audiences")
    schema = ADS.with_unread(*needs).with_optional(*("budget", "cpe") * bool(settings.now))
    named = {plain_name(name) for name in (also, hints.latest) if name}
    with naming(ADS.name):
        reading = reading_of(engine, schema)
        reading = replace(reading, wants=lambda p: bears_on_terms(p) or plain_name(p) in named)
        source = open_rows(engine, reading, table, progress)
        source = latest_rows(engine, table, reading, source, hints.latest)
        if not looks_back:
            check_markers(engine, reading, source)
        asides = asides_among(list(source.types))
        source = _without(without_asides(source, schema, but=asides), needs)
    rows, names = collect(ADS.name, source, faults), reading.found
    beside = pa.table({own: rows.rows[coded] for coded, own in asides.items()})
    rows.rows = rows.rows.drop_columns(list(asides))
    settled = {own.name for own in ADS.columns if mapped_name(ADS, own, settings.columns)}
    unused = [
        name
        for name in reading.others
        if not reading.where.vouches_for(name) or reading.where.is_just_true
    ]
    unused = [name for name in unused if name not in names.values()]
    unused += [names[name] for name in needs if name in names]
    unused = [name for name in unused if plain_name(name) != plain_name(hints.latest or "")]
    ours = {name: own for name, own in names.items() if name not in needs}
    settled |= {name for name, flag in needs.items() if flag == "--now" or name in names}
    settled |= {"zone"} if settings.zone else set()
    sheet = Sheet(
        source, rows, Checked(ADS.name, beside, Faults()), ours, unused, settled, hints, looks_back
    )
    for column in ADS.columns:
        own = ours.get(column.name, column.name)
        known = {*map(plain_name, (column.name, *column.aliases))}
        if (
            column.gist
            and column.name not in settled
            and known.isdisjoint(map(plain_name, (own, *own.split("."))))
        ):
            rows.origins[column.name] = own
            sheet.warn(
                f"`{own}` was read as `{column.name}`. Confirm that with --columns "
                f"ads.{column.name}={shlex.quote(own)}, or give ads.{column.name}=none."
            )
    return sheet


def _without(ads: Source, unused: dict[str, str]) -> Source:
    """Leave out, with a warning, the columns that only a flag which is not given would use."""
    found = {name: flag for name, flag in unused.items() if name in ads.types}
    if not found:
        return ads
    names, flags = (
        ", ".join(f"`{name}`" for name in found),
        " and ".join(dict.fromkeys(found.values())),
    )
    warning = f"ads: {names} {'are' if len(found) > 1 else 'is'} unused without {flags}."
    types = {name: kind for name, kind in ads.types.items() if name not in found}
    return replace(ads, types=types, warnings=[*ads.warnings, warning])
