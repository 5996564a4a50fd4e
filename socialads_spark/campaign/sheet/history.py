"""Sheets with a row for each change of an ad, of which only the last says how it stands."""

import shlex
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from socialads_spark.engines.base import Engine
from socialads_spark.errors import InputError
from socialads_spark.sources.columns.asides import aside, asides_among
from socialads_spark.sources.columns.checks import Checked, Faults, as_text
from socialads_spark.sources.columns.schemas import plain_name
from socialads_spark.sources.columns.words import VERSION, is_named
from socialads_spark.sources.parts import Source, collect, derived
from socialads_spark.sources.reading import Reading
from socialads_spark.sources.rows.markers import NOT_LIVE, markers_for
from socialads_spark.sources.rows.where import Where
from socialads_spark.sources.times.parsing import read_times

_OWN_ID = r"(?!.*(row|event|history|change|version|revision))(.* )?id"


def latest_rows(
    engine: Engine, table: Any, reading: Reading, source: Source, column: str | None
) -> Source:
    """Keep each ad's last row by a column, or else refuse a history.

    The last is the last of all the rows, as a condition on the status must not revive an ad.
    """
    asides, where = asides_among(list(source.types)).values(), reading.where
    marks = {name: {m.meaning for m in markers_for("ads", name)} for name in asides}
    statuses = {name.lower() for name in asides if NOT_LIVE in marks[name]}
    is_by_status = any(name.lower() in statuses for name in where.columns_among(list(asides)))
    whole = source
    if is_by_status:
        others = Where([own.text for own in where.conditions if not own.columns & statuses])
        whole = engine.open(table, replace(reading, where=others))
    if column is None:
        is_marked = any(own - {NOT_LIVE} for own in marks.values())  # as replaced, which it advises
        if not is_marked:
            _refuse_history(whole, reading, bool(statuses) and not where)
        return source
    if not (names := [name for name in asides if plain_name(name) == plain_name(column)]):
        raise InputError(
            f"--sheet latest={column}: there is no such column; the table has "
            f"{[*reading.found.values(), *reading.others]}."
        )
    last, (ids, versions) = dict[str, float](), _versions(source, names[0])
    for ad, version in zip(*_versions(whole, names[0]), strict=True):
        last[ad] = max(last.get(ad, version), version)
    is_last = np.array(versions) == [last[ad] for ad in ids]
    by_part = np.split(is_last, np.cumsum([part.rows for part in source.parts]))
    return replace(source, parts=[p for p in map(derived, source.parts, by_part) if p.rows])


def _rows(source: Source) -> pa.Table:
    return collect("ads", replace(source, is_typed=False), Faults()).rows  # with any total rows


def _versions(source: Source, column: str) -> tuple[list[str], list[float]]:
    rows = _rows(source)
    cells = Checked(
        "ads", pa.table({"ad_id": rows["ad_id"], column: rows[aside(column)]}), Faults()
    )
    versions = np.nan_to_num(read_times(cells, column, optional=True), nan=-np.inf)
    cells.faults.raise_any()
    return cells.cells("ad_id"), versions.tolist()  # type: ignore[return-value]


def _refuse_history(source: Source, reading: Reading, has_status: bool) -> None:
    rows = _rows(source)
    ids = Checked("ads", rows, Faults()).cells("ad_id")
    if len({*filter(None, ids)}) == sum(map(bool, ids)):
        return
    cells = {
        own: as_text(rows[coded]).to_pylist()
        for coded, own in asides_among(rows.column_names).items()
    }
    problem = f"`{reading.found.get('ad_id', 'ad_id')}` is repeated, so an ad has several rows"
    for name in (name for name in cells if name not in reading.found.values()):
        if is_named(name, _OWN_ID) and len({*cells[name]}) == len(ids):
            other = (
                f" If each `{name}` is an ad of its own, give --columns "
                f"ads.ad_id={shlex.quote(name)}."
            )
            break
    else:
        other = ""
    for name in cells:
        if is_named(name, VERSION) and len({*zip(ids, cells[name], strict=True)}) == len(ids):
            raise InputError(
                f"{problem}, as in a history. Keep each ad's last with --sheet "
                f"latest={shlex.quote(name)}.{other}"
            )
    if other or has_status:
        raise InputError(
            f"{problem}.{other} In a history, keep only the row that says how each ad stands now, "
            "or name the column that orders the rows with --sheet latest=NAME."
        )
