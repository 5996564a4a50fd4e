"""The ads, from their sheet."""

import re
from collections.abc import Collection, Mapping

import numpy as np

from socialads_spark.campaign.ads import Ad, grouped
from socialads_spark.campaign.clock import Clock
from socialads_spark.campaign.sheet.dates import read_dates
from socialads_spark.campaign.sheet.money import read_currencies, read_money
from socialads_spark.campaign.sheet.opening import AUDIENCE_COLUMNS, Sheet
from socialads_spark.campaign.sheet.unread import check_kinds, check_terms
from socialads_spark.campaign.terms import Terms
from socialads_spark.campaign.topics import topic_weights
from socialads_spark.errors import InputError
from socialads_spark.lake.model import topic_names
from socialads_spark.progress import quoted
from socialads_spark.sources.columns.checks import Checked, is_list
from socialads_spark.sources.columns.spellings import topic_key
from socialads_spark.sources.columns.words import words_of
from socialads_spark.sources.limits import MOST_ADS

Names = list[str | None]
MOST_SHOWINGS = 10_000  # of one ad to one user
LEAST_CPE = 1e-12
_ASAP = r"\b(asap|accelerated|fast|no pacing)\b"
_EVEN = r"\b(even|evenly|standard|smooth)\b"
_ITEM = r"""\s*(?:"((?:[^"\\]|\\.)*)"|'([^']*)'|([^,;|\n]+))"""


def read_ads(
    sheet: Sheet,
    clock: Clock | None,
    audiences: Collection[str] | None,
    topics: int | None = None,
    p_metadata: Mapping[bytes, bytes] | None = None,
) -> list[Ad]:
    """Return the ads in the order of their ids. The edges have so many `topics`."""
    rows = sheet.rows
    if not 0 < len(rows.rows) <= MOST_ADS:
        raise InputError(f"ads: the table has {len(rows.rows):,} rows. Give 1 to {MOST_ADS:,} ads.")
    check_terms(sheet)
    read_money(sheet, bool(clock))
    check_kinds(sheet)
    ids, is_optional = rows.text("ad_id"), clock or sheet.looks_back
    budget = rows.numbers_or("budget", np.inf) if is_optional else rows.numbers("budget")
    price, by_impression = _read_prices(rows, sheet.looks_back)
    budget = np.where(np.isinf(budget) & (price == 0), 0, budget)
    currencies, rates = read_currencies(sheet), rows.numbers_or("ctr", np.nan, most=1)
    groups, weights = _read_group(rows, "budget_group"), np.zeros((len(ids), 0))
    group_budget = _read_group_budgets(rows, groups, currencies)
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
        **{name: _read_names(rows, name, known) for name in AUDIENCE_COLUMNS},
        "exclusion_group": _read_group(rows, "exclusion_group"),
        "budget_group": groups,
        "group_budget": group_budget.tolist(),
        "by_impression": by_impression.tolist(),
    }
    fields = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
    return sorted((Ad(**ad) for ad in fields if ad["id"] is not None), key=lambda ad: ad.id)


def _read_prices(rows: Checked, may_be_free: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the price of what each row is billed for, and whether that is an impression."""
    if not (rows.has("cpe") or rows.has("cpm")):
        remedy = "Give a price, or map one with --columns ads.cpe=NAME, or its place from 1."
        raise InputError(f"ads: column `cpe` is missing, and so is `cpm`. {remedy}")
    cpm, has_both = rows.numbers_or("cpm", np.nan), rows.has("cpm")
    cpe = rows.numbers_or("cpe", np.nan) if has_both else rows.numbers("cpe")
    remedy = "Give an ad one price. If `cpm` only reports a cost, give --columns ads.cpm=none."
    rows.flag((cpe > 0) & (cpm > 0), "cpm", "is given beside `cpe`", remedy)
    if has_both:
        rows.flag(np.isnan(cpe) & np.isnan(cpm), "cpe", "is null, and so is `cpm`", "Give one.")
    by_impression = (cpm > 0) | (np.isnan(cpe) & (cpm == 0))
    price = np.where(by_impression, cpm / 1000, cpe)
    is_free = (price >= 0) & (price < LEAST_CPE) & ~((price == 0) & may_be_free)
    rows.flag(is_free & ~by_impression, "cpe", "is zero", "Give the price of an engagement.")
    rows.flag(is_free & by_impression, "cpm", "is zero", "Give the price of 1,000 impressions.")
    return price, by_impression


def _read_frequency_caps(rows: Checked) -> np.ndarray:
    caps = rows.numbers_or("frequency_cap", 1, most=MOST_SHOWINGS).clip(0, MOST_SHOWINGS)
    remedy = "Give how often one user may be shown the ad, or nothing for once."
    rows.flag((caps == 0) | (caps % 1 > 0), "frequency_cap", "is not a whole number from 1", remedy)
    return caps.astype(np.int64)


def _read_group(rows: Checked, column: str) -> Names:
    """Spellings of a group's name are one group, as those of a topic are one topic."""
    firsts: dict[str, str] = {}
    return [name and firsts.setdefault(topic_key(name), name) for name in rows.cells(column)]


def _read_group_budgets(rows: Checked, groups: Names, currencies: Names) -> np.ndarray:
    budgets, differs = rows.numbers_or("group_budget", np.inf), np.zeros(len(groups), np.bool_)
    is_member = np.array([name is not None for name in groups])
    for name, members in grouped(groups).items():
        differs[members] = len({*budgets[members].tolist()}) > 1
        if len(codes := {currencies[member] or "none" for member in members}) > 1:
            problem = f"ads: the group {quoted(name)} mixes {sorted(codes)}."
            rows.faults.add(problem, "Give it one currency.")
    remedy = "Repeat the group's budget in each of its rows."
    rows.flag(differs, "group_budget", "differs within one `budget_group`", remedy)
    rows.flag(is_member & np.isinf(budgets) & ~differs, "group_budget", "is not given", remedy)
    remedy = "Name the group that spends this `group_budget`."
    rows.flag(~is_member & np.isfinite(budgets), "budget_group", "is not given", remedy)
    return np.where(is_member, budgets, np.inf)


def _read_terms(sheet: Sheet, budget: np.ndarray, clock: Clock) -> list[Terms]:
    """Check the terms of each row. A `budget` that is not given is infinite."""
    rows, daily = sheet.rows, sheet.rows.numbers_or("daily_budget", np.inf)
    is_open = np.isinf(daily)
    start, end = read_dates(sheet, clock, ~is_open)
    rows.flag(is_open & np.isinf(budget), "budget", "is null", "Give it, or a `daily_budget`.")
    remedy = "Give it, or a `daily_budget`. One that is a century away stands for no end."
    rows.flag(is_open & (end == np.inf) & (not sheet.looks_back), "end", "is not given", remedy)
    is_asap = _read_pacing(sheet) | np.isinf(budget) | np.isinf(end)  # the daily budget paces those
    terms = (start, end, daily, is_asap, _read_priorities(sheet))
    return [Terms(*row) for row in zip(*(column.tolist() for column in terms), strict=True)]


def _read_pacing(sheet: Sheet) -> np.ndarray:
    """Say for each row whether it is paced `asap`."""
    cells = [words_of(cell or "") or "even" for cell in sheet.rows.cells("pacing")]
    is_asap, is_even = (np.array([bool(re.search(p, c)) for c in cells]) for p in (_ASAP, _EVEN))
    remedy = "Write one of those; or, to pace all evenly, give --columns ads.pacing=none."
    sheet.rows.flag(is_asap == is_even, "pacing", "is neither even nor asap", remedy)
    return is_asap


def _read_priorities(sheet: Sheet) -> np.ndarray:
    """Return each row's weight. Ranks, of which the lowest wins, get weights inverse to them."""
    rows, winner = sheet.rows, sheet.hints.priority
    given = rows.numbers_or("priority", np.nan)
    numbers = np.unique(given[~np.isnan(given)])
    if winner == "lowest" and len(numbers):
        ranks = given + (numbers[0] == 0)
        return np.nan_to_num(np.nanmax(ranks) / ranks, nan=1.0)
    # Ad servers rank their types of ads, and the lowest number wins.
    types = [] if winner or sheet.looks_back else sheet.named(r"(.* )?(type|class|tier|level)")
    if types and len(numbers) > 1 and not (numbers % 1).any():
        remedy = "Give --sheet priority=lowest if the lowest number wins, or else priority=highest."
        sheet.refuse(f"beside `{types[0]}`, `priority` may be a rank and not a weight.", remedy)
    remedy = "Give a weight over 0, or --sheet priority=lowest if these are ranks."
    rows.flag(given == 0, "priority", "is zero", remedy)
    return np.nan_to_num(given, nan=1.0)


def _read_names(rows: Checked, name: str, known: set[str]) -> list[tuple[str, ...]]:
    """Read lists, or text that spells a list. Text that is itself a `known` name stays whole."""
    if rows.has(name) and is_list(rows.rows[name].type):
        lists = [filter(None, map(_name_in, cell or ())) for cell in rows.rows[name].to_pylist()]
        return [tuple(dict.fromkeys(names)) for names in lists]
    return [_listed(cell, known) if cell else () for cell in rows.cells(name)]


def _name_in(item: object) -> str:
    name = item.get("id", item.get("name", item)) if isinstance(item, dict) else item
    return "" if name is None else str(name)


def _listed(cell: str, known: set[str]) -> tuple[str, ...]:
    inner = cell[1:-1] if cell[0] + cell[-1] in ("[]", "{}", "()") else cell
    items = ("".join(match).strip() for match in re.findall(_ITEM, inner))
    return (cell,) if topic_key(cell) in known else tuple(dict.fromkeys(filter(None, items)))
