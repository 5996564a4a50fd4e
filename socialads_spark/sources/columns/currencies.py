"""Currencies, by their codes and signs. Only the driver asks, as executors need not have babel."""

import unicodedata
from contextlib import suppress
from functools import cache


@cache
def is_currency(code: str) -> bool:
    from babel import numbers

    return numbers.is_currency(code)


def may_be_one(first: str, second: str) -> bool:
    """Tell whether two codes or signs can stand for one currency, as `CAD` and `$` can."""
    if is_currency(first) and is_currency(second):
        return first == second
    return bool(_signs(first) & _signs(second)) or max(first, second).endswith(min(first, second))


@cache
def _signs(mark: str) -> set[str]:
    """Return the ways to write a currency, at home and abroad, also less the `CA` of `CA$`."""
    from babel import Locale, UnknownLocaleError, numbers

    signs = {mark}
    for locale in ("en", f"und_{mark[:2]}") if is_currency(mark) else ():
        with suppress(UnknownLocaleError):
            signs.add(numbers.get_currency_symbol(mark, Locale.parse(locale)))
    plain = {unicodedata.normalize("NFKC", sign).rstrip(".").upper() for sign in signs}
    plain = {sign.replace("円", "¥").replace("元", "¥") for sign in plain}
    return plain | {sign[-1] for sign in plain if not sign[-1:].isalpha() and is_currency(mark)}
