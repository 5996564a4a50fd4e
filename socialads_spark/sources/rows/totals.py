"""Tells the total rows of a report from the rows that they add up."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from socialads_spark.errors import InputError
from socialads_spark.sources.columns.checks import Checked, Faults, as_text, holds, is_text, mask
from socialads_spark.sources.columns.nulls import nulled
from socialads_spark.sources.columns.schemas import TableSchema

_WORD = "(totals?|totale|totaal|totalt|gesamt|summe|suma|sum|razem|toplam|итого|合計|合计|总计)"
_TOTAL = rf"(?i)^((grand|sub|overall)[ -]?)?{_WORD}($| ?[:(]| - | (all|for|of) )"
_MAYBE_TOTAL = r"(?i)^(all|overall|summary)\b"
_SAMPLE = 100_000
_SUMMED = ("budget", "daily_budget", "attention")  # the amounts by which a total is proven


def find_totals(
    rows: pa.Table, schema: TableSchema, labels: pa.ChunkedArray | None = None
) -> np.ndarray:
    """A total says so, or has no id; and it lacks what a row must have, or holds the others' sum.

    `labels` has each row's first filled cell, which may be of a column that we do not use.
    """
    required = [c for c in schema.columns if c.required and c.name in rows.column_names]
    keys = [rows[column.name] for column in required if column.kind in ("user", "text")]
    texts = [key for key in (*keys, labels) if key is not None and is_text(key.type)]
    is_worded = np.zeros(len(rows), np.bool_)
    for cells in (c for c in texts if not pc.all(pc.ascii_is_decimal(c), min_count=0).as_py()):
        # A column of ads or audiences has few distinct values, which are quicker to search.
        searched = pc.unique(cells) if 2 * len(pc.unique(cells[:_SAMPLE])) < _SAMPLE else cells
        if holds(pc.match_substring_regex(searched, _TOTAL)):
            is_worded |= mask(pc.match_substring_regex(cells, _TOTAL))
    summed = [name for name in _SUMMED if name in rows.column_names]
    if not keys or not (is_worded.any() or schema.name == "ads"):
        return is_worded
    cells = [rows[column.name] for column in required]
    cells += [rows[name] for name in ("time",) if name in rows.column_names]
    has_gap = np.any([mask((nulled(c) if is_text(c.type) else c).is_null()) for c in cells], 0)
    names = nulled(as_text(keys[0]))
    # A spreadsheet writes `shoes Total` under the rows of `shoes`.
    stems = pc.replace_substring_regex(names, f"(?i) {_WORD}$", "")
    is_total = mask(pc.not_equal(stems, names)) & mask(pc.is_in(stems, names))
    is_total |= is_worded & has_gap
    is_vague = ~mask(pc.invert(pc.match_substring_regex(names, _MAYBE_TOTAL)))  # or has no id
    is_suspect = is_worded | is_total | is_vague
    if pc.all(pc.ascii_is_decimal(names.filter(~is_suspect))).as_py():
        is_total |= is_worded & ~mask(pc.ascii_is_decimal(names))
    for name in summed:
        amounts = Checked("", rows, Faults()).numbers_or(name, np.nan, np.inf)
        is_sum = np.isclose(amounts, np.nansum(amounts[~is_suspect]) or np.nan, rtol=1e-3, atol=0)
        is_total |= is_sum & (is_worded | (is_suspect & (np.sum(~is_suspect) > 1)))
    if schema.name == "ads" and len(doubtful := names.filter(is_worded & ~is_total)):
        problem = f"{doubtful[0].as_py()!r} is named like a total, but is not the others' sum"
        raise InputError(f"ads: {problem}. Delete its row if it is one, or else rename it.")
    return is_total
