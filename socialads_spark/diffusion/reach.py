"""What each user's cascade brings, which depends only on the graph and is worked out once.

    reach(appeal, cap) = cap x E[1 - exp(-followers who engage / cap)]

It is about the mean for a cascade far under the cap, and at most the cap for a viral one. Users
of about the same reach form a class, so a user takes two bytes and an ad one figure for each class.
"""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from socialads_spark.diffusion.branching import Branching, Workers, joined
from socialads_spark.diffusion.graph import AS_GIVEN

APPEALS = 2 ** np.array([-2.5, -1, -0.5, 0, 0.5, 1, 1.5, 2.5])  # that are swept
CAPS = 5.0 ** np.arange(1, 9)
# A class spans this much of ln(1 + reach) at the middle cap, at each of two appeals: the usual
# one, and a high one, at which a user who is harmless at the first may set off a viral cascade.
CLASS_WIDTHS = {1.0: 0.04, 2.0: 0.3}


@dataclass(frozen=True, eq=False)
class Reach:
    classes: np.ndarray  # uint16, [users]
    sizes: np.ndarray  # float32, [APPEALS, CAPS, classes]; the mean reach of each class

    @cached_property
    def _finer(self) -> tuple[np.ndarray, np.ndarray]:
        """Appeals from 0 in small steps, and the sizes there, which grow about geometrically."""
        places = np.arange(0, len(APPEALS) - 0.9, 0.25)
        low, along = places.astype(int).clip(max=len(APPEALS) - 2), places[:, None, None]
        along = along - low[:, None, None]
        sizes = self.sizes[low] ** (1 - along) * self.sizes[low + 1] ** along
        appeals = np.exp(np.interp(places, np.arange(len(APPEALS)), np.log(APPEALS)))
        return np.append(0, appeals), np.concatenate([0 * sizes[:1], sizes], dtype=np.float32)

    @cached_property
    def typical(self) -> float:
        """The mean reach of all users, at the chances given."""
        return float(self.expected(np.ones(1), CAPS[2])[self.classes].mean())

    def expected(self, appeals: np.ndarray, cap: float) -> np.ndarray:
        """Return each class's reach at a cap, as the mean over some equally likely appeals."""
        grid, sizes = self._finer
        places = np.interp(appeals, grid, np.arange(len(grid))).clip(max=len(grid) - 1.001)
        low, along = places.astype(int), places % 1
        weights = np.bincount(low, 1 - along, len(grid)) + np.bincount(low + 1, along, len(grid))
        cap = max(cap, 1e-9)
        place = min(np.interp(np.log(cap), np.log(CAPS), np.arange(len(CAPS))), len(CAPS) - 1.001)
        used, around = np.flatnonzero(weights), slice(int(place), int(place) + 2)
        # Not a matrix product, whose rounding varies from one machine to the next.
        under, over = np.einsum("a,akc->kc", weights[used] / len(appeals), sizes[used, around])
        return np.minimum(
            under ** (1 - place % 1) * over ** (place % 1), min(cap, len(self.classes))
        )


def sweep_reach(workers: Workers, weights: np.ndarray, appeal: float) -> np.ndarray:
    """Return ln(1 + reach) at one appeal: float16, [CAPS, users]."""
    view = AS_GIVEN.at(appeal)._replace(weights=weights, scales_sure_edges=True)
    with closing(Branching(workers, view)) as branching:
        equivalents = joined(branching.certainty_equivalents(CAPS))
    logs = np.empty(equivalents.shape[::-1], np.float16)
    for row, equivalent, cap in zip(logs, equivalents.T, CAPS.tolist(), strict=True):
        row[:] = np.log1p(-cap * np.expm1((1 - equivalent).clip(max=0) / np.float64(cap)))
    return logs


def classify(sweeps: Sequence[ArrayLike]) -> Reach:
    """Sort the users into classes, by a sweep at each of APPEALS."""
    keys = np.zeros(1, np.int64)
    for appeal, width in CLASS_WIDTHS.items():
        logs = np.asarray(sweeps[APPEALS.tolist().index(appeal)])[len(CAPS) // 2]
        keys = keys << 8 | np.ceil(logs.astype(np.float32) / width).astype(np.int64)
    counts = np.bincount(keys)
    classes, counts = (np.cumsum(counts > 0) - 1)[keys], counts[counts > 0]
    sums = [
        [np.bincount(classes, np.expm1(logs.astype(np.float64))) for logs in np.asarray(sweep)]
        for sweep in sweeps
    ]
    return Reach(classes.astype(np.uint16), (np.array(sums) / counts).astype(np.float32))
