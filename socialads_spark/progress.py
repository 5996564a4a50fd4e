"""What a run tells its user as it goes, and what it remembers of that."""

import logging
import re
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

log = logging.getLogger("socialads")
Item = TypeVar("Item")
# Unicode's marks around foreign text. They are invisible, and travel inside any plain string.
_PRIVATE, _PUBLIC = "\u2068", "\u2069"
_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


class Progress:
    """Log lines. The command line has a subclass that draws bars."""

    def __init__(self) -> None:
        self.timings: dict[str, float] = {}
        self.warnings: list[str] = []
        self._timed = 0.0

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """A stage within another is not counted twice, so that their times add up to the run's."""
        start = time.perf_counter() - self._timed
        try:
            yield
        finally:
            seconds = time.perf_counter() - self._timed - start
            self.timings[name] = self.timings.get(name, 0.0) + seconds
            self._timed += seconds

    def track(self, items: Iterable[Item], total: int) -> Iterable[Item]:
        return items

    def note(self, text: str) -> None:
        log.info("%s", text)

    def warn(self, text: str) -> None:
        """Log the whole text, and remember it without its `private` parts."""
        if (kept := without_private(text)) not in self.warnings:
            self.warnings.append(kept)
            log.warning("%s", _unmarked(text))


class Quiet(Progress):
    """The progress of a simulated day, whose notes and warnings are of no real one."""

    def note(self, text: str) -> None:
        pass

    def warn(self, text: str) -> None:
        pass


def private(text: str) -> str:
    """Mark the part of a warning that may name users, which is logged and never stored."""
    return f"{_PRIVATE}{_unmarked(text)}{_PUBLIC}"


def such_as(user_ids: Iterable[object]) -> str:
    return private(f", such as {name_some(user_ids, 3)}")


def without_private(text: str) -> str:
    return re.sub(f"{_PRIVATE}[^{_PUBLIC}]*{_PUBLIC}?", "", text)


def _unmarked(text: str) -> str:
    return text.replace(_PRIVATE, "").replace(_PUBLIC, "")


def name_some(names: Iterable[object], most: int = 5) -> str:
    names = list(names)
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(quoted, names[:most])) + more


def quoted(name: object) -> str:
    """Quote a name as it is spelt. What is invisible at either end is a slip, and is spelt out."""
    if isinstance(name, str) and not name.isprintable() and (name[0] + name[-1]).isprintable():
        return f"'{visible(name)}'"
    return repr(name)


def visible(text: object) -> str:
    """Spell out the control characters that could move a cursor or reorder a line.

    Spaces and joiners of any script stay, as they are part of how its words are spelt.
    """
    return _CONTROLS.sub(lambda match: match[0].encode("unicode_escape").decode(), str(text))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
