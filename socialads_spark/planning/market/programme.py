"""The one programme by which a market is planned.

Choose x[ad, user, wave], from 0 to 1, to make least

    Σ over ads    weight x (shortfall + κ x shortfall² / (2 x budget))
  + Σ over pairs  x · served · (weight x overshoot cost x give-away + floor)
  + Σ over ads    weight x HASTE x (what this wave wins beyond the ad's pace)

within: each user's attention, each ad's frequency cap, one ad of an exclusion group for a user,
the pairs of a wave, and the daily, total and group budgets.

An ad's shortfall is its gap less Σ x · served · gain. `served` is the user's visit rate times the
ad's win rate. For an ad sold by engagement, the gain is the click rate times the cascade up to the
gap, and the give-away is the part of the cascade beyond that, up to one more budget. For an ad sold
by impression, they are 1 and 0. Under `earn` the weight is priority x price, and κ is 0. Under
`share` κ is large, and the weight is the priority over the click rate that was given.

Of plans that are equally good, the one with the fewest impressions is wanted. So an ad that can
fill pays a small `toll` for each, which falls to nothing as its bid rises to its whole price.
"""

from typing import NamedTuple

import numpy as np

HASTE = 0.25  # so an ad runs ahead of its pace only where it bids more than this share of its price
KAPPA = 100.0  # under `share`
TOLL = 0.03  # of what a plain impression earns

# Of each ad. A unit is what it is billed for: an engagement, or an impression.
AD = np.dtype(
    [
        ("weight", "f4"),  # money for a unit
        ("least_gain", "f4"),  # the units that an impression must win to earn the floor
        ("toll", "f4"),  # money for an impression
        ("ctr", "f4"),  # as it is now believed; negative for an ad that is sold by impression
        ("win_rate", "f4"),
        ("fatigue", "f4"),
        ("frequency_cap", "f4"),
        ("price", "f4"),  # of a unit, as its budget group counts it
        ("salt", "u4"),  # of the hash that breaks ties
        ("graph", "i4"),  # the row of the users' classes
        ("audience", "i4"),  # ascending
        ("rivals", "i4"),  # its exclusion group, from 1; 0 for none
        ("pool", "i4"),  # its budget group, from 1; 0 for none
    ],
    align=True,
)


class Programme(NamedTuple):
    """The terms for the ads that have anything left to win. Period 0 is this wave."""

    ads: np.ndarray  # AD, [ads]
    sizes: np.ndarray  # float32, [classes, ads, 3]; a click's likely and mean gain, and give-away
    gaps: np.ndarray  # [ads]; units
    paces: np.ndarray  # [ads]; the units of this wave at an even pace
    pools: np.ndarray  # [1 + budget groups]; the money that each has yet to win
    bounds: np.ndarray  # [periods + 1]; in waves from this one
    waves: np.ndarray  # [periods, ads]; in which each runs
    caps: np.ndarray  # [periods, ads]; units
    decay: np.ndarray  # [periods, ads]; of the click rate
    pairs: np.ndarray  # [periods]; the most that may be planned
    window: float  # the waves for which an impression takes up attention
    floor: float  # money for an impression
    user_penalty: float  # infinite where attention is a hard limit

    def this_wave(self) -> "Programme":
        first = {name: getattr(self, name)[:1] for name in ("waves", "caps", "decay", "pairs")}
        return self._replace(bounds=self.bounds[:2], **first)

    def overlaps(self) -> np.ndarray:
        """Return for how many further waves of each period an impression of another one lasts."""
        begins, lengths = self.bounds[:-1], np.diff(self.bounds)
        shown = begins[:, None] + np.floor(lengths[:, None] * (np.arange(8) + 0.5) / 8)
        overlaps = (shown[..., None] + self.window - begins).clip(0, lengths).mean(axis=1)
        return np.triu(overlaps, 1) + np.diag(np.minimum(self.window, lengths) - 1.0)
