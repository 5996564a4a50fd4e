"""graph and log -> pairs of friends -> tuning -> fit on all -> back-test -> topics -> Delta."""

import uuid
from collections.abc import Mapping
from contextlib import closing
from datetime import UTC, datetime
from typing import Any

import numpy as np
import pyarrow as pa

from socialads_spark.engines.base import Engine
from socialads_spark.engines.choice import start_engine
from socialads_spark.lake.model import Summary, check_destination, edges_table, publish
from socialads_spark.learning.fit.appeal import deviation_with_range
from socialads_spark.learning.fit.fitting import Fitter
from socialads_spark.learning.fit.pooling import Fit
from socialads_spark.learning.fit.topics import fit_topics
from socialads_spark.learning.judge.backtest import backtest
from socialads_spark.learning.judge.findings import findings, measure_signs
from socialads_spark.learning.judge.tuning import Tuning, tune
from socialads_spark.learning.prepare.history import History, read_history
from socialads_spark.progress import Progress, counted
from socialads_spark.settings import Settings, require

_SETTINGS = (
    "window",
    "direction",
    "seed",
    "columns",
    "where",
    "encoding",
    "decimal",
    "cores",
    "staging",
)


def learn(
    places: Mapping[str, Any], settings: Settings, progress: Progress
) -> tuple[pa.Table, Summary, Engine]:
    """Return the edges with their chances, how far they can be trusted, and the engine that ran."""
    require(places, "edges", "actions")
    tables, out = {name: places[name] for name in ("edges", "actions")}, places.get("out")
    if hasattr(type(tables["edges"]), "vertices"):  # a GraphFrame
        tables["edges"] = tables["edges"].edges
    with progress.stage("start"):
        engine = start_engine(settings, tables)
        store = None if out is None else engine.store(out)
    with closing(engine):
        if store is not None:
            engine.expect_writes()
            check_destination(store, ["edges"])
        history = read_history(engine, tables, progress)
        progress.note(
            f"Read {counted(len(history.network.src), 'edge')} and "
            f"{counted(history.clock.actions, 'action')} on the {engine.name} engine"
        )
        fitter = Fitter(engine, history, progress)
        with progress.stage("tune"):
            tuning = tune(fitter)
        with progress.stage("fit"):
            plain = fitter.extended(tuning.fit, history.last)
            earlier, fit = (
                fitter.recent(start, [tuning.half_life])[0] if tuning.half_life else start
                for start in (tuning.fit, plain)
            )
            ((p, rate),) = fitter.chances([fit])
        with progress.stage("backtest"):
            figures = {
                "from": _moment(earlier.common.period.end),
                **backtest(fitter, earlier, plain),
            }
        summary = _summary(engine, history, tuning, fit, p) | {"backtest": figures}
        likelihood = fit.appeal.likelihood
        if history.topics:
            with progress.stage("topics"):
                p, summary["topics"], likelihood = fit_topics(fitter, plain, fit, p, rate)
    deviation, *ends = deviation_with_range(likelihood)
    summary |= {"appeal_deviation": deviation, "appeal_deviation_range": ends}
    summary |= {"warnings": list(progress.warnings), "findings": findings(summary)}
    summary |= {"timings": dict(progress.timings), "finished_at": datetime.now(UTC).isoformat()}
    network = history.network
    dst = np.repeat(np.arange(network.users, dtype=np.int32), np.diff(network.friend_starts))
    edges = edges_table(history.ids.take(network.src), history.ids.take(dst), p, summary)
    if store is not None:
        with progress.stage("write"):
            publish(store, {"edges": edges})
    return edges, summary, engine


def _summary(engine: Engine, history: History, tuning: Tuning, fit: Fit, p: np.ndarray) -> Summary:
    settings, clock, delay = engine.settings, history.clock, fit.common.delay
    shown = settings.public() | {"window": settings.window}
    bins = slice(delay.last_bin + 1)
    run_id = settings.run_id or f"{datetime.now(UTC):%Y%m%dT%H%M%SZ}-{uuid.uuid4().hex[:8]}"
    return {
        "run_id": run_id,
        "engine": engine.name,
        "settings": {name: shown[name] for name in _SETTINGS},
        "inputs": history.inputs,
        "users": history.network.users,
        "edges": len(p),
        "tried_edges": int(np.diff(history.network.follower_starts)[history.actions > 0].sum()),
        "actions": clock.actions,
        "items": clock.items,
        "first_action": _moment(history.first),
        "last_action": _moment(history.last),
        "window_seconds": float(clock.bounds[delay.last_bin]),
        "half_life_seconds": tuning.half_life,
        "half_lives_tried": tuning.tried,
        "delays": [
            {"seconds": seconds, "share": share}
            for seconds, share in zip(
                clock.bounds[bins].tolist(), delay.done[1:][bins].tolist(), strict=True
            )
        ],
        "prompted_share": fit.prompted / history.actions.sum().item(),
        "mean_p": float(p.mean(dtype=np.float64)),
        "variances": {
            "sway": fit.sway.variance,
            "openness": fit.openness.variance,
            "edge": fit.common.edge_variance,
        },
        "signs": measure_signs(history, delay.last_bin),
        "topics": [],
    }


def _moment(seconds: float) -> str:
    return f"{np.datetime64(int(seconds), 's')}Z"
