"""Reads numbers as people write them: `$1,200.00`, `1.200,00 €`, `2%`, `[0.2, 0.8]`."""

import re
from collections.abc import Iterable

import pyarrow as pa
import pyarrow.compute as pc

from socialads_spark.sources.columns.nulls import NO_TEXT

_PLAIN = r"(?i)^[-+]?(([0-9]+\.?[0-9]*|\.[0-9]+)(e[-+]?[0-9]+)?|nan|inf|infinity)$"
AMBIGUOUS = r"^[^0-9.,]*[1-9][0-9]{0,2}[.,][0-9]{3}([^0-9e.,][^0-9]*)?$"
_CURRENCY = (
    r"(?:[A-Z]{0,2}[$£¥€₹₩₽₺₪₫฿₴₦₱￥円元]|USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|BRL|kr\.?|zł|Kč)"
)
_GROUPING = "[ '\u2019\u00a0\u2009\u202f{other}]"
_FORMS = {
    mark: re.compile(
        # Groups of two before the last three digits are India's way.
        rf"(?P<whole>[0-9]*|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{2,3}})*{group}[0-9]{{3}})"
        rf"(?:[{mark}](?P<fraction>[0-9]*))?(?P<exponent>[eE][-+]?[0-9]+)?"
    )
    for mark, group in ((".", _GROUPING.format(other=",")), (",", _GROUPING.format(other=".")))
}
_LIST_SIGNS = r"^[\[({]|[;|]|[0-9%],?\s+[0-9.]|,.*[,.]|\..*,"
_EVIDENCE_CELLS = 10_000


def read_chances(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Null where a cell is no number. A chance has no thousands, so either mark is decimal."""
    try:
        return cells.cast(pa.float64())
    except pa.ArrowInvalid:
        text = pc.replace_substring(cells, ",", ".")
    if pc.any(pc.ends_with(text, "%")).as_py():
        # An exponent keeps 0.7% equal to 0.007, which dividing by 100 does not.
        text = pc.replace_substring_regex(text, r"[\s\pZ]*%$", "e-2")
    return pc.if_else(pc.match_substring_regex(text, _PLAIN), text, NO_TEXT).cast(pa.float64())


def read_amounts(cells: pa.ChunkedArray, decimal: str | None, plain_is_decimal: bool) -> pa.Array:
    """Null where a cell is no number, or is like `1,200` and `decimal` does not settle it."""
    plain = pc.match_substring_regex(cells, _PLAIN)
    if not plain_is_decimal:
        plain = pc.and_not(plain, pc.match_substring_regex(cells, AMBIGUOUS))
    written = pc.unique(cells.filter(pc.invert(plain)))
    values = pa.array([_amount(text, decimal) for text in written.to_pylist()], pa.float64())
    return pc.coalesce(
        pc.if_else(plain, cells, NO_TEXT).cast(pa.float64()),
        values.take(pc.index_in(cells, written)),
    )


def decimal_marks(columns: Iterable[pa.ChunkedArray]) -> set[str]:
    """The decimal marks of the cells that can be read in one way only."""
    marks: set[str] = set()
    for cells in columns:
        marked = cells.filter(pc.match_substring_regex(cells, "^[^e]*[.,][^e]*$"))
        for text in pc.unique(marked)[:_EVIDENCE_CELLS].to_pylist():
            if len(readings := _readings(text.rstrip("%"))) == 1:
                marks.update(readings)
    return marks


def currencies(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    return pc.struct_field(pc.extract_regex(cells, f"(?P<sign>{_CURRENCY})"), "sign")


def holds_lists(cells: pa.ChunkedArray) -> bool:
    """Judged by the first cells; a list among single numbers further down is refused."""
    sample = cells.drop_null()[:_EVIDENCE_CELLS]
    return bool(pc.any(pc.match_substring_regex(sample, _LIST_SIGNS)).as_py())


def holds_names(cells: pa.ChunkedArray) -> bool:
    """As in `sport:0.7; music:0.3`, which only the topics' own names can make sense of."""
    unread = cells.filter(pc.is_null(read_lists(cells)))
    return bool(pc.any(pc.match_substring_regex(unread, r"[\pL:=]")).as_py())


def read_lists(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Null where a cell is not a list of numbers."""
    return pa.chunked_array(map(_read_lists, cells.chunks), pa.list_(pa.float64()))


def _read_lists(cells: pa.Array) -> pa.Array:
    text = pc.utf8_trim(cells, "[](){} ")
    if pc.any(pc.match_substring(text, "%")).as_py():
        text = pc.replace_substring_regex(text, r"[\s\pZ]+%", "%")
    # Commas are decimal in `0,2 0,8`, `0,2;0,8` and `0,25`; not in `0.2,0.8` or `0,1`.
    commas_divide = pc.and_not(
        pc.match_substring_regex(text, r"\.|^[^\s;|]*$"),
        pc.match_substring_regex(cells, r"^[0-9]+,([2-9]|[0-9]{2,})%?$"),
    )
    has_gap = pc.match_substring_regex(text, r"(^|[,;|])\s*([,;|]|$)")
    text = pc.if_else(
        commas_divide, pc.replace_substring(text, ",", " "), pc.replace_substring(text, ", ", " ")
    )
    items = pc.utf8_split_whitespace(
        pc.replace_substring(pc.replace_substring(text, ";", " "), "|", " ")
    )
    values = read_chances(items.values)
    faulty = pc.fill_null(has_gap, True).to_numpy(zero_copy_only=False).copy()
    faulty[pc.list_parent_indices(items).filter(pc.is_null(values)).to_numpy()] = True
    return pa.ListArray.from_arrays(items.offsets, values, mask=pa.array(faulty))


def _amount(text: str, decimal: str | None) -> float | None:
    readings = _readings(text)
    if len(set(readings.values())) == 1:
        return next(iter(readings.values()))
    # Where the dollar or pound sign leads, a comma before three digits groups them.
    return readings.get(decimal or ("." if re.match(r"-?[$£][^.]*$", text) else ""))


def _readings(text: str) -> dict[str, float]:
    """The cell's value under each decimal mark that gives it one."""
    text = re.sub(rf"^([-+]?){_CURRENCY}\s*|\s*{_CURRENCY}$", r"\1", text.replace("\u2212", "-"))
    sign = text[:1] if text.startswith(("-", "+")) else ""
    readings = {}
    for mark, form in _FORMS.items():
        match = form.fullmatch(text.removeprefix(sign))
        if match and (match["whole"] or match["fraction"]):
            whole = re.sub("[^0-9]", "", match["whole"])
            readings[mark] = float(
                f"{sign}{whole}.{match['fraction'] or 0}{match['exponent'] or ''}"
            )
    return readings
