"""Finishing only some of the traversals that go viral.

Where a graph has a giant component, large traversals cost nearly all the time and are nearly
alike. Once one passes `cap` users only one in `keep_every` goes on, and the finished ones
stand in for those that were cut.
"""

import math
from typing import NamedTuple

import numpy as np


class Thinning(NamedTuple):
    cap: int
    keep_every: int


KEEP_ALL = Thinning(2**31, 1)
WORTHWHILE = 3.0  # times less work for the same error; a smaller gain would not pay for the pilot
MOST_THINNED = 512  # so that enough large traversals are finished to tell their size


def thinning_for_cascades(sizes: np.ndarray, counts: np.ndarray, overhead: float) -> Thinning:
    """Return the thinning with the least variance x work, by a histogram of whole cascades."""
    share = counts / counts.sum()
    mean = float(np.sum(share * sizes))
    variance = float(np.sum(share * (sizes - mean) ** 2))
    best, least = KEEP_ALL, variance * (mean + overhead) / WORTHWHILE
    cap = 16
    while counts[sizes > cap].sum() >= 16:
        large = sizes > cap
        large_mean = np.average(sizes[large], weights=share[large])
        within = float(np.sum(share[large] * (sizes[large] - large_mean) ** 2))
        early_work = float(np.sum(share * np.minimum(sizes, 2 * cap))) + overhead
        late_work = mean + overhead - early_work
        between = max(variance - within, 0.0)
        every = math.sqrt(between * late_work / max(within * early_work, 1e-9))
        every = max(1, min(int(every), MOST_THINNED))
        cost = (between + within * every) * (early_work + late_work / every)
        if cost < least:
            best, least = Thinning(cap, every), cost
        cap += cap // 2
    return best


def thinning_for_sets(sizes: np.ndarray) -> Thinning:
    """Thin the large RR sets until they hold about as many members as the others do."""
    cap = 32
    if sizes.mean() < 2 * cap:
        return KEEP_ALL
    large = sizes > cap
    small_members, large_members = np.minimum(sizes, cap).sum(), sizes[large].sum()
    # Heavy-tailed sizes differ too much for one set to stand in for another; giants do not.
    is_giant = large.sum() >= 2 and sizes[large].std() < 0.7 * sizes[large].mean()
    every = int(min(large_members / small_members, MOST_THINNED))
    return Thinning(cap, every) if is_giant and every >= WORTHWHILE else KEEP_ALL
