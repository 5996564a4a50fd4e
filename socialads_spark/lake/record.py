"""The runs at a destination, and the rule that none which was served is replaced or displaced."""

import json
import time
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from functools import cached_property
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from socialads_spark.errors import InputError
from socialads_spark.lake import publish, statements
from socialads_spark.lake.canonical import canonical, digest
from socialads_spark.lake.publish import ATTEMPT, RUN_KEY, Row, Store, wave_length, whole_run
from socialads_spark.lake.results import RunTables
from socialads_spark.progress import counted, name_some
from socialads_spark.sources.times.parsing import DAY

LATER_ROWS = "rows_since_now"  # in a run's inputs: those of a log from its same_id wave's time
BUDGETS = ("budget", "daily_budget", "group_budget")
# A job may start the next wave early, once this share of a wave is over: with the same ads, or any.
EARLIEST, EARLIEST_WITH_MORE = 0.5, 0.9
TRIAL = "To try something out, give this destination as --earlier, and another --out."


class Record:
    """What is stored at a destination. Each part is read once."""

    def __init__(self, store: Store) -> None:
        self.store = store
        self._ads: dict[str, pa.Table] = {}

    @cached_property
    def runs(self) -> list[Row]:
        """In the order in which they finished."""
        return publish.all_runs(self.store)

    @cached_property
    def waves(self) -> list[Row]:
        return publish.waves_among(self.runs)

    def ads_of(self, runs: Sequence[Row]) -> list[pa.Table]:
        """Return each run's `ad_results`. A run that is half replaced has none."""
        if new := {run[RUN_KEY]: run[ATTEMPT] for run in runs if run[RUN_KEY] not in self._ads}:
            keys = (publish.run_key(run["run_id"]) for run in runs if run[RUN_KEY] in new)
            rows = self.store.read("ad_results", publish.is_run(*keys))
            for key, attempt in new.items():
                is_its = pc.and_(pc.equal(rows[RUN_KEY], key), pc.equal(rows[ATTEMPT], attempt))
                self._ads[key] = rows.filter(is_its)
        return [self._ads[run[RUN_KEY]] for run in runs]


def parsed(ads: pa.Table) -> list[Row]:
    """Return rows of `ad_results` with what their JSON columns hold."""
    return [
        row | {name: json.loads(row.get(name) or "{}") for name in ("terms", "delivery", "logged")}
        for row in ads.to_pylist()
    ]


class NewRun(NamedTuple):
    """A run that is to be stored."""

    run_id: str | None
    now: float | None  # seconds since 1970; None outside a market, like `end`
    end: float | None
    settings: Mapping[str, Any]
    inputs: Mapping[str, Any]
    terms: Mapping[str, Mapping[str, Any]]  # of each ad that has not ended


class Served(NamedTuple):
    tables: RunTables
    evidence: str


def write_run(store: Store, tables: RunTables) -> None:
    """Publish a run, unless that would replace or displace one that was served."""
    run, ads = tables.run, tables.ad_results.select(["ad_id", "status", "terms"]).to_pylist()
    if tables.is_pruned:
        raise InputError(f"Run {run['run_id']!r} has been pruned, so it cannot be stored again.")
    terms = {ad["ad_id"]: json.loads(ad["terms"] or "{}") for ad in ads if ad["status"] != "ended"}
    now, end = (run[name] and run[name].timestamp() for name in ("now", "wave_end"))
    new = NewRun(run["run_id"], now, end, run["settings"], run["inputs"], terms)

    def may_write() -> bool:
        served = served_run(Record(store), new)
        if served and digest(served.tables) != digest(canonical(tables)):
            raise InputError(
                f"Run {new.run_id!r} at {store} counts as served, as {served.evidence}, so it is "
                "not replaced. Write this one to another destination."
            )
        return not served

    publish.publish(store, tables, may_write)


def served_run(record: Record, new: NewRun) -> Served | None:
    """Return the served run of which the new one is a plain rerun, or None if it may be stored.

    Raises InputError where it is neither.
    """
    if same_id := next((run for run in record.runs if run["run_id"] == new.run_id), None):
        _check_id(record, same_id, new)
        if served := _served(record, same_id, new):
            return served
    if not (waves := [run for run in record.waves if run is not same_id]):
        return None
    if new.now is None:
        _check_outside_market(record, waves[-1], new)
        return None
    _check_not_far_ahead(record, waves[-1], new.now, new.end or new.now)
    begun = [run for run in record.waves if run["now"].timestamp() <= new.now]
    return _overlapped(record, begun[-1], new) if begun and begun[-1] is not same_id else None


def has_logs(inputs: Mapping[str, Any]) -> bool:
    return "shown" in inputs or "engaged" in inputs


def waves_left(run: Row) -> int:
    return json.loads(run["settings"]).get("waves_left", 1)


def _check_id(record: Record, run: Row, new: NewRun) -> None:
    """Refuse an id that belongs to another wave."""
    if run.get("now"):
        begins = run["now"].timestamp()
        is_mistyped = new.now is not None and begins > max(new.now, time.time())
        if new.now == begins or is_mistyped:
            return
        other = f"the wave of {_when(run['now'])}"
    else:
        is_next = new.settings.get("waves_left", 1) < waves_left(run) and has_logs(new.inputs)
        is_flight = waves_left(run) > 1 or has_logs(json.loads(run["inputs"]))
        if not (is_flight if new.now else is_next):
            return
        other = f"a flight's wave, with {waves_left(run)} left"
    raise InputError(
        f"--run-id {new.run_id!r} at {record.store} is that of {other}, which may have been "
        "served. Give each wave a --run-id of its own, such as its date."
    )


def _served(record: Record, run: Row, new: NewRun) -> Served | None:
    """A run that was interrupted is not returned, as a rerun must mend it."""
    if run.get("now"):
        is_same_wave = run["now"].timestamp() == new.now
        evidence = _market_went_on(record, run, new) if is_same_wave else None
    else:
        evidence = _flight_went_on(record, run)
    if evidence and (tables := whole_run(record.store, run)):
        return Served(tables, evidence)
    return None


def _market_went_on(record: Record, run: Row, new: NewRun) -> str | None:
    store, last = record.store, record.waves[-1]
    if last["now"] > run["now"]:
        return f"the wave {last['run_id']!r} comes after it"
    for log in ("shown", "engaged"):
        if rows := new.inputs.get(log, {}).get(LATER_ROWS):
            return f"--{log} has {counted(rows, 'row')} from its time"
    if (schema := store.schema(statements.TABLE)) and "now" in schema.names:
        billed = store.read(statements.TABLE, "true", ["now"])["now"].unique().to_pylist()
        if any(now > run["now"] for now in billed):
            return "a stored statement covers its time"
    return None


def _flight_went_on(record: Record, run: Row) -> str | None:
    """Name a run that was planned later, for one of the same ads, on a log of the flight."""
    for later in record.runs:
        if later["finished_at"] > run["finished_at"] and has_logs(json.loads(later["inputs"])):
            ours, theirs = ({*ads["ad_id"].to_pylist()} for ads in record.ads_of([run, later]))
            if ours & theirs:
                return f"the wave {later['run_id']!r} was planned after it"
    return None


def _check_outside_market(record: Record, last: Row, new: NewRun) -> None:
    live = [ad["ad_id"] for ad in parsed(*record.ads_of([last])) if ad["status"] != "ended"]
    if shared := [ad_id for ad_id in live if ad_id in new.terms]:
        raise InputError(
            f"{record.store} holds a market that runs {name_some(shared)}, and this run has no "
            "--now. Give --now to plan its next wave, or another --out."
        )


def _check_not_far_ahead(record: Record, last: Row, now: float, end: float) -> None:
    """A wave of a mistyped year would stay the latest until that year."""
    if now - max(last["now"].timestamp() + wave_length(last), time.time()) > max(end - now, DAY):
        raise InputError(
            f"--now {_when(datetime.fromtimestamp(now, UTC))} is far ahead of both today and the "
            f"latest wave at {record.store}, {last['run_id']!r}. Check the date. {TRIAL}"
        )


def _overlapped(record: Record, wave: Row, new: NewRun) -> Served | None:
    """Refuse a run that would be served in place of a wave that has begun under another id."""
    assert new.now is not None
    length = wave_length(wave)
    elapsed = new.now - wave["now"].timestamp()
    if elapsed >= EARLIEST_WITH_MORE * length:
        return None
    stored = parsed(*record.ads_of([wave]))
    sold = {(ad["ad_id"], *map(ad["terms"].get, BUDGETS)) for ad in stored}
    has_more = any((ad, *map(terms.get, BUDGETS)) not in sold for ad, terms in new.terms.items())
    if elapsed:
        takes_over = new.end is not None and new.end <= wave["now"].timestamp() + length
        moves = new.settings.get("zone") not in (None, json.loads(wave["settings"]).get("zone"))
        if takes_over or moves or (elapsed > EARLIEST * length and not has_more):
            return None
        remedy = f"To plan the rest of it anew, give --wave-length {length - elapsed:.0f}s."
    else:
        served = _served(record, wave, new)
        if not (has_more or (served and new.run_id)):
            return served
        remedy = f"To rerun it, give --run-id {wave['run_id']!r}."
    raise InputError(
        f"This run would be served in place of {wave['run_id']!r} at {record.store}, the wave of "
        f"{_when(wave['now'])}. {TRIAL} {remedy}"
    )


def _when(moment: datetime) -> str:
    return f"{moment.astimezone(UTC):%Y-%m-%d %H:%M} UTC"
