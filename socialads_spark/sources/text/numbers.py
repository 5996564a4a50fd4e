"""Reads numbers as people write them: `$1,200.00`, `1.200,00 €`, `2%`, `[0.2, 0.8]`."""

import re
from collections.abc import Iterable
from contextlib import suppress

import pyarrow as pa
import pyarrow.compute as pc

from socialads_spark.sources.columns.checks import is_number, mask

AMBIGUOUS = r"^[^0-9.,]*[1-9][0-9]{0,2}[.,][0-9]{3}([^0-9e.,][^0-9]*)?$"
LIST = r"^[\[({]|[;|\x02]|[0-9%],?\s+[0-9.]|,.*[,.]|\..*,"
_CURRENCY = r"(?:[A-Z]{0,2}[$£¥€₹₩₽₺₪₫฿₴₦₱￥円元]|[A-Z]{3}|kr\.?|zł|Kč)"
_FORMS = {
    mark: re.compile(
        # Groups of two before the last three digits are India's way.
        rf"(?P<sign>[-+]?)(?P<whole>[0-9]*|[1-9][0-9]{{0,2}}({group}[0-9]{{2,3}})*{group}[0-9]{{3}})"
        rf"([{mark}](?P<fraction>[0-9]*))?(?P<exponent>[eE][-+]?[0-9]+)?"
    )
    for mark, group in ((".", r"[\s'\u2019,]"), (",", r"[\s'\u2019.]"))
}
PLAIN = "plain"  # in place of a decimal mark, for a program's output, in which a bare 1.200 is 1.2
SAMPLE = 10_000  # cells, by which a column is judged


def read_chances(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Null where a cell is no number. A chance has no thousands, so either mark is decimal."""
    with suppress(pa.ArrowInvalid):
        return cells.cast(pa.float64())
    # An exponent keeps 0.7% equal to 0.007, which dividing by 100 does not.
    text = pc.replace_substring_regex(pc.replace_substring(cells, ",", "."), r"[\s\pZ]*%$", "e-2")
    return pc.if_else(is_number(text), text, None).cast(pa.float64())


def read_amounts(cells: pa.ChunkedArray, decimal: str | None) -> pa.ChunkedArray:
    """Null where a cell is no number, or is like `1,200` and `decimal` does not settle it."""
    distinct = pc.unique(cells)
    is_plain = pc.and_not(is_number(distinct), pc.match_substring_regex(distinct, AMBIGUOUS))
    written = distinct.filter(pc.invert(is_plain)).to_pylist()
    amounts = pa.array([_amount(text, decimal) for text in written], pa.float64())
    plain = pc.if_else(is_plain, distinct, None).cast(pa.float64())
    values = pc.replace_with_mask(plain, pc.invert(is_plain).fill_null(False), amounts)
    return values.take(pc.index_in(cells, distinct))


def decimal_marks(columns: Iterable[pa.ChunkedArray]) -> set[str]:
    """The decimal marks of the cells that can be read in one way only."""
    marked = (each.filter(pc.match_substring_regex(each, "^[^e]*[.,][^e]*$")) for each in columns)
    texts = (text for cells in marked for text in pc.unique(cells)[:SAMPLE].to_pylist())
    return {min(found) for text in texts if len(found := _readings(text.rstrip("%"))) == 1}


def currencies(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    return pc.struct_field(pc.extract_regex(cells, f"(?P<sign>{_CURRENCY})"), "sign")


def read_lists(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Null where a cell is not a list of numbers."""
    lists = []
    for chunk in cells.chunks:
        text = pc.replace_substring(pc.utf8_trim(chunk, "[](){} "), " %", "%")
        # Commas are decimal in `0,2 0,8`, `0,2;0,8` and `0,25`; not in `0.2,0.8` or `0,1`.
        is_parted = pc.match_substring_regex(text, r"\.|^([^\s;|]*,){2}[^\s;|]*$|^[01],[01]$|%,")
        text = pc.if_else(is_parted, pc.replace_substring(text, ",", ";"), text)
        items = pc.split_pattern_regex(text, r"\s*[;|\x02]\s*|,?\s+")
        values, faulty = read_chances(items.values), mask(chunk.is_null()).copy()
        faulty[pc.list_parent_indices(items).filter(pc.is_null(values)).to_numpy()] = True
        lists.append(pa.ListArray.from_arrays(items.offsets, values, mask=pa.array(faulty)))
    return pa.chunked_array(lists, pa.list_(pa.float64()))


def _amount(text: str, decimal: str | None) -> float | None:
    readings = _readings(text)
    if len(set(readings.values())) == 1:
        return next(iter(readings.values()))
    # Where the dollar or pound sign leads, a comma before three digits groups them.
    is_point = re.fullmatch(r"-?[$£][^.]*" + (r"|[-+\d.]+" if decimal == PLAIN else ""), text)
    return readings.get(decimal if decimal in _FORMS else "." if is_point else "")


def _readings(text: str) -> dict[str, float]:
    """The cell's value under each decimal mark that gives it one."""
    text = re.sub(rf"^([-+]?){_CURRENCY}\s*|\s*{_CURRENCY}$", r"\1", text.replace("\u2212", "-"))
    readings = {}
    for mark, form in _FORMS.items():
        if (found := form.fullmatch(text)) and (found["whole"] or found["fraction"]):
            digits = f"{re.sub('[^0-9]', '', found['whole'])}.{found['fraction'] or 0}"
            readings[mark] = float(f"{found['sign']}{digits}{found['exponent'] or ''}")
    return readings
