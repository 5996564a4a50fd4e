"""What is believed of an ad before its logs say anything."""

from dataclasses import dataclass
from typing import NamedTuple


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
    # Delays are log-logistic. The prior on their median is log-normal, from minutes to days.
    usual_delay_seconds: float = 6 * 3600.0
    delay_deviation: float = 2.0
    delay_shape: float = 1.5
    # No single row may rule a factor out, so a sure event can fail and a user engage unprompted.
    odd_failure: float = 0.005
    unprompted: float = 1e-4


def components(deviation: float | None) -> tuple[Component, ...]:
    """Return the mixture that is the prior on a factor."""
    return AS_GIVEN_OR_OFF if deviation is None else (Component(1.0, deviation),)
