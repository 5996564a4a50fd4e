"""The chances of each topic, fitted as factors on top of every edge's rate over all topics."""

import numpy as np

from socialads_spark.lake.model import Summary
from socialads_spark.learning.arrays import share_array
from socialads_spark.learning.fit.fitting import Fitter
from socialads_spark.learning.fit.pooling import Fit, topic_guess
from socialads_spark.learning.fit.rounds import LEAST_CHANCE, as_rates, scaled_chances
from socialads_spark.storage.staging import StagedTable

TOPIC_ROWS = 20_000_000  # users and items x the topics fitted together, for the driver's memory


def fit_topics(
    fitter: Fitter, plain: Fit, fit: Fit, p: np.ndarray, rate: np.ndarray
) -> tuple[np.ndarray, list[Summary], np.ndarray]:
    """Fit each topic on top of `fit`, whose chances and rates are given.

    Items get their appeal anew, against their own topic's median. That is done on top of `plain`,
    which is the same fit without a half-life. Returns the chances, [edges, topics], a summary of
    each topic, and the log likelihood of the deviation of appeal within a topic.
    """
    history, lines, likelihood = fitter.history, [], 0 * plain.appeal.likelihood
    rates = plain_rates = _by_shard(fitter, rate)
    if fit is not plain:
        plain_rates = _by_shard(fitter, next(fitter.chances([plain]))[1])
    by_topic = np.empty((len(rate), len(history.topics)), np.float32)
    # A rate's variance lowers its mean chance, and presence moves it. A topic's fit takes the
    # overall rates as exact, so it is given the same correction afterwards.
    correction = as_rates(p) / rate.clip(LEAST_CHANCE)
    rows = history.network.users + len(rate) // 10 + history.timeline.items // 2
    together = max(1, TOPIC_ROWS // rows)
    for first in range(0, len(history.topics), together):
        numbers = range(len(history.topics))[first : first + together]
        fits = fitter.settle([topic_guess(plain, k, plain_rates, plain.appeal) for k in numbers])
        likelihood = sum((topic.appeal.likelihood for topic in fits), likelihood)
        if fit is not plain:
            fits = fitter.settle(
                [topic_guess(fit, k, rates, fits[k - first].appeal) for k in numbers]
            )
        for k, topic, (chances, _) in zip(numbers, fits, fitter.chances(fits), strict=True):
            by_topic[:, k] = scaled_chances(chances, correction)
            name, mean = history.topics[k], float(by_topic[:, k].mean(dtype=np.float64))
            lines.append({"topic": name, "prompted": round(topic.prompted), "mean_p": mean})
    return by_topic, lines, likelihood


def _by_shard(fitter: Fitter, rate: np.ndarray) -> list[StagedTable]:
    return [share_array(fitter.engine, rate[shard.edges]) for shard in fitter.history.shards]
