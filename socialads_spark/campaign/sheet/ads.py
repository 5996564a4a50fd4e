"""The ads, from their sheet."""

import re
from collections.abc import Collection, Mapping

import numpy as np
import pyarrow.compute as pc

from socialads_spark.campaign.ads import Ad, grouped
from socialads_spark.campaign.clock import Clock
from socialads_spark.campaign.sheet.choices import read_pacing, read_priorities
from socialads_spark.campaign.sheet.dates import read_dates
from socialads_spark.campaign.sheet.money import read_currencies, read_money
from socialads_spark.campaign.sheet.opening import Sheet
from socialads_spark.campaign.sheet.unread import check_kinds, check_terms
from socialads_spark.campaign.terms import Terms
from socialads_spark.campaign.topics import topic_weights
from socialads_spark.errors import InputError
from socialads_spark.lake.model import topic_names
from socialads_spark.sources.columns.checks import Checked, as_text, decoded, is_list
from socialads_spark.sources.columns.spellings import topic_key
from socialads_spark.sources.limits import MOST_ADS

MOST_SHOWINGS = 10_000  # of one ad to one user
LEAST_CPE = 1e-12
_ITEM = r"""\s*(?:"((?:[^"\\]|\\.)*)"|'([^']*)'|([^,;|\n]+))"""


def read_ads(
    sheet: Sheet,
    clock: Clock | None,
    audiences: Collection[str] | None,
    topics: int | None = None,
    p_metadata: Mapping[bytes, bytes] | None = None,
) -> list[Ad]:
    """Return the ads in the order of their ids.

    `audiences` are the names in that table, if any, and `topics` is their number in the edges.
    """
    rows = sheet.rows
    if not 0 < len(rows.rows) <= MOST_ADS:
        raise InputError(f"ads: the table has {len(rows.rows):,} rows. Give 1 to {MOST_ADS:,} ads.")
    check_terms(sheet)
    ids = rows.text("ad_id")
    read_money(sheet, bool(clock))
    check_kinds(sheet)
    may_lack = clock or sheet.looks_back
    budget = rows.numbers_or("budget", np.inf) if may_lack else rows.numbers("budget")
    price, by_impression = _read_prices(rows, sheet.looks_back)
    budget = np.where(np.isinf(budget) & (price == 0), 0, budget)
    currencies, rates = read_currencies(sheet), rows.numbers_or("ctr", np.nan, most=1)
    groups, group_budget = _read_groups(rows, currencies)
    weights = np.zeros((len(ids), 0))
    if topics is not None:
        weights = topic_weights(rows, topics, topic_names(p_metadata or {}))
    total, known = np.minimum(budget, group_budget), {*map(topic_key, audiences or ())}
    columns = {
        "id": ids.to_pylist(),
        "budget": budget.tolist(),
        "cpe": price.tolist(),
        "ctr": np.nan_to_num(rates, nan=1.0).tolist(),
        "has_ctr": (~np.isnan(rates)).tolist(),
        "currency": currencies,
        "frequency_cap": _read_frequency_caps(rows).tolist(),
        "topics": map(tuple, weights.tolist()),
        "terms": _read_terms(sheet, total, clock) if clock else [Terms()] * len(ids),
        "audience": _read_names(rows, "audience", known),
        "excluded_audience": _read_names(rows, "excluded_audience", known),
        "exclusion_group": rows.cells("exclusion_group"),
        "budget_group": groups,
        "group_budget": group_budget.tolist(),
        "by_impression": by_impression.tolist(),
    }
    fields = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
    return sorted((Ad(**own) for own in fields if own["id"] is not None), key=lambda ad: ad.id)


def _read_prices(rows: Checked, may_be_free: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the price of what each row is billed for, and whether that is an impression."""
    if "cpm" in rows.rows.column_names:
        cpe, cpm = (rows.numbers_or(name, np.nan) for name in ("cpe", "cpm"))
        remedy = (
            "Give one price for each ad. If `cpm` only reports a cost, give --columns ads.cpm=none."
        )
        rows.flag((cpe > 0) & (cpm > 0), "cpm", "is given beside `cpe`", remedy)
        rows.flag(np.isnan(cpe) & np.isnan(cpm), "cpe", "is null, and so is `cpm`", "Give either.")
        by_impression = (cpm > 0) | (np.isnan(cpe) & (cpm == 0))
        price = np.where(by_impression, cpm / 1000, cpe)
    elif "cpe" in rows.rows.column_names:
        price, by_impression = rows.numbers("cpe"), np.zeros(len(rows.rows), np.bool_)
    else:
        raise InputError(
            "ads: column `cpe` is missing, and so is `cpm`. Give the price of an engagement or of "
            "a thousand impressions, or map it with --columns ads.cpe=NAME, or its place from 1."
        )
    is_free = (price >= 0) & (price < LEAST_CPE) & ~((price == 0) & may_be_free)
    rows.flag(is_free & ~by_impression, "cpe", "is zero", "Give the price of an engagement.")
    rows.flag(is_free & by_impression, "cpm", "is zero", "Give the price of 1,000 impressions.")
    return price, by_impression


def _read_frequency_caps(rows: Checked) -> np.ndarray:
    caps = rows.numbers_or("frequency_cap", 1, most=MOST_SHOWINGS)
    remedy = "Give how often one user may be shown the ad, or nothing for once."
    is_bad = (caps == 0) | (np.isfinite(caps) & (caps != np.floor(caps)))
    rows.flag(is_bad, "frequency_cap", "is not a whole number from 1", remedy)
    return caps.clip(1, MOST_SHOWINGS).astype(np.int64)


def _read_groups(
    rows: Checked, currencies: list[str | None]
) -> tuple[list[str | None], np.ndarray]:
    groups, budgets = rows.cells("budget_group"), rows.numbers_or("group_budget", np.inf)
    is_member, differs = (
        np.array([name is not None for name in groups]),
        np.zeros(len(groups), np.bool_),
    )
    for members in grouped(groups).values():
        differs[members] = len({*budgets[members].tolist()}) > 1
        if len(codes := {currencies[member] or "none" for member in members}) > 1:
            problem = f"ads: the `budget_group` {groups[members[0]]!r} mixes {sorted(codes)}."
            rows.faults.add(problem, "Give the ads of a group one currency.")
    remedy = "Repeat the group's budget in each of its rows."
    rows.flag(differs, "group_budget", "differs within one `budget_group`", remedy)
    rows.flag(is_member & np.isinf(budgets) & ~differs, "group_budget", "is not given", remedy)
    remedy = "Name the group that spends this `group_budget`."
    rows.flag(~is_member & np.isfinite(budgets), "budget_group", "is not given", remedy)
    return groups, np.where(is_member, budgets, np.inf)


def _read_terms(sheet: Sheet, budget: np.ndarray, clock: Clock) -> list[Terms]:
    """Check the terms of each row. A `budget` that is not given is infinite."""
    rows, daily = sheet.rows, sheet.rows.numbers_or("daily_budget", np.inf)
    is_open = np.isinf(daily)
    start, end = read_dates(sheet, clock, ~is_open)
    rows.flag(is_open & np.isinf(budget), "budget", "is null", "Give it, or a `daily_budget`.")
    remedy = "Give it, or a `daily_budget`. One that is a century away stands for no end."
    rows.flag(is_open & (end == np.inf) & (not sheet.looks_back), "end", "is not given", remedy)
    is_asap = read_pacing(sheet) | np.isinf(budget) | np.isinf(end)  # the daily budget paces those
    terms = (start, end, daily, is_asap, read_priorities(sheet))
    return [Terms(*row) for row in zip(*(column.tolist() for column in terms), strict=True)]


def _read_names(rows: Checked, name: str, known: set[str]) -> list[tuple[str, ...]]:
    """Read lists, or text that spells a list. Text that is itself a `known` name stays whole."""
    if name not in rows.rows.column_names or not is_list((column := rows.rows[name]).type):
        return [_listed(cell, known) if cell else () for cell in rows.cells(name)]
    items = pc.list_flatten(column := decoded(column))
    if fields := [field.name for field in getattr(items.type, "fields", ())]:
        items = pc.struct_field(items, [next((n for n in ("id", "name") if n in fields), 0)])
    lists: list[list[str]] = [[] for _ in column]
    for row, item in zip(
        pc.list_parent_indices(column).to_pylist(), as_text(items).to_pylist(), strict=True
    ):
        lists[row] += [item] if item else []
    return [tuple(dict.fromkeys(own)) for own in lists]


def _listed(cell: str, known: set[str]) -> tuple[str, ...]:
    if topic_key(cell) in known:
        return (cell,)
    if ids := re.findall(r"""["']id["']\s*:\s*["']?([^"',}]+)""", cell):  # a list of objects
        return tuple(dict.fromkeys(map(str.strip, ids)))
    inner = cell[1:-1] if cell[0] + cell[-1] in ("[]", "{}", "()") else cell
    items = ("".join(match).strip() for match in re.findall(_ITEM, inner))
    return tuple(dict.fromkeys(filter(None, items)))
