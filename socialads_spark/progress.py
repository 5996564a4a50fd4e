"""What a run tells its user as it goes, and what it remembers of that."""

import logging
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

log = logging.getLogger("socialads")
Item = TypeVar("Item")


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
        if text not in self.warnings:
            self.warnings.append(text)
            log.warning("%s", text)


class Quiet(Progress):
    """The progress of a simulated day, whose notes and warnings are of no real one."""

    def note(self, text: str) -> None:
        pass

    def warn(self, text: str) -> None:
        pass


def name_some(names: Iterable[object], most: int = 5) -> str:
    names = list(names)
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(repr, names[:most])) + more


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
