"""Sheets with a row for each change of an ad, of which only the last says how it stands."""

import shlex

import numpy as np
import pyarrow as pa

from socialads_spark.errors import InputError
from socialads_spark.sources.columns.checks import Checked
from socialads_spark.sources.columns.schemas import plain_name
from socialads_spark.sources.columns.words import is_named
from socialads_spark.sources.times.parsing import read_times

STATUS = r"(.* )?(status|state|delivery|active|enabled|paused|running|archived|deleted)( at)?"
_VERSION = r"(.* )?(updated?|modified|changed?|version|revision|synced|snapshot|valid from)( .*)?"


def are_latest(rows: Checked, history: Checked, column: str) -> np.ndarray:
    """Say which rows are their ad's last by a column, of all the rows in the `history`."""
    present = rows.rows.column_names
    if not (names := [name for name in present if plain_name(name) == plain_name(column)]):
        raise InputError(f"--sheet latest={column}: there is no such column among {present}.")

    def versions(rows: Checked) -> list[tuple[str | None, float]]:
        times = np.nan_to_num(read_times(rows, names[0], optional=True), nan=-np.inf)
        return list(zip(rows.cells("ad_id"), times.tolist(), strict=True))

    last = dict(sorted(versions(history), key=lambda pair: pair[1]))
    return np.array([version == last[ad] for ad, version in versions(rows)], np.bool_)


def flag_history(rows: Checked) -> None:
    """Refuse an ad with several rows, and name the columns that would tell those apart."""
    ids, remedies = rows.cells("ad_id"), list[str]()
    for name in rows.rows.column_names if len({*ids}) < len(ids) else ():
        if is_named(name, _VERSION) and len({*zip(ids, rows.cells(name), strict=True)}) == len(ids):
            remedies.insert(0, f"Keep each ad's last with --sheet latest={shlex.quote(name)}.")
        elif is_named(name, "(.* )?id") and len({*rows.cells(name)}) == len(ids):
            remedies.append(f"If each is an ad, give --columns ads.ad_id={shlex.quote(name)}.")
    codes = pa.array(ids, pa.string()).dictionary_encode().indices.fill_null(-1).to_numpy()
    remedy = " ".join(remedies) or "Keep one row for each ad, or set --sheet latest=NAME."
    rows.flag_repeats(codes, "ad_id", remedy)
