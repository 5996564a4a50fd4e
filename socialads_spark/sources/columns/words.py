"""The words in a column's name, by which a sheet of ads tells what the column is about."""

import re

# These say how a value is written, or whose it is, and not what it is.
_FILLER = (
    "date|time|datetime|timestamp|ts|at|on|iso|utc|local|ms|millis|epoch|unix|amount|value|micros?"
    "|cents|ids?|names?|lists?|custom|campaign|ad|adset|set|line|item|flight|run|scheduled?"
    "|targeting|in|of|per"
)
ID = r"(.* )?(id|key|code|number|no|uuid|urn)|(.* )?(name|ad|campaign)"
VERSION = (
    r"(.* )?(updated?|modified|changed?|edited|version|revision|synced|snapshot|extracted|loaded"
    r"|valid from|effective (from|date|at)|as of)( .*)?"
)
CURRENCY = r"(.* )?currency( code)?"
ZONE = r"(.* )?(time zone|timezone|tz)( (name|id))?"
KIND = r"(.* )?(type|mode|period|kind|unit|interval|recurrence|frequency|level|class|tier)"
_NO_TERM = (
    "(?!.*(report|stat|window|week|freq|impression|click|recommend|suggest|remain|spent|size|count"
    "|reach|type|mode|network|expansion|keyword|placement|group$|%))"
)
# Names that may hold one of our terms, though they do not say so plainly.
LOOKS_LIKE = {
    term: rf"{_NO_TERM}{pattern}"
    for term, pattern in {
        "start": r".*\b(start|begin|launch).*",
        "end": r".*\b(ends?\b|ending|stop|expir|until|finish|deadline).*",
        "daily_budget": r"(?=.*\b(daily|day)\b).*\b(cap|budget|limit|goal|max)\b.*",
        "budget": (
            r"(?!.*\b(daily|day|id|name)\b).*\b(budget|(lifetime|total|spend) (cap|"
            r"limit))\b.*"
        ),
        "audience": (
            r"(?!.*(exclu|negative|suppress|block)).*\b(audience|segment|cohort|user "
            r"list).*"
        ),
        "excluded_audience": r".*\b(exclu|negative|suppress|block ?list|blocked).*",
    }.items()
}


def words_of(path: str) -> str:
    """Return a name or a value in lower case, with one space between its words."""
    parted = re.sub(r"(?<=[a-z\d])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", path)
    return " ".join(re.findall(r"[^\W_]+|%", parted)).casefold()


def gist_of(path: str) -> str:
    return " ".join(word for word in words_of(path).split() if not re.fullmatch(_FILLER, word))


def is_named(path: str, pattern: str) -> bool:
    return bool(re.fullmatch(pattern, words_of(path)))


def bears_on_terms(path: str) -> bool:
    """Say whether a column that is none of ours might change what a sheet of ads means."""
    return any(
        is_named(path, own) for own in (ID, VERSION, CURRENCY, ZONE, KIND, *LOOKS_LIKE.values())
    )


def unit_in(path: str) -> str | None:
    """Return the unit of money that a column's name states."""
    units = {"cents": r".*\b(cents?|pence|minor)\b.*", "micros": r".*(micro|millionth).*"}
    return next((unit for unit, pattern in units.items() if is_named(path, pattern)), None)
