"""graph and log -> pairs of friends -> tuning -> fit on all -> back-test -> topics."""

from typing import NamedTuple

import numpy as np

from socialads_spark.engines.base import Engine
from socialads_spark.lake.model import Summary
from socialads_spark.learning.fit.appeal import deviation_with_range
from socialads_spark.learning.fit.fitting import Fitter
from socialads_spark.learning.fit.pooling import Fit
from socialads_spark.learning.fit.topics import fit_topics
from socialads_spark.learning.judge.backtest import backtest
from socialads_spark.learning.judge.findings import findings, measure_signs
from socialads_spark.learning.judge.tuning import Tuning, tune
from socialads_spark.learning.lags import Delay
from socialads_spark.learning.prepare.history import History
from socialads_spark.progress import Progress


class Chances(NamedTuple):
    """Those of the median post in a log of actions."""

    history: History
    overall: np.ndarray  # [edges]
    p: np.ndarray  # the same, or [edges, topics]
    delay: Delay
    summary: Summary


def learn_chances(engine: Engine, history: History, progress: Progress) -> Chances:
    fitter = Fitter(engine, history, progress)
    with progress.stage("tune"):
        tuning = tune(fitter)
    with progress.stage("fit"):
        plain = fitter.extended(tuning.fit, history.timeline.last)
        earlier, fit = tuning.fit, plain
        if tuning.half_life:
            earlier, fit = (fitter.recent(each, [tuning.half_life])[0] for each in (earlier, fit))
        ((overall, rate),) = fitter.chances([fit])
    with progress.stage("backtest"):
        figures = {"from": _moment(earlier.params.period.end), **backtest(fitter, earlier, plain)}
    summary = _summary(history, tuning, fit, overall) | {"backtest": figures}
    p, likelihood = overall, fit.appeal.likelihood
    if history.topics:
        with progress.stage("topics"):
            p, summary["topics"], likelihood = fit_topics(fitter, plain, fit, overall, rate)
    deviation, *ends = deviation_with_range(likelihood)
    summary |= {"appeal_deviation": deviation, "appeal_deviation_range": ends}
    summary["findings"] = findings(summary | {"settings": {"direction": engine.settings.direction}})
    return Chances(history, overall, p, fit.params.delay, summary)


def _summary(history: History, tuning: Tuning, fit: Fit, p: np.ndarray) -> Summary:
    timeline, delay = history.timeline, fit.params.delay
    delays = np.stack([timeline.bounds, delay.done[1:]], axis=1)[: delay.last_bin + 1]
    return {
        "inputs": history.inputs,
        "users": history.network.users,
        "edges": len(p),
        "tried_edges": int(np.diff(history.network.follower_starts)[history.actions > 0].sum()),
        "actions": timeline.actions,
        "items": timeline.items,
        "first_action": _moment(timeline.first),
        "last_action": _moment(timeline.last),
        "window_seconds": float(timeline.bounds[delay.last_bin]),
        "half_life_seconds": tuning.half_life,
        "half_lives_tried": tuning.tried,
        "delays": [{"seconds": seconds, "share": share} for seconds, share in delays.tolist()],
        "prompted_share": fit.prompted / history.actions.sum().item(),
        "mean_p": float(p.mean(dtype=np.float64)),
        "variances": {
            "sway": fit.sway.variance,
            "openness": fit.openness.variance,
            "edge": fit.params.edge_variance,
        },
        "signs": measure_signs(history, delay.last_bin),
        "topics": [],
    }


def _moment(seconds: float) -> str:
    return f"{np.datetime64(int(seconds), 's')}Z"
