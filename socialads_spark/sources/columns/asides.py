"""Asides are the columns that are read beside ours only to sift the rows, and are then dropped.

They travel under coded names, which cannot clash with ours and hold no sign that Spark minds.
"""

from collections.abc import Iterable

_ASIDE, _PARTNER = "aside_", "partner_"


def aside(column: str) -> str:
    return _ASIDE + column.encode(errors="surrogatepass").hex()


def partner(time_column: str) -> str:
    """Name the aside that may hold the date for a clock, or the clock for a date."""
    return _PARTNER + time_column


def is_aside(name: str) -> bool:
    return name.startswith((_ASIDE, _PARTNER))


def asides_among(names: Iterable[str]) -> dict[str, str]:
    """Map the coded names among these to the table's own names."""
    coded = (name for name in names if name.startswith(_ASIDE))
    return {n: bytes.fromhex(n.removeprefix(_ASIDE)).decode(errors="surrogatepass") for n in coded}
