"""The words in a column's name, by which a column that is not read shows that it may matter."""

import re

ID = r"(.* )?(id|key|code|number|no|uuid|urn|name|ad|campaign)"
KIND = (
    r"(.* )?(type|kind|status|state|event|action|activity|interaction|behaviou?r|op|operation|verb"
    r"|collection|relation(ship)?|membership|delivery|label|class|model|reason|result|outcome"
    r"|verdict|decision|flag|unit)( (name|code))?"
)
CURRENCY = r"(.* )?currency( code)?"


def words_of(path: str) -> str:
    """Return a name or a value in lower case, with one space between its words."""
    parted = re.sub(r"(?<=[a-z\d])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", path)
    return " ".join(re.findall(r"[^\W_]+|%", parted)).casefold()


def is_named(path: str, pattern: str) -> bool:
    return bool(re.fullmatch(pattern, words_of(path)))


def unit_in(path: str) -> str | None:
    """Return the unit of money that a column's name states."""
    units = {"cents": r".*\b(cents?|pence|minor)\b.*", "micros": r".*(micro|millionth).*"}
    return next((unit for unit, pattern in units.items() if is_named(path, pattern)), None)
