"""Sheets with a row for each change of an ad, of which only the last says how it stands."""

import shlex
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from socialads_spark.engines.base import Engine
from socialads_spark.errors import InputError
from socialads_spark.sources.columns.asides import asides_among
from socialads_spark.sources.columns.checks import Checked, Faults
from socialads_spark.sources.columns.schemas import plain_name
from socialads_spark.sources.columns.words import is_named
from socialads_spark.sources.parts import Source, collect, masked
from socialads_spark.sources.reading import Reading
from socialads_spark.sources.rows.where import Where
from socialads_spark.sources.times.parsing import read_times

_STATUS = (
    r"(.* )?(status|state|delivery|active|enabled|paused|running|archived|completed|deleted)( at)?"
)
_VERSION = r"(.* )?(updated?|modified|changed?|version|revision|synced|snapshot|valid from)( .*)?"


def latest_rows(
    engine: Engine, table: Any, reading: Reading, source: Source, column: str | None, faults: Faults
) -> Source:
    """Keep each ad's last row by a column, or else refuse a history.

    The last is the last of all the rows, as a condition on the status must not revive an ad.
    """
    paths = asides_among(list(source.types)).values()
    statuses = {path.lower() for path in paths if is_named(path, _STATUS)}
    others = [each.text for each in reading.where.conditions if not each.columns & statuses]
    whole = source
    if len(others) < len(reading.where.conditions):
        whole = engine.open(table, replace(reading, where=Where(others)))
    if column is None:
        _refuse_history(_cells(whole, faults))
        return source
    if not (names := [path for path in paths if plain_name(path) == plain_name(column)]):
        raise InputError(f"--sheet latest={column}: there is no such column among {list(paths)}.")
    last: dict[str | None, float] = {}
    for ad, version in _versions(whole, names[0], faults):
        last[ad] = max(last.get(ad, version), version)
    is_last = np.array(
        [version == last[ad] for ad, version in _versions(source, names[0], faults)], np.bool_
    )
    source = replace(source, parts=masked(source.parts, [is_last]))
    _refuse_history(_cells(source, faults))
    return source


def _cells(source: Source, faults: Faults) -> Checked:
    """Return the ids, and the other columns under their own names."""
    rows = collect("ads", source, Faults()).rows
    columns = {path: rows[coded] for coded, path in asides_among(rows.column_names).items()}
    return Checked("ads", pa.table(columns | {"ad_id": rows["ad_id"]}), faults)


def _versions(source: Source, column: str, faults: Faults) -> list[tuple[str | None, float]]:
    rows = _cells(replace(source, is_typed=False), faults)  # with any total rows
    versions = np.nan_to_num(read_times(rows, column, optional=True), nan=-np.inf)
    return list(zip(rows.cells("ad_id"), versions.tolist(), strict=True))


def _refuse_history(rows: Checked) -> None:
    ids = rows.cells("ad_id")
    if len({*filter(None, ids)}) == sum(map(bool, ids)):
        return
    names, remedies = rows.rows.column_names, []
    for name in (name for name in names if is_named(name, _VERSION)):
        if len({*zip(ids, rows.cells(name), strict=True)}) == len(ids):
            remedies.append(f"Keep each ad's last with --sheet latest={shlex.quote(name)}.")
    for name in (name for name in names if is_named(name, "(.* )?id")):
        if len({*rows.cells(name)}) == len(ids):
            remedies.append(f"If each is an ad, give --columns ads.ad_id={shlex.quote(name)}.")
    codes = pa.array(ids, pa.string()).dictionary_encode().indices.fill_null(-1).to_numpy()
    remedy = " ".join(remedies) or "Keep one row for each ad, or set --sheet latest=NAME."
    rows.flag_repeats(codes, "ad_id", remedy)
