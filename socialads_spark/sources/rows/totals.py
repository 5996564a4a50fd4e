"""Tells the total rows of a report from the rows that they add up."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from socialads_spark.sources.columns.checks import as_text, is_text, mask
from socialads_spark.sources.columns.nulls import ALWAYS
from socialads_spark.sources.columns.schemas import TableSchema

_WORD = "(totals?|totale|totaal|totalt|gesamt|summe|suma|razem|toplam|итого|всего|合計|合计|总计)"
_OF_WHAT = r"(g[eé]n[eé]rale?|geral|result|account|budget|campaigns|ads|(all|for|of) .*)"
# Nobody calls an ad this: `Total: Account`, `Grand Total`, `Total (3)`.
_TOTAL = (
    rf"(?i)^((grand|sub|overall)[ -]?{_WORD}([ :].*)?|gesamt(summe|ergebnis)"
    rf"|{_WORD}( ?[:(].*| [-\x{{2013}}] .*| {_OF_WHAT}))$"
)
# Somebody might, so the numbers must agree.
_MAYBE_TOTAL = rf"(?i)^({_WORD}|sum:?|summary|overall|all|all (campaigns|ads))$"
_HAS_THE_WORD = rf"(?i)(^|\PL)(sub)?{_WORD}(\PL|$)"
_ROUNDING = 0.001
_SUMMED = ("budget", "cpe", "attention")  # the amounts by which a row is known for a total


def find_totals(
    rows: pa.Table, schema: TableSchema, first_cells: pa.ChunkedArray | None = None
) -> tuple[np.ndarray, list[str]]:
    """Which rows are totals, and a sentence for what was in doubt.

    `first_cells` has each row's first filled cell, which may be of a column that we do not use.
    """
    required = [c for c in schema.columns if c.required and c.name in rows.column_names]
    keys = [rows[c.name] for c in required if c.kind in ("user", "text")]
    nothing = np.zeros(len(rows), np.bool_)
    if not keys or not any(
        key.null_count or (len(keys) == 1 and is_text(key.type)) for key in keys
    ):
        return nothing, []
    names = [as_text(key) for key in keys]
    dashes = np.any([mask(pc.is_in(name, pa.array(ALWAYS[1:], name.type))) for name in names], 0)
    unnamed = dashes | np.any([mask(name.is_null()) for name in names], 0)
    labels = names if first_cells is None else [*names, first_cells]
    sure, maybe, worded = (
        np.any([mask(pc.match_substring_regex(label, pattern)) for label in labels], 0)
        for pattern in (_TOTAL, _MAYBE_TOTAL, _HAS_THE_WORD)
    )
    totals = unnamed & (sure | maybe | worded)
    amounts = [_amounts(rows[name]) for name in _SUMMED if name in rows.column_names]
    if len(keys) > 1 or not amounts or not (unnamed | sure | maybe | worded).any():
        return totals, []

    (name,) = names
    subtotals = _subtotals(name, worded)
    sure |= subtotals
    plain = ~(unnamed | sure | maybe)
    adds_up = _adds_up(amounts[0], plain)
    if schema.name != "ads":  # small counts are equal by chance, so one row is no sum
        adds_up &= plain.sum() > 1
    lacks_amount = np.isnan(amounts).any(0)
    is_repeated = mask(pc.is_in(name, _repeated(name.filter(pa.array(maybe)))))
    proven = (~plain & adds_up) | ((sure | maybe) & (lacks_amount | is_repeated))
    proven |= totals | dashes | subtotals
    doubts = []
    if guessed := name.filter(pa.array(sure & ~proven)).to_pylist():
        doubts.append(f"{guessed[:3]} was skipped as a total. If it is none, rename it.")
    if kept := name.filter(mask(pc.match_substring_regex(name, f"(?i)^{_WORD}$")) & ~proven):
        doubts.append(
            f"{kept[0].as_py()!r} is not the sum of the other rows, so it was kept. "
            "If it is a total, delete it."
        )
    return proven | sure, doubts


def _amounts(column: pa.ChunkedArray) -> np.ndarray:
    text = pc.utf8_trim_whitespace(as_text(column))
    is_number = pc.match_substring_regex(text, r"^-?\d+\.?\d*([eE][-+]?\d+)?$")
    return pc.if_else(is_number, text, None).cast(pa.float64()).to_numpy()


def _adds_up(amounts: np.ndarray, plain: np.ndarray) -> np.ndarray:
    """Rows that hold the sum of all plain rows, or of the run of them just above or below."""
    others = np.flatnonzero(~plain)
    running = np.cumsum(np.where(plain, np.nan_to_num(amounts), 0))
    runs = np.diff([0, *running[others], running[-1]])
    lengths = np.diff([-1, *others, len(plain)]) - 1
    runs[lengths < 2] = np.nan  # two ads may well have the same budget
    sums = np.array([runs[:-1], runs[1:], np.full(len(others), running[-1] or np.nan)])
    found = np.zeros(len(plain), np.bool_)
    found[others] = np.isclose(amounts[others], sums, rtol=_ROUNDING, atol=0).any(0)
    return found


def _subtotals(names: pa.ChunkedArray, worded: np.ndarray) -> np.ndarray:
    """A spreadsheet writes `shoes Total` under the rows of `shoes`."""
    found = np.zeros(len(names), np.bool_)
    for at in np.flatnonzero(worded[1:]) + 1:
        above, own = (name or "" for name in names[at - 1 : at + 1].to_pylist())
        found[at] = bool(re.fullmatch(f"(?i){re.escape(above)} {_WORD}", own))
    return found


def _repeated(names: pa.ChunkedArray) -> pa.Array:
    counts = pc.value_counts(names.drop_null())
    return counts.field("values").filter(pc.greater(counts.field("counts"), 1))
