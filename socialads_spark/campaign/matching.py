"""Refusing a log that is of these very ads, though none of its ids says so."""

import re
import shlex
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import pyarrow as pa

from socialads_spark.campaign.ads import Ad, ad_ids
from socialads_spark.campaign.sheet.opening import Sheet
from socialads_spark.engines.base import Engine
from socialads_spark.engines.inputs import reading_of
from socialads_spark.errors import InputError
from socialads_spark.progress import name_some
from socialads_spark.sources.columns.schemas import TableSchema
from socialads_spark.sources.columns.spellings import find_ads
from socialads_spark.sources.columns.words import ID, is_named
from socialads_spark.sources.parts import ListAds, Source

_AD_ID = (
    r"(.* )?(ad|adset|adgroup|campaign|item|lineitem|creative|flight|group|set|order|post|"
    r"promoted)( .*)?"
)


def check_match(
    engine: Engine, schema: TableSchema, table: Any, log: Source, sheet: Sheet, ads: Sequence[Ad]
) -> None:
    """A log that matches no ad passes only as one of other ads, which have left the sheet."""
    ids, known, name = _distinct_ads(engine, log), ad_ids(ads), schema.name
    if not len(ids) or (find_ads(ids, known) >= 0).any():
        return
    problem = f"{name}: no `ad_id` is that of an ad"
    for column in sheet.named(ID):
        if (find_ads(ids, sheet.beside.rows[column].drop_null()) >= 0).any():
            raise InputError(
                f"{problem}, which are read from `{sheet.names.get('ad_id')}`, but they are in the "
                f"ads' `{column}`. Give --columns ads.ad_id={shlex.quote(column)}."
            )
    cores = {_core(ad.id): ad.id for ad in ads}
    if twin := next((own for own in ids.to_pylist() if _core(own) in cores), None):
        raise InputError(
            f"{problem}, but {name_some([twin])} looks like the ad "
            f"{name_some([cores[_core(twin)]])}. "
            "Give both tables the same spelling of the ids."
        )
    for column in (own for own in log.others if is_named(own, _AD_ID) and is_named(own, ID)):
        reading = reading_of(engine, schema)
        renamed = reading.renamed | {f"{name}.ad_id": column}
        others = ids[:0]
        with suppress(InputError):  # then it is no column of ids
            others = _distinct_ads(engine, engine.open(table, replace(reading, renamed=renamed)))
        if (find_ads(others, known) >= 0).any():
            raise InputError(
                f"{problem}, but its `{column}` holds their ids. Give --columns "
                f"{name}.ad_id={shlex.quote(column)}."
            )


def _core(ad_id: str) -> str:
    """Return a number without what systems put around it, as in `urn:ad:1234` or `"1234"`."""
    number = re.fullmatch(r"(?:.*[:/~=]|\W*|\D+(?=\d{6}))0*(\d+)\W*", ad_id)
    return number[1] if number else ad_id


def _distinct_ads(engine: Engine, log: Source) -> pa.ChunkedArray:
    parts = engine.share_parts([part.only({"ad_id"}) for part in log.parts if part.rows])
    found = engine.run([ListAds(Source([part], log.types, {})) for part in parts])
    return pa.chunked_array([sorted(set[str]().union(*found))], pa.large_string())
