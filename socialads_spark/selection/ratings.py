"""What each user would bring one ad as a seed: a mean and, for `--objective risk`, a risk.

A seed's risk at a scale s is its mean less its certainty equivalent. That is variance / 2s for
cascades that are small beside s, and their whole mean for rare large ones. With s near the
campaign's own deviation, it is what the seed adds to the expected miss, and risks add up.
"""

from typing import NamedTuple

import numpy as np

from socialads_spark.jit.compiled import kernel
from socialads_spark.selection.sample import NO_SETS, Sample


class Risks(NamedTuple):
    """The listed users' risks, as shares of their means."""

    shares: np.ndarray  # float32, [users, 3]
    scales: np.ndarray  # [3], ascending; at which those were found
    is_capped: bool = False  # whether the ratings leave out the risk at the largest scale

    def at(self, scale: float, caution: float, cost: float) -> np.ndarray:
        """Return the share of each mean that is no gain.

        Overshoot has this `cost`, and what the later waves cannot make up for is `caution` of it.
        """
        lost = np.empty(len(self.shares), np.float32)
        _interpolate(self.shares, self.scales, scale, caution, cost, self.is_capped, lost)
        return lost


class Rating(NamedTuple):
    """One ad's candidates, rated either by the `means` of sweeps or by a `sample` of RR sets."""

    users: np.ndarray  # uint32, ascending
    audience: float  # at most what all users together would bring
    means: np.ndarray  # float32; zero with a sample
    risks: Risks | None = None
    sample: Sample = NO_SETS
    ctr: np.ndarray = np.empty(0)  # of `users`, with a sample
    unreached: np.ndarray | None = None  # each one's chance that no earlier wave will yet reach it
    resolution: float = 0.0  # the engagements that one more set typically adds to a seed's gain


NOBODY = Rating(np.empty(0, np.uint32), 0.0, np.empty(0, np.float32))


@kernel
def _interpolate(
    shares: np.ndarray,
    known: np.ndarray,
    scale: float,
    caution: float,
    cost: float,
    is_capped: bool,
    lost: np.ndarray,
) -> None:
    """Interpolate 1 / risk in the scale, in which it is linear for variance and for rare jumps.

    The part of a risk that falls as the scale grows is variance. The rest is rare jumps, which
    both overshoot and add nothing to a typical campaign. Variance weighs less as overshoot gets
    cheaper, since the aim then moves past the budget.
    """
    low = 0 if scale < known[1] else 1
    along = np.float32((scale - known[low]) / (known[low + 1] - known[low]))
    slope_to_scale = np.float32(scale / (known[low + 1] - known[low]))
    tiny, one = np.float32(1e-12), np.float32(1)
    of_variance, of_jumps = np.float32(caution * 2 * cost / (1 + cost)), np.float32(caution * cost)
    unsold = np.float32(min(2 * cost / (1 + cost), 1))
    for i in range(len(lost)):
        near, far = one / (shares[i, low] + tiny), one / (shares[i, low + 1] + tiny)
        rise = max(far - near, np.float32(0))
        risk = one / max(near + along * rise, one)
        jumps = risk - min(risk, risk * risk * rise * slope_to_scale)
        beyond = min(jumps, shares[i, 2])  # the budget, which no cost makes a gain
        total = of_variance * (risk - jumps) + of_jumps * jumps + unsold * (jumps - beyond)
        lost[i] = total / max(one - shares[i, 2], tiny) if is_capped else total + beyond
