"""Refusing a log that is of these very ads, though none of its ids says so."""

import shlex
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from socialads_spark.campaign.ads import Ad, ad_ids
from socialads_spark.engines.base import Engine
from socialads_spark.engines.inputs import reading_of
from socialads_spark.errors import InputError
from socialads_spark.progress import quoted
from socialads_spark.sources.columns.checks import Checked, Faults, as_text
from socialads_spark.sources.columns.currencies import may_be_one
from socialads_spark.sources.columns.schemas import ADS, TableSchema
from socialads_spark.sources.columns.spellings import find_ids
from socialads_spark.sources.columns.words import ID, is_named, unit_in
from socialads_spark.sources.parts import Source

if TYPE_CHECKING:  # executors have no pydantic
    from socialads_spark.campaign.sheet.opening import Sheet

MOST_IDS = 1_000_000  # of ads, that are listed
_AD_ID = (
    r"(.* )?(ad|adset|adgroup|campaign|item|lineitem|creative|flight|group|set|order|post|"
    r"promoted)( .*)?"
)


def check_match(
    engine: Engine, schema: TableSchema, table: Any, log: Source, sheet: "Sheet", ads: Sequence[Ad]
) -> None:
    """A log that matches no ad passes only as one of other ads, which have left the sheet."""
    ids, known, name = _distinct_ads(engine, log), ad_ids(ads), schema.name
    if not len(ids) or (find_ids(ids, known) >= 0).any():
        return
    problem = f"{name}: no `ad_id` is that of an ad"
    for column in sheet.named(ID):
        if (find_ids(ids, sheet.extras.rows[column].drop_null()) >= 0).any():
            raise InputError(
                f"{problem}, which are read from `{sheet.names.get('ad_id')}`, but they are in the "
                f"ads' `{column}`. Give --columns ads.ad_id={shlex.quote(column)}."
            )
    for column in (path for path in log.others if is_named(path, _AD_ID) and is_named(path, ID)):
        reading = reading_of(engine, schema)
        renamed = reading.renamed | {f"{name}.ad_id": column}
        others = ids[:0]
        with suppress(InputError):  # then it is no column of ids
            others = _distinct_ads(engine, engine.open(table, replace(reading, renamed=renamed)))
        if (find_ids(others, known) >= 0).any():
            raise InputError(
                f"{problem}, but its `{column}` holds their ids. Give --columns "
                f"{name}.ad_id={shlex.quote(column)}."
            )


def _distinct_ads(engine: Engine, log: Source) -> pa.ChunkedArray:
    return _distinct(engine, log, "ad_id")["ad_id"].drop_null()


def check_amounts(
    engine: Engine, name: str, log: Source, sheet: "Sheet", ads: Sequence[Ad]
) -> None:
    """Refuse a log whose amounts may be in another unit or currency than its ads'."""
    units = {unit_in(sheet.names.get(column, "")) for column in ADS.names_of("money")}
    is_bare = "billed_amount" in log.names and not unit_in(log.names["billed_amount"])
    if is_bare and not sheet.hints.amounts and (unit := min(filter(None, units), default=None)):
        raise InputError(
            f"{name}: `billed_amount` does not say its unit, and the ads' amounts are in {unit}. "
            f"Give --sheet amounts={unit} if it is too, or else amounts=units."
        )
    if "currency" not in log.types:
        return
    pairs = _distinct(engine, log, "ad_id", "currency").drop_null()
    marks = dict(zip(sheet.rows.cells("ad_id"), sheet.rows.cells("currency"), strict=True))
    unnamed = None  # the currency of the ads that name none, which are all in the same
    places = find_ids(pairs["ad_id"], ad_ids(ads)).tolist()
    for place, cell in zip(places, pairs["currency"].to_pylist(), strict=True):
        if place >= 0 and (logged := cell.strip().upper()):
            if not (sold := (marks.get(ads[place].id) or "").upper()):
                sold = unnamed = unnamed or logged
            if not may_be_one(logged, sold):
                raise InputError(
                    f"{name}: the ad {quoted(ads[place].id)} has rows in {logged}, and its amounts "
                    f"are taken to be in {sold}. Give each ad its `currency`, and convert the log "
                    f"to it; or set --columns {name}.currency=none if that column means another."
                )


def _distinct(engine: Engine, log: Source, *names: str) -> pa.Table:
    parts = engine.share_parts([part for part in log.only(names).parts if part.rows])
    tasks = [partial(_list_values, Source([part], log.types), names) for part in parts]
    empty = pa.schema(dict.fromkeys(names, pa.large_string())).empty_table()
    return _once_each(pa.concat_tables([empty, *engine.run(tasks)]))


def _list_values(source: Source, names: Sequence[str]) -> pa.Table:
    checked = (Checked("log", batch, Faults()) for batch in source.batches())
    texts = (pa.table({name: as_text(rows.single(name)) for name in names}) for rows in checked)
    return _once_each(pa.concat_tables(map(_once_each, texts)))


def _once_each(rows: pa.Table) -> pa.Table:
    distinct = rows.group_by(rows.column_names, use_threads=False).aggregate([])
    return distinct.select(rows.column_names)[:MOST_IDS]
