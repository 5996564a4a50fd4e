"""What is believed of an ad before its logs say anything."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np


class Component(NamedTuple):
    """One log-normal, with a median of 1, in the prior on a factor."""

    weight: float
    deviation: float  # of the logarithm


# Figures that someone gave are often right, often a little off, and now and then far off.
AS_GIVEN_OR_OFF = (Component(0.5, 0.0), Component(0.47, 0.15), Component(0.03, 0.7))


@dataclass(frozen=True)
class Priors:
    """The priors of a run, which are stored with its settings."""

    # The deviations of ln appeal, and of ln(true / given click rate). Where one is None, the
    # figures count as exact in a campaign of one wave with no logs, and else as AS_GIVEN_OR_OFF.
    appeal_deviation: float | None = None
    ctr_deviation: float | None = None
    # The median ad's click rate at a first showing, for an ad that has no `ctr`, and the deviation
    # of its logarithm between ads. None leaves it to the logs and the other ads.
    ctr: float | None = None
    ctr_spread: float = 0.6
    # A showing's click rate, over that of the user's showing before. In EB-NeRD's log of news
    # articles, the second to fifth were clicked at 0.50, 0.27, 0.18 and 0.11 of the first.
    fatigue: float = 0.5
    # Delays are log-logistic. The prior on their median is log-normal, from minutes to days.
    usual_delay_seconds: float = 6 * 3600.0
    delay_deviation: float = 2.0
    delay_shape: float = 1.5
    # No single row may rule a factor out, so a sure event can fail and a user engage unprompted.
    odd_failure: float = 0.005
    unprompted: float = 1e-4
    # The rest are a market's. This share of the seeds who visit is served. An ad's own share is
    # off by the first relative deviation, and what one wave delivers by the second.
    serve_rate: float = 1.0
    serve_deviation: float = 0.3
    wave_deviation: float = 0.1
    # The chance that posts fade at all, and the log-normal prior on their half-life if they do.
    fade_chance: float = 0.4
    half_life_seconds: float = 14 * 86_400.0
    half_life_deviation: float = 1.2
    launch_factor: float = 1.0  # a new post's click rate and appeal, over their means in its life
    log_lag_seconds: float = 0.0  # the mean time that a row takes to reach a log
    # This share of an ad's engagements is unprompted, as if its log had shown that for so long.
    organic_share: float = 0.0
    organic_patience_seconds: float = 2 * 86_400.0
    memory_waves: float = 2.0  # after so many, what a wave has shown counts half

    @cached_property
    def without_given_ctr(self) -> "Priors":
        """The priors of an ad that has only the typical click rate, and may be far from it."""
        if self.ctr is None or self.ctr_deviation is not None:
            return self
        deviation = self.ctr_spread * (1 - self.ctr)  # rates near 1 have little room to differ
        is_wider = deviation > AS_GIVEN_OR_OFF[1].deviation
        return replace(self, ctr_deviation=deviation) if is_wider else self

    def share_due(self, seconds: np.ndarray, delay: np.ndarray | float) -> np.ndarray:
        """Return the share of responses that come within these spans, at a median delay."""
        return 1 - 1 / (1 + np.maximum(seconds, 0) ** self.delay_shape / delay**self.delay_shape)

    def seconds_until(self, share: np.ndarray, delay: float) -> np.ndarray:
        """Return the spans within which these shares of the responses come, at a median delay."""
        return delay * (share / (1 - share)) ** (1 / self.delay_shape)


def components(deviation: float | None) -> tuple[Component, ...]:
    """Return the mixture that is the prior on a factor."""
    return AS_GIVEN_OR_OFF if deviation is None else (Component(1.0, deviation),)
