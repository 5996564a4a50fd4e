"""tables -> checked campaign -> graphs -> the planner's loop -> simulation -> Delta."""

import functools
import time
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any, Literal

import numpy as np
import pyarrow as pa

from socialads_spark.campaign.graphs import Graphs
from socialads_spark.campaign.reading import read_campaign
from socialads_spark.campaign.served import served_wave
from socialads_spark.engines.base import RanksPages
from socialads_spark.engines.choice import start_engine, unpack_graphframe
from socialads_spark.errors import InputError
from socialads_spark.lake.publish import check_destination, read_run, run_key
from socialads_spark.lake.results import RunTables
from socialads_spark.planning.believe import believe
from socialads_spark.planning.planner import next_wave, plan_wave
from socialads_spark.planning.wave import Allocation, Wave
from socialads_spark.progress import Progress, counted
from socialads_spark.result import Result
from socialads_spark.scoring.figures import TOTALS, Bound, Scored, score
from socialads_spark.scoring.limits import broken_limits
from socialads_spark.scoring.rows import run_tables
from socialads_spark.scoring.upper_bound import upper_bound
from socialads_spark.scoring.warnings import warn_of_results
from socialads_spark.settings import Settings, require

OPTIONAL_TABLES = ("users", "audiences", "clicks", "shown", "engaged")
CAMPAIGN_TABLES = ("edges", "ads", *OPTIONAL_TABLES)
COMPARED = ("fit", "paper", "myopic", "degree", "pagerank", "random")

_Need = Literal["required", "if available", "no"]


@contextmanager
def _prepared(
    places: Mapping[str, Any],
    wanted: Sequence[str],
    settings: Settings,
    progress: Progress,
    out: Any = None,
    pagerank: _Need = "no",
) -> Iterator[Callable[[str], Wave]]:
    """Everything that can be refused is refused before a graph is built."""
    tables = unpack_graphframe({name: places.get(name) for name in wanted}, settings)
    require(tables, *(name for name in wanted if name not in OPTIONAL_TABLES))
    # Not in `Settings`, as `report` and `learn` may share a market's config, and have no --now.
    for name in ("wave_length", "attention_window"):
        if getattr(settings, name) and not settings.now:
            raise InputError(f"--{name.replace('_', '-')} needs --now.")
    if settings.run_id is not None:
        run_key(settings.run_id)
    with progress.stage("start"):
        engine = start_engine(settings, tables, graphframes=pagerank != "no")
    with closing(engine):
        if pagerank == "required" and not isinstance(engine, RanksPages):
            raise InputError("The pagerank baseline runs on GraphFrames. Add --engine spark.")
        if out is not None:
            engine.expect_writes()
        with progress.stage("read"):
            campaign = read_campaign(engine, tables, progress)
            if out is not None:
                check_destination(engine.store(out), campaign.user_type)
        edges = campaign.inputs["edges"]["rows"]
        progress.note(
            f"Read {counted(len(campaign.ads), 'ad')}, {counted(campaign.users, 'user')} and "
            f"{counted(edges, 'edge row')} on the {engine.name} engine"
        )
        with progress.stage("graphs"):
            graphs = Graphs(engine, campaign, progress)
        inputs = campaign.inputs | {"edges": campaign.inputs["edges"] | graphs.dropped}
        campaign = replace(campaign, inputs=inputs, recipes=[])  # those may hold the edge rows
        pa.default_memory_pool().release_unused()  # it would keep their memory for more rows
        beliefs = believe(engine, campaign, graphs, progress)
        yield functools.partial(next_wave, engine, campaign, graphs, beliefs, progress)


def _scored(wave: Wave, allocation: Allocation, objective: str) -> Scored:
    with wave.progress.stage("simulate"):
        return score(wave, allocation, objective)


def _bound(wave: Wave, scored: Scored, allocation: Allocation) -> Bound:
    with wave.progress.stage("bound"):
        return upper_bound(wave, scored, allocation.plan)


def _result(
    wave: Wave, allocation: Allocation, algorithm: str, broken: Sequence[str] = ()
) -> Result:
    engine, campaign, settings = wave.engine, wave.campaign, wave.engine.settings
    scored = _scored(wave, allocation, settings.objective)
    bound = _bound(wave, scored, allocation)
    warn_of_results(wave, scored)
    run_id = settings.run_id or f"{datetime.now(UTC):%Y%m%dT%H%M%SZ}-{uuid.uuid4().hex[:8]}"
    tables = run_tables(engine, campaign, scored, bound, algorithm, run_id, wave.progress, broken)
    return Result(tables, engine)


def allocate(places: Mapping[str, Any], settings: Settings, progress: Progress) -> Result:
    out, algorithm = places.get("out"), settings.algorithm
    if settings.objective == "risk" and algorithm != "fit":
        raise InputError(
            f"--algorithm {algorithm} plans for the average campaign. Use --algorithm fit, or "
            "--objective average."
        )
    pagerank: _Need = "required" if algorithm == "pagerank" else "no"
    with _prepared(places, CAMPAIGN_TABLES, settings, progress, out, pagerank) as new_wave:
        wave = new_wave(settings.objective)
        if served := served_wave(wave.engine, wave.campaign, out, progress):
            return Result(served, wave.engine)
        result = _result(wave, plan_wave(wave, algorithm), algorithm)
    del wave, new_wave  # the graphs need not outlast the engine
    if out is not None:
        with progress.stage("write"):
            result.write(out)
    return result


def evaluate(places: Mapping[str, Any], settings: Settings, progress: Progress) -> Result:
    with _prepared(places, (*CAMPAIGN_TABLES, "allocation"), settings, progress) as new_wave:
        wave = new_wave(settings.objective)
        seeds = [
            users[np.sort(np.unique(users, return_index=True)[1])] for users in wave.campaign.given
        ]
        broken = broken_limits(wave.campaign)
        for limit in broken:
            progress.warn(f"Broken limit, {limit}")
        return _result(wave, Allocation(seeds, np.zeros(len(seeds))), "given", broken)


def compare(
    places: Mapping[str, Any], settings: Settings, progress: Progress
) -> list[dict[str, Any]]:
    """One row for each algorithm. All are scored on the same random streams."""
    rows, bound = [], None
    with _prepared(
        places, CAMPAIGN_TABLES, settings, progress, pagerank="if available"
    ) as new_wave:
        for algorithm in COMPARED:
            wave = new_wave(settings.objective if algorithm == "fit" else "average")
            if algorithm == "pagerank" and not isinstance(wave.engine, RanksPages):
                continue
            progress.note(f"Running {algorithm}")
            start = time.perf_counter()
            try:
                allocation = plan_wave(wave, algorithm)
            except InputError as error:
                if algorithm != "pagerank":
                    raise
                progress.warn(f"Left out pagerank. {error}")
                continue
            scored = _scored(wave, allocation, settings.objective)
            seconds = time.perf_counter() - start
            bound = bound or _bound(wave, scored, allocation)
            del allocation
            rows.append(
                {
                    "algorithm": algorithm,
                    "objective": settings.objective,
                    "seeds": sum(map(len, scored.seeds)),
                    **{name: scored.total(name) for name in TOTALS},
                    "utility": scored.utility,
                    "attention_cost": scored.attention_cost,
                    "upper_bound": bound.value,
                    "proven_share": scored.proven_share(bound),
                    "seconds": round(seconds, 3),
                }
            )
    return rows


def stored_result(places: Mapping[str, Any], settings: Settings) -> Result:
    require(places, "out")
    with closing(start_engine(settings, {})) as engine:
        return Result(read_run(engine.store(places["out"]), settings.run_id), engine)


def stored_run(out: Any, settings: Settings) -> RunTables:
    """Users' copies of an earlier quality gate call this."""
    return stored_result({"out": out}, settings)._tables
