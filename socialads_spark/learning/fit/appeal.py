"""Each item's appeal, which multiplies the rate of every edge, under a log-normal prior.

Most items have almost no trials, so the spread of their estimates says little. The prior's
deviation comes from the marginal likelihood instead, in which each appeal is integrated out.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from socialads_spark.jit.compiled import helper, kernel

# The likelihood is taken at these deviations. They are closest near 0, where it can be sharpest.
DEVIATIONS = 2.5 * (np.arange(1, 25) / 24) ** 2
DEVIATION_STEP = 0.001  # of the grid between them, which is finer than any figure that is shown
# The deviation's prior is half-normal. This scale gives even odds that one post in fourteen is
# twice as catching as the median, and leaves room for posts that differ a hundredfold.
DEVIATION_SCALE = 0.7
CELLS_PER_FOLD = 12  # items whose counts are within 8% of each other share one integral
NODES = 5  # standard deviations on each side of a posterior's mode, beyond which it has no mass
MOST_STEPS, CLOSE = 40, 0.05  # Newton's method ends at a step that is this small beside the noise
TINY = 1e-20  # makes 0 / 0 come out as 1, for an item that has shown nothing


class ItemEvidence(NamedTuple):
    """What each item has shown about its appeal `a`. Every field is [items], or [cells] of them.

    The likelihood is (a + background)^responses x exp(-a x exposure).
    """

    responses: np.ndarray  # actions that a friend may have prompted
    background: np.ndarray  # the appeal at which such an action is as likely unprompted as not
    exposure: np.ndarray  # the responses that the median item would draw from the same trials
    leverage: np.ndarray  # how far the rates that it was tried at were fitted to this very item
    appeal: np.ndarray  # the mean that those rates were fitted with

    @classmethod
    def of_credit(
        cls, wins: np.ndarray, squares: np.ndarray, exposure: np.ndarray, appeal: np.ndarray
    ) -> "ItemEvidence":
        """From the friends' summed shares of actions at this appeal, and their summed squares."""
        share = (squares + TINY) / (wins + TINY)
        return cls(wins / share, appeal * (1 / share - 1).clip(0), exposure, 0 * wins, appeal)


@dataclass(frozen=True)
class Appeal:
    """The posterior of every item's appeal, on a scale on which the median item has 1."""

    mean: np.ndarray  # [items]
    shape: np.ndarray  # [items]: the square of the mean over the variance
    pooling: np.ndarray  # [items]: the share of its evidence that is credited to the edges
    deviation: float
    likelihood: np.ndarray  # [DEVIATIONS]: its logarithm, at the best median for each
    level: float = 0.0  # the logarithm of the median that was divided out
    level_stderr: float = 0.0

    @classmethod
    def alike(cls, items: int) -> "Appeal":
        ones = np.ones(items, np.float32)
        return cls(ones, ones * np.inf, ones, 0.0, np.zeros(len(DEVIATIONS)))


def item_evidence(credit: np.ndarray, offers: np.ndarray, appeal: Appeal) -> ItemEvidence:
    """Join the tallies of `tally_items` and `sum_offers`, which were made with this appeal."""
    wins, squares, spared = credit.T
    offered, offered_before, variance = offers.T
    # The credit was shared out before the users' factors last moved.
    moved = (offered + TINY) / (offered_before + TINY)
    exposure = np.maximum(offered - moved * spared, 0)
    evidence = ItemEvidence.of_credit(wins, squares, exposure, appeal.mean / moved)
    return evidence._replace(leverage=appeal.mean * variance / (offered + TINY), appeal=appeal.mean)


def fit_appeal(
    evidence: ItemEvidence, usual_level: float, level_precision: float, elsewhere: np.ndarray
) -> Appeal:
    """Fit the prior by empirical Bayes, and then each item's appeal.

    The median's logarithm, or level, is fitted under a normal prior and is then divided out.
    `elsewhere` is the log likelihood of the deviations on items that are fitted apart from these.
    """
    cell_of, counts, cells = _group(evidence)
    # Rates that were fitted to an item hide a part of how it differs. As in restricted maximum
    # likelihood, its evidence is flattened by that part, around the appeal that it had.
    flattened = cells._replace(
        responses=cells.responses * (1 + cells.leverage),
        background=cells.background + cells.leverage * (cells.appeal + cells.background),
    )
    likelihood, levels = profile = np.empty((2, len(DEVIATIONS)))
    _profile(flattened, counts, usual_level, level_precision, profile)
    deviation, _, _ = deviation_with_range(likelihood + elsewhere)
    level = np.interp(deviation, DEVIATIONS, levels)
    mean, shape = np.empty((2, len(cells.exposure)))
    _posteriors(cells, level, deviation, mean, shape)
    expected = cells.exposure * np.exp(level + deviation**2 / 2)
    pooling = 1 / (1 + np.expm1(deviation**2) * expected)
    precision = level_precision + np.sum(counts * expected / (1 + expected * deviation**2))
    mean, shape, pooling = np.array([mean, shape, pooling], np.float32).take(cell_of, axis=1)
    return Appeal(mean, shape, pooling, deviation, likelihood, float(level), float(precision**-0.5))


def deviation_with_range(likelihood: np.ndarray) -> tuple[float, float, float]:
    """The posterior median of the deviation, and the two ends of its 90% range."""
    grid = np.arange(DEVIATION_STEP / 2, DEVIATIONS[-1], DEVIATION_STEP)
    # Slopes are interpolated, since a peak can be much narrower than the gap between two points.
    middles = (DEVIATIONS[1:] + DEVIATIONS[:-1]) / 2
    slopes = np.interp(grid, middles, np.diff(likelihood) / np.diff(DEVIATIONS))
    density = slopes.cumsum() * DEVIATION_STEP - (grid / DEVIATION_SCALE) ** 2 / 2
    below = np.exp(density - density.max()).cumsum()
    median, low, high = np.interp(np.array([0.5, 0.05, 0.95]) * below[-1], below, grid).tolist()
    return median, low, high


def _group(evidence: ItemEvidence) -> tuple[np.ndarray, np.ndarray, ItemEvidence]:
    """Each item's cell of nearly equal items, and each cell's count and mean evidence."""
    key = np.zeros(len(evidence.exposure), np.int32)
    # Exposures well under 1 still tell items apart, and the background moves the likelihood least.
    for values in (evidence.responses, 4 * evidence.exposure, evidence.background / 4):
        key = key << 10 | np.ceil(CELLS_PER_FOLD * np.log1p(values)).astype(np.int32)
    cell_of = pa.array(key).dictionary_encode().indices.to_numpy().astype(np.intp)
    counts = np.bincount(cell_of)
    means = ItemEvidence._make(np.bincount(cell_of, column) / counts for column in evidence)
    return cell_of, counts, means


@helper
def _integrate(
    cells: ItemEvidence, cell: int, level: float, deviation: float
) -> tuple[float, float, float, float]:
    """Sum one cell's posterior of x = ln(appeal) - level by the trapezoid rule, around its mode.

    Returns the log marginal likelihood, the mean of x, and the mean and variance of exp(x).
    """
    responses, precision, median = cells.responses[cell], 1 / deviation**2, np.exp(level)
    background, exposure = cells.background[cell] / median, cells.exposure[cell] * median
    mode, width = np.log((precision + responses) / (precision + exposure)), deviation
    for _ in range(MOST_STEPS):
        appeal = np.exp(mode)
        wins = responses * appeal / (appeal + background)
        curvature = max(exposure * appeal - wins * background / (appeal + background), 0.0)
        width = (curvature + precision) ** -0.5
        step = (wins - exposure * appeal - mode * precision) * width**2
        mode += min(max(step, -1.0), 1.0)
        if abs(step) < CLOSE * width:
            break
    peak = responses * np.log(np.exp(mode) + background) - exposure * np.exp(mode)
    peak -= precision * mode**2 / 2
    total = x_sum = appeal_sum = appeal_squares = 0.0
    for node in range(-NODES, NODES + 1):
        x = mode + node * width
        appeal = np.exp(x)
        height = responses * np.log(appeal + background) - exposure * appeal - precision * x * x / 2
        mass = np.exp(min(height - peak, 50.0))
        total, x_sum = total + mass, x_sum + mass * x
        appeal_sum, appeal_squares = appeal_sum + mass * appeal, appeal_squares + mass * appeal**2
    likelihood = peak + responses * level + np.log(total * width / deviation)
    mean = appeal_sum / total
    return likelihood, x_sum / total, mean, appeal_squares / total - mean**2


@kernel
def _profile(
    cells: ItemEvidence, counts: np.ndarray, usual: float, precision: float, out: np.ndarray
) -> None:
    """Fill `out` with each deviation's profile log likelihood, and its level by Fisher scoring.

    `counts` has the items of each cell. The level's prior has the mean `usual` and this precision.
    """
    level = 0.0
    for k, deviation in enumerate(DEVIATIONS):
        for _ in range(MOST_STEPS):
            slope, curvature = precision * (usual - level), precision
            total = -precision * (usual - level) ** 2 / 2
            for cell, count in enumerate(counts):
                likelihood, mean, appeal, _ = _integrate(cells, cell, level, deviation)
                expected = cells.exposure[cell] * np.exp(level) * appeal
                total += count * likelihood
                slope += count * mean / deviation**2
                curvature += count * expected / (1 + expected * deviation**2)
            step = slope / curvature
            level += min(max(step, -1.0), 1.0)
            out[0, k], out[1, k] = total + slope * step / 2, level
            if slope * step < CLOSE:
                break


@kernel
def _posteriors(
    cells: ItemEvidence, level: float, deviation: float, means: np.ndarray, shapes: np.ndarray
) -> None:
    """Fill in each cell's posterior mean of the appeal, and the shape of a gamma like it."""
    for cell in range(len(means)):
        _, _, mean, variance = _integrate(cells, cell, level, deviation)
        means[cell], shapes[cell] = mean, mean**2 / variance
