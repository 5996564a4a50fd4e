"""The tables that name users: their attention, their click rates, and an allocation to score."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from socialads_spark.campaign.ads import Ad, ad_ids
from socialads_spark.errors import InputError
from socialads_spark.keywords import MOST_ATTENTION
from socialads_spark.network.user_ids import UserIndex, distinct_ids
from socialads_spark.progress import name_some, such_as
from socialads_spark.sources.columns.checks import (
    EXAMPLES,
    Checked,
    as_integers,
    as_text,
    decoded,
    is_text,
    mask,
    plain_integers,
)
from socialads_spark.sources.columns.spellings import find_ids, flag_near_misses, one_spelling_each
from socialads_spark.sources.parts import Source, count_rows


def read_users(
    ids: pa.ChunkedArray, edges_typed: bool, rows: Checked, source: Source
) -> tuple[UserIndex, np.ndarray, np.ndarray | None, np.ndarray | None]:
    """Return all users, their attention or else -1, their visit rates and their click factors.

    The visit rates are None where none is given, and the factors where all are 1.

    A table with real types decides the type of the ids; text files follow it.
    """
    if not {"attention", "visit_rate", "ctr_factor"} & source.types.keys():
        raise InputError(
            "users: column `attention` is missing, and so is `visit_rate`. Give one of them or a "
            "`ctr_factor`, or map it with --columns users.attention=NAME, or its place from 1."
        )
    listed = rows.user_ids("user_id")
    if ids.type == pa.int64() and listed.type != pa.int64():
        if edges_typed and is_text(decoded(rows.rows["user_id"]).type):
            text, listed = listed, as_integers(listed)
            bad = mask(pc.and_(listed.is_null(), text.is_valid()))
            remedy = "The edges' ids are integers: use those, or store the edges' ids as text."
            rows.flag(bad, "user_id", "is not an integer", remedy)
        elif not source.is_typed and (integers := plain_integers(listed)) is not None:
            listed = integers
    unknown = listed.filter(UserIndex(ids).find(listed) < 0)
    if not source.is_meant:
        flag_near_misses(rows, "user_id", unknown, ids)
    new = unknown if listed.type == ids.type else listed  # the edges' spelling is kept
    index = UserIndex(distinct_ids([ids, one_spelling_each(distinct_ids([new]))]))
    users = index.find(listed)
    named = np.count_nonzero(np.bincount(users[users >= 0]))
    if len(ids) and named and len(index.ids) == len(ids) + named and not source.is_meant:
        rows.faults.add(
            "users: none of them is in the edges, so they limit nobody there. Their ids look like "
            f"{listed.drop_null()[0].as_py()!r}, and the edges' like {ids[0].as_py()!r}.",
            "Spell them alike; or, if they are all other users, set --where users:true.",
        )
    rows.flag_repeats(users, "user_id", "Keep one row for each user.")
    attention = np.full(len(index.ids), -1, np.int32)
    attention[users[users >= 0]] = _read_attention(rows)[users >= 0]

    def by_user(name: str, most: float) -> np.ndarray:
        values = np.full(len(index.ids), np.nan)
        values[users[users >= 0]] = rows.numbers_or(name, np.nan, most)[users >= 0]
        return values

    visit_rates = ctr_factors = None
    if "visit_rate" in source.types and not np.isnan(rates := by_user("visit_rate", 1)).all():
        visit_rates = np.nan_to_num(rates, nan=np.nanmean(rates))
    if "ctr_factor" in source.types:
        factors = np.nan_to_num(by_user("ctr_factor", 1e15), nan=1.0)
        ctr_factors = factors if (factors != 1).any() else None
    return index, attention, visit_rates, ctr_factors


def read_allocation(
    rows: Checked, ads: Sequence[Ad], index: UserIndex, run_id: str | None
) -> list[np.ndarray]:
    if rows.has("run_id") and len(rows.rows):
        run_ids = as_text(rows.rows["run_id"])
        runs = sorted(pc.unique(run_ids).drop_null().to_pylist())
        if run_id in runs:
            rows = rows.where(mask(pc.equal(run_ids, run_id)))
        elif len(runs) > 1 or (runs and run_id is not None):
            raise InputError(f"allocation: it holds the runs {name_some(runs)}. Give --run-id.")
    ad, user = read_pairs(rows, ads, index)
    unknown = (user < 0) & mask(rows.rows["user_id"].is_valid())
    rows.flag(unknown, "user_id", "is an unknown user", "Check the ids, or list them in --users.")
    rank = rows.numbers_or("rank", np.inf)
    order = np.lexsort((user, rank, ad))
    return [user[places].astype(np.int64) for places in split_by_ad(ad, order, len(ads))]


def _read_attention(rows: Checked) -> np.ndarray:
    if rows.has("visit_rate") or rows.has("ctr_factor"):
        attention = rows.numbers_or("attention", -1)
    else:  # a row with neither would say nothing
        attention = rows.numbers("attention").astype(np.float64)
    fraction = np.isfinite(attention) & (attention != np.floor(attention))
    rows.flag(fraction, "attention", "is not a whole number", "Give a number of ads.")
    return np.nan_to_num(attention).clip(-1, MOST_ATTENTION).astype(np.int32)


def read_pairs(rows: Checked, ads: Sequence[Ad], index: UserIndex) -> tuple[np.ndarray, np.ndarray]:
    """Each row's ad and user as indices; -1 for one that is not known."""
    ids, places = rows.coded_text("ad_id")
    ad = find_ids(ids, ad_ids(ads)).astype(np.int64)[places]
    unknown = (ad < 0) & mask(ids.is_valid())[places]
    rows.flag(unknown, "ad_id", "is an unknown ad", "Add it to the ads table, or drop its rows.")
    users = rows.user_ids("user_id")
    user = index.find(users)
    flag_near_misses(rows, "user_id", users.filter(user < 0), index.ids)
    return ad, user


def warn_of_strangers(name: str, source: Source, count: int, examples: Sequence[object]) -> None:
    if count:
        source.warnings.append(
            f"{name}: ignored {count:,} of {count_rows(source.parts):,} rows, whose users are in "
            f"neither the edges nor the users table{such_as(examples[:EXAMPLES])}."
        )


def split_by_ad(ad: np.ndarray, order: np.ndarray, ads: int) -> list[np.ndarray]:
    """Cut `order`, which sorts rows by ad, into each ad's rows."""
    return np.split(order, np.searchsorted(ad[order], np.arange(1, ads)))
