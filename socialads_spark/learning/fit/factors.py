"""A factor for each user, shrunk to that of users like them by as much as the log says is right.

The prior is a gamma distribution. Its mean is a regression on the user's kind, and its variance is
the covariance between two separate parts of one user's evidence, which noise cannot inflate.
"""

from dataclasses import dataclass, replace

import numpy as np

from socialads_spark.jit.compiled import helper, kernel

# The columns of a tally, which has a row for each user. The last two are sums of squares over the
# independent parts of the user's evidence.
WINS, EXPOSURE, PART_ERRORS, PART_SQUARES = range(4)
LEAST_VARIANCE, MOST_VARIANCE = 0.002, 2.0  # above this, a few odd users would set the prior of all
GUESS_WEIGHT = 30.0  # users' worth of evidence that a variance's first guess counts for
CURVATURE_USERS, HEAVY = 50_000, 1.0  # a sample that sets a step's length, and who is always in it
SLOPE_PENALTY = (2.0, 50.0)  # on a feature, and on its square


@dataclass(frozen=True)
class Prior:
    """What is believed before any evidence: `wins` in an exposure of `wins / mean`."""

    mean: float
    wins: float
    variance: float  # between users, relative to the square of the mean

    def next_variance(self, covariance: float, weight: float, variance: float) -> float:
        guess = GUESS_WEIGHT / (1 + variance) ** 2
        found = (covariance + guess * self.variance) / (weight + guess)
        # Only halfway, or the variances of sway, openness and edges would oscillate.
        return float(np.sqrt(variance * np.clip(found, LEAST_VARIANCE, MOST_VARIANCE)))


@dataclass(frozen=True)
class Factor:
    prior: Prior
    slopes: np.ndarray  # the intercept; then for each feature, itself and its square
    variance: float
    usual: np.ndarray  # [users]: the mean for the user's kind
    mean: np.ndarray  # [users]: and given that user's evidence
    shape: np.ndarray  # [users]: of that posterior

    @classmethod
    def start(cls, prior: Prior, features: np.ndarray) -> "Factor":
        users, count = features.shape
        slopes = np.append(np.log(prior.mean), np.zeros(2 * count))
        mean, shape = (np.full(users, x, np.float32) for x in (prior.mean, 1 / prior.variance))
        return cls(prior, slopes, prior.variance, mean, mean, shape)

    def scaled(self, ratio: float) -> "Factor":
        slopes = np.append(self.slopes[0] + np.log(ratio), self.slopes[1:])
        usual, mean = (values * np.float32(ratio) for values in (self.usual, self.mean))
        return replace(self, slopes=slopes, usual=usual, mean=mean)

    def updated(self, tally: np.ndarray, features: np.ndarray) -> "Factor":
        """The tally's errors must have been taken from `self.usual`."""
        covariance, weight = _covariance(tally, self.usual, self.variance)
        variance = self.prior.next_variance(covariance, weight, self.variance)
        slopes = self.slopes + self._newton_step(tally, features, variance)
        posteriors = np.empty((3, len(tally)), np.float32)
        _posteriors(tally, features, slopes, variance, posteriors)
        return Factor(self.prior, slopes, variance, *posteriors)

    def _newton_step(self, tally: np.ndarray, features: np.ndarray, variance: float) -> np.ndarray:
        sums = np.zeros((3 + len(self.slopes), len(self.slopes)))
        _normal_equations(tally, features, self.usual, variance, sums)
        wins, expected, curvature = sums[0], sums[1], sums[3:]
        penalty = np.array([0.0, *SLOPE_PENALTY * features.shape[1]])
        believed = self.prior.wins * np.exp(self.slopes[0]) / self.prior.mean
        wins[0] += self.prior.wins
        expected[0] += believed
        curvature[0, 0] += believed
        # The intercept is solved exactly, as Newton's step would overshoot from far off.
        ratio = wins[0] / expected[0]
        gradient = wins - ratio * expected - penalty * self.slopes
        step = np.linalg.solve(ratio * curvature + np.diag(penalty), gradient)
        step /= max(1.0, np.abs(step).max())
        step[0] += np.log(ratio)
        return step


def feature_columns(*values: np.ndarray) -> np.ndarray:
    """[users, features]: the logarithms of positive values, centred, on a scale of about 1."""
    logs = [np.log(column, dtype=np.float32) for column in values]
    return np.stack([(log - np.float32(log.mean(dtype=np.float64))) / 2 for log in logs], axis=1)


@helper
def add_evidence(tally: np.ndarray, user: int, wins: float, exposure: float, usual: float) -> None:
    """One independent part of a user's evidence, such as an edge."""
    tally[user, WINS] += wins
    tally[user, EXPOSURE] += exposure
    tally[user, PART_ERRORS] += (wins - usual * exposure) ** 2
    tally[user, PART_SQUARES] += (usual * exposure) ** 2


@kernel
def _covariance(tally: np.ndarray, usual: np.ndarray, variance: float) -> tuple[float, float]:
    covariance = weight = 0.0
    for user in range(len(tally)):
        expected = np.float64(usual[user]) * tally[user, EXPOSURE]
        precision = 1 / (1 + expected * variance) ** 2
        covariance += precision * ((tally[user, WINS] - expected) ** 2 - tally[user, PART_ERRORS])
        weight += precision * max(expected**2 - tally[user, PART_SQUARES], 0.0)
    return covariance, weight


@kernel
def _normal_equations(
    tally: np.ndarray, features: np.ndarray, usual: np.ndarray, variance: float, sums: np.ndarray
) -> None:
    """Sum the normal equations of a negative binomial regression on [users, features].

    In such a regression one busy user does not speak for a whole kind. The rows of `sums` are the
    wins, their expectation, scratch for one user's terms, and then the curvature.
    """
    wins, expected, terms = sums[0], sums[1], sums[2]
    size, stride, terms[0] = len(terms), len(tally) // CURVATURE_USERS + 1, 1.0
    for user in range(len(tally)):
        if tally[user, EXPOSURE] > 0:
            for k in range(features.shape[1]):
                terms[2 * k + 1], terms[2 * k + 2] = features[user, k], features[user, k] ** 2
            mean = np.float64(usual[user]) * tally[user, EXPOSURE]
            weight = 1 / (1 + mean * variance)
            # The larger of the expected and the observed curvature, for a cautious step.
            bend = weight * mean * max(1.0, weight * (1 + tally[user, WINS] * variance))
            for i in range(size):
                wins[i] += weight * tally[user, WINS] * terms[i]
                expected[i] += weight * mean * terms[i]
            # The curvature only sets the length of a step, so a sample of the light users will do.
            if bend > HEAVY or user % stride == 0:
                bend *= 1 if bend > HEAVY else stride
                for i in range(size):
                    for j in range(size):
                        sums[3 + i, j] += bend * terms[i] * terms[j]


@kernel
def _posteriors(
    tally: np.ndarray, features: np.ndarray, slopes: np.ndarray, variance: float, out: np.ndarray
) -> None:
    """Fill `out`, float32 [3, users], with what is usual, and each posterior's mean and shape."""
    usual, mean, shape = out[0], out[1], out[2]
    for user in range(len(tally)):
        total = slopes[0]
        for k in range(features.shape[1]):
            total += features[user, k] * (slopes[2 * k + 1] + features[user, k] * slopes[2 * k + 2])
        usual[user] = np.exp(min(max(total, -30.0), 15.0))
        shape[user] = 1 / variance + tally[user, WINS]
        mean[user] = shape[user] / (1 / (variance * usual[user]) + tally[user, EXPOSURE])
