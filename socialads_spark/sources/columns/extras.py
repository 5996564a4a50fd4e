"""Extras are the columns that are read beside ours only to judge the rows, and are then dropped.

They travel under coded names, which cannot clash with ours and hold no sign that Spark minds.
"""

from collections.abc import Iterable

_EXTRA, _PARTNER = "extra_", "partner_"


def extra(column: str) -> str:
    return _EXTRA + column.encode(errors="surrogatepass").hex()


def partner(time_column: str) -> str:
    """Name the extra that may hold the date for a clock, or the clock for a date."""
    return _PARTNER + time_column


def is_extra(name: str) -> bool:
    return name.startswith((_EXTRA, _PARTNER))


def extras_among(names: Iterable[str]) -> dict[str, str]:
    """Map the coded names among these to the table's own names."""
    coded = (name for name in names if name.startswith(_EXTRA))
    return {n: bytes.fromhex(n.removeprefix(_EXTRA)).decode(errors="surrogatepass") for n in coded}
