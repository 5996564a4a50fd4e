"""Time as the model sees it: bins of lag, and the part of the log that a fit may use."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from socialads_spark.jit.compiled import helper

MINUTE, HOUR, DAY = 60, 3_600, 86_400
# Round figures about three times apart. More bins would be finer, and cost memory for each action.
LADDER = (
    *(1, 3, 15, MINUTE, 5 * MINUTE, 15 * MINUTE, HOUR, 3 * HOUR, 8 * HOUR),
    *(DAY, 3 * DAY, 7 * DAY, 30 * DAY, 90 * DAY, 365 * DAY, 1_000 * DAY),
)
ALL_TOPICS = -2
TESTED_SHARE = 0.2  # of a log: its latest part, on which a back-test is scored
NO_BIN = 255  # of a pair: the receiver came first. Of an action's age: it is the item's first


class Period(NamedTuple):
    """The actions in (start, end], with the weight of each."""

    start: float
    end: float
    decay: float = 0.0  # of the weight, for each second before the end
    scale: float = 1.0  # the weight at the end
    topic: int = ALL_TOPICS


class Delay(NamedTuple):
    """How long responses take."""

    knots: np.ndarray  # [bins + 1] seconds
    done: np.ndarray  # [bins + 1]: the share of responses by each knot
    density: np.ndarray  # [bins]
    last_bin: int  # of the window

    def cut_at(self, last_bin: int) -> "Delay":
        kept = self.done[last_bin + 1]
        density = np.where(np.arange(len(self.density)) <= last_bin, self.density / kept, 0)
        return Delay(self.knots, np.minimum(self.done / kept, 1), density, last_bin)


@dataclass(frozen=True)
class Timeline:
    """Bin 0 holds ties, and bin b the lags in (bounds[b - 1], bounds[b]]."""

    bounds: np.ndarray
    tick: float  # the least lag that the log can show, and so the width of a tie
    last_bin: int  # of the window if one is given, else of the longest that may be found
    first: float  # the time of the earliest action
    last: float
    length: float  # of the log: twice its later half, which a few stray old actions do not stretch
    times: np.ndarray  # a sorted sample of the actions' times
    launches: np.ndarray  # and of the items' first actions
    actions: int
    items: int

    @property
    def knots(self) -> np.ndarray:
        return np.append(0, self.bounds + self.tick) - self.tick / 2

    def delay(self, responses: np.ndarray, end: float, last_bin: int) -> Delay:
        """From the responses seen in each bin. The later the bin, the more the log's end hides."""
        seen = self.open_actions(end) / self.open_actions(end).max()
        mass = (responses + 0.1) / np.maximum(seen, 0.1)
        mass[last_bin + 1 :] = 0
        mass /= mass.sum()
        return Delay(self.knots, np.append(0, mass.cumsum()), mass / np.diff(self.knots), last_bin)

    def open_actions(self, end: float) -> np.ndarray:
        """For each bin, how many actions were that old by `end`."""
        return self._open(self.times, end) * self.actions + 1

    def open_items(self, end: float) -> np.ndarray:
        return self._open(self.launches, end) * self.items + 1

    def _open(self, times: np.ndarray, end: float) -> np.ndarray:
        ages, knots = end - times[times <= end, None], self.knots
        return ((ages - knots[:-1]) / np.diff(knots)).clip(0, 1).sum(axis=0) / len(times)

    def quantile(self, share: float) -> float:
        return float(self.times[int(share * (len(self.times) - 1))])

    def period(self, end: float, half_life: float | None) -> Period:
        """Weights are scaled so that a weighted count is as noisy as a plain one of its size."""
        decay = np.log(2) / half_life if half_life else 0.0
        weights = np.exp(decay * (self.times[self.times <= end] - end))
        return Period(-np.inf, end, float(decay), float(weights.sum() / (weights**2).sum()))


@helper
def weight_of(period: Period, time: float) -> float:
    if not period.start < time <= period.end:
        return 0.0
    return period.scale * np.exp(period.decay * (time - period.end)) if period.decay else 1.0


@helper
def is_counted(period: Period, topic: int, time: float) -> bool:
    return (period.topic == ALL_TOPICS or period.topic == topic) and time <= period.end


@helper
def delay_at(delay: Delay, lag: float) -> tuple[float, float]:
    """The share of the responses that come within a lag, and their density at it."""
    at = delay.last_bin
    if lag >= delay.knots[at + 1]:
        return 1.0, 0.0
    while delay.knots[at] > lag:
        at -= 1
    return min(delay.done[at] + delay.density[at] * (lag - delay.knots[at]), 1.0), delay.density[at]


@helper
def seen_share(period: Period, delay: Delay, time: float) -> float:
    """The share of the responses to an action at this time that come before the period ends."""
    return delay_at(delay, period.end - time)[0]
