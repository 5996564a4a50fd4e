"""tables -> checked campaign -> graphs -> the planner's loop -> simulation -> Delta."""

import time
import uuid
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any, Literal

import numpy as np
import pyarrow as pa

from socialads_spark.campaign.day import Day
from socialads_spark.campaign.reading import Inputs, read_inputs
from socialads_spark.campaign.served import (
    counting_late_rows,
    served_wave,
    with_earlier,
    with_evidence,
)
from socialads_spark.campaign.sheet.preview import understood
from socialads_spark.campaign.witness import Witness
from socialads_spark.engines.base import Engine, RanksPages
from socialads_spark.engines.choice import start_engine, unpack_graphframe
from socialads_spark.errors import InputError
from socialads_spark.lake.pruning import prune_waves
from socialads_spark.lake.publish import WriteConflict, check_destination, read_run, run_key
from socialads_spark.lake.reach import read_reach, write_reach
from socialads_spark.lake.record import Record
from socialads_spark.planning.losses import loss_of
from socialads_spark.play.experiment import Experiment
from socialads_spark.play.options import options_of
from socialads_spark.play.results import results_of
from socialads_spark.progress import Progress
from socialads_spark.result import Result, Simulation
from socialads_spark.scoring.figures import TOTALS
from socialads_spark.scoring.limits import broken_limits
from socialads_spark.scoring.plans import score_plan
from socialads_spark.scoring.rows import run_tables
from socialads_spark.scoring.warnings import warn_of_results
from socialads_spark.session import Session
from socialads_spark.settings import Settings, read_span, require

OPTIONAL_TABLES = ("users", "audiences", "clicks", "shown", "engaged", "model")
CAMPAIGN_TABLES = ("edges", "ads", *OPTIONAL_TABLES)
COMPARED = ("fit", "paper", "myopic", "degree", "pagerank", "random")

_Need = Literal["required", "if available", "no"]


@contextmanager
def started(
    places: Mapping[str, Any],
    wanted: Sequence[str],
    settings: Settings,
    progress: Progress,
    pagerank: _Need = "no",
) -> Iterator[tuple[Engine, dict[str, Any]]]:
    """Yield the engine and the wanted tables, unless the settings alone show a fault."""
    tables = unpack_graphframe({name: places.get(name) for name in wanted}, settings)
    optional = OPTIONAL_TABLES if tables.get("model") is None else (*OPTIONAL_TABLES, "edges")
    require(tables, *(name for name in wanted if name not in optional))
    # Not in `Settings`, as `report` and `learn` may share a market's config, and have no --now.
    for name in ("wave_length", "attention_window", "attribution_window"):
        if name in settings.model_fields_set and not settings.now:
            raise InputError(f"--{name.replace('_', '-')} needs --now.")
    if settings.run_id is not None:
        run_key(settings.run_id)
    with progress.stage("start"):
        engine = start_engine(settings, tables, graphframes=pagerank != "no")
    with closing(engine):
        if pagerank == "required" and not isinstance(engine, RanksPages):
            raise InputError("The pagerank baseline runs on GraphFrames. Add --engine spark.")
        yield engine, tables


def _check_algorithms(variants: Sequence[Settings]) -> _Need:
    """Refuse an objective that an algorithm cannot plan for, and say whether any needs PageRank."""
    for settings in variants:
        if settings.objective == "risk" and settings.algorithm != "fit":
            raise InputError(
                f"--algorithm {settings.algorithm} plans for the average campaign. Use --algorithm "
                "fit, or --objective average."
            )
        earns = settings.shortage == "earn" and "shortage" in settings.model_fields_set
        if settings.algorithm != "fit" and (earns or settings.overshoot_cost != 1):
            raise InputError(
                f"--algorithm {settings.algorithm} follows a fixed rule. Use --algorithm fit, or "
                "leave out --shortage and --overshoot-cost."
            )
    return "required" if any(one.algorithm == "pagerank" for one in variants) else "no"


def earlier_of(places: Mapping[str, Any]) -> Any:
    return places.get("earlier", places.get("out"))


def _read(
    engine: Engine,
    tables: Mapping[str, Any],
    earlier: Any,
    progress: Progress,
    is_lasting: bool = False,
) -> tuple[Inputs, Witness | None]:
    """Return the checked tables with what the earlier waves add, and the witness of those."""
    if earlier is None:
        return read_inputs(engine, tables, progress, is_lasting=is_lasting), None
    witness = Witness(Record(engine.store(earlier)), engine.settings, progress)
    inputs = read_inputs(
        engine, tables, progress, earlier, is_lasting, with_absent=witness.with_absent
    )
    with progress.stage("read"):
        return inputs._replace(day=with_earlier(inputs.day, witness.record)), witness


def _session(
    engine: Engine, tables: Mapping[str, Any], earlier: Any, progress: Progress
) -> tuple[Session, Day]:
    (day, network, logs, *_), witness = _read(engine, tables, earlier, progress)
    day = witness.checked(day, logs.accounts) if witness else day
    return Session(engine, network, progress), day


def _with_graphs(session: Session, day: Day) -> Day:
    """Build the graphs, and return the day with what that showed of the edges among its inputs."""
    session.graphs(day)
    session.network.warn_of_dropped(session.progress)
    pa.default_memory_pool().release_unused()  # it would keep the edge rows' memory for more rows
    inputs = day.campaign.inputs
    inputs = inputs | {"edges": inputs["edges"] | session.network.dropped}
    return replace(day, campaign=replace(day.campaign, inputs=inputs))


def _result(
    session: Session, day: Day, given: Sequence[np.ndarray] = (), broken: Sequence[str] = ()
) -> Result:
    engine, progress = session.engine, session.progress
    scored, bounding = score_plan(session, day, loss_of(day.policy), given)
    with progress.stage("bound"):
        bound = bounding()
    warn_of_results(scored, progress)
    run_id = engine.settings.run_id or f"{datetime.now(UTC):%Y%m%dT%H%M%SZ}-{uuid.uuid4().hex[:8]}"
    algorithm = "given" if given else day.policy.algorithm
    return Result(run_tables(engine, progress, scored, bound, algorithm, run_id, broken), engine)


def _keep_reach(session: Session, out: Any, stored: Collection[str]) -> None:
    """Store what this run has swept of a large graph, so that the next one need not."""
    if (network := session.network).is_large and network.reach.keys() - stored:
        try:
            write_reach(session.engine.store(out), network.reach)
        except (OSError, InputError, WriteConflict) as error:
            session.progress.warn(f"The next run will sweep the graph again. {error}")


def allocate(places: Mapping[str, Any], settings: Settings, progress: Progress) -> Result:
    out, pagerank = places.get("out"), _check_algorithms([settings])
    with started(places, CAMPAIGN_TABLES, settings, progress, pagerank) as (engine, tables):
        if out is not None:
            engine.expect_writes()
        inputs, witness = _read(engine, tables, earlier_of(places), progress)
        session, day = Session(engine, inputs.network, progress), with_evidence(inputs.day)
        accounts = inputs.logs.accounts
        del inputs  # it holds the logs
        is_elsewhere = earlier_of(places) != out
        if out is not None:  # everything that can be refused is refused before a graph is built
            record = witness.record if witness and not is_elsewhere else Record(engine.store(out))
            with progress.stage("read"):
                check_destination(record.store, day.campaign.user_type)
                if served := served_wave(record, day, settings, progress):
                    return Result(served, engine)
        day = witness.checked(day, accounts) if witness else day
        elsewhere = witness.record if witness and is_elsewhere else None
        day = counting_late_rows(day, elsewhere, progress)
        day, stored = _with_graphs(session, day), {}
        if witness and day.clock and session.network.is_large:
            with progress.stage("read"):
                stored = read_reach(witness.record.store)
        session.network.reach.update(stored)
        result = _result(session, day)
        if out is not None:
            with progress.stage("write"):
                _keep_reach(session, out, stored)
    del session, day  # the graphs need not outlast the engine
    if out is not None:
        with progress.stage("write"):
            result.write(out)
    return result


def evaluate(places: Mapping[str, Any], settings: Settings, progress: Progress) -> Result:
    with started(places, (*CAMPAIGN_TABLES, "allocation"), settings, progress) as (engine, tables):
        session, day = _session(engine, tables, earlier_of(places), progress)
        day = _with_graphs(session, day)
        seeds = [users[np.sort(np.unique(users, return_index=True)[1])] for users in day.given]
        broken = [limit.text for limit in broken_limits(day, day.given)]
        for limit in broken:
            progress.warn(f"Broken limit, {limit}")
        _warn_of_one_wave(day, progress)
        return _result(session, day, seeds, broken)


def compare(
    places: Mapping[str, Any], settings: Settings, progress: Progress
) -> list[dict[str, Any]]:
    """One row for each algorithm. All are scored on the same random streams."""
    rows, bound = [], None
    with started(places, CAMPAIGN_TABLES, settings, progress, "if available") as (engine, tables):
        session, day = _session(engine, tables, earlier_of(places), progress)
        day = _with_graphs(session, day)
        for algorithm in COMPARED:
            if algorithm == "pagerank" and not isinstance(engine, RanksPages):
                continue
            fixed = replace(day.policy, objective="average", shortage="share", overshoot_cost=1.0)
            policy = replace(day.policy if algorithm == "fit" else fixed, algorithm=algorithm)
            progress.note(f"Running {algorithm}")
            start = time.perf_counter()
            try:
                scored, bounding = score_plan(
                    session, replace(day, policy=policy), loss_of(day.policy)
                )
            except InputError as error:
                if algorithm != "pagerank":
                    raise
                progress.warn(f"Left out pagerank. {error}")
                continue
            seconds = time.perf_counter() - start
            bound = bound or bounding()
            del bounding  # it holds the plan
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
        _warn_of_one_wave(day, progress)
    return rows


def _warn_of_one_wave(day: Day, progress: Progress) -> None:
    if day.clock:
        progress.warn(
            "The miss, the regret and the billing are of this one wave, as if no other followed, "
            "so an ad with days to go counts as short. To compare ways of planning over the whole "
            "market, use `socialads simulate`."
        )


@contextmanager
def experiment_of(
    places: Mapping[str, Any], settings: Settings, progress: Progress
) -> Iterator[Experiment]:
    """Yield a market that is ready to be played, with its engine running."""
    options, settings = options_of(settings), settings.model_copy(update={"run_id": None})
    pagerank = _check_algorithms([varied for _, varied in options.variants])
    with started(places, CAMPAIGN_TABLES, settings, progress, pagerank) as (engine, tables):
        inputs, witness = _read(engine, tables, earlier_of(places), progress, is_lasting=True)
        if witness:
            inputs = inputs._replace(day=witness.checked(inputs.day, inputs.logs.accounts))
        experiment = Experiment(engine, inputs, options, progress)
        del inputs  # it holds the edge rows, and the whole logs
        yield experiment


def simulate(places: Mapping[str, Any], settings: Settings, progress: Progress) -> Simulation:
    from socialads_spark.report.page import check_page, write_page
    from socialads_spark.report.simulation import render_simulation

    html = places.get("html")
    if html is not None:
        check_page(html, settings.storage_options)
    with experiment_of(places, settings, progress) as experiment:
        results = results_of(experiment, settings)
    if html is not None:
        written = write_page(render_simulation(results), html, settings.storage_options)
        progress.note(f"Wrote {written}")
    return Simulation(results)


def preview(places: Mapping[str, Any], settings: Settings, progress: Progress) -> dict[str, Any]:
    with started(places, ("ads", "audiences"), settings, progress) as (engine, tables):
        return understood(engine, tables, progress)


def prune(places: Mapping[str, Any], settings: Settings, progress: Progress) -> dict[str, Any]:
    require(places, "out", "keep")
    try:
        keep = read_span(places["keep"], may_be_zero=True)
    except ValueError as error:
        raise InputError(f"--keep {places['keep']!r}: {error}.") from None
    with closing(start_engine(settings, {})) as engine:
        return prune_waves(engine.store(places["out"]), keep, places.get("yes", False), progress)


def stored_result(places: Mapping[str, Any], settings: Settings) -> Result:
    require(places, "out")
    with closing(start_engine(settings, {})) as engine:
        return Result(read_run(engine.store(places["out"]), settings.run_id), engine)
