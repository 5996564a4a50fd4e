"""The checked values of the keywords, from flags, a TOML config or Python alike."""

import difflib
import json
import math
import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import fields
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar
from zoneinfo import ZoneInfo, available_timezones

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PrivateAttr,
    ValidationError,
    ValidationInfo,
    model_validator,
)

from socialads_spark.errors import InputError
from socialads_spark.keywords import (
    FLAGS,
    MOST_ATTENTION,
    Algorithm,
    DecimalMark,
    Direction,
    EngineName,
    Objective,
    PlayKeywords,
    Problem,
    Shortage,
    flag_of,
)
from socialads_spark.machine import memory_cap
from socialads_spark.policy import Policy
from socialads_spark.sources.columns.schemas import SCHEMAS
from socialads_spark.sources.times.zones import zone_named
from socialads_spark.storage.locations import HIDDEN, redact

Model = TypeVar("Model", bound=BaseModel)
MOST_DEVIATION = 3  # of a logarithm; a larger number is more likely a percentage
MOST_OVERSHOOT_COST = 100  # no trials could tell a rarer overshoot than one in so many
_SECONDS = {"second": 1, "minute": 60, "hour": 3_600, "day": 86_400, "week": 604_800}
LONGEST_SPAN, YEARS = 36_525 * _SECONDS["day"], range(1971, 3000)
_UNITS = _SECONDS | {name[0]: _SECONDS[name] for name in _SECONDS} | {"sec": 1, "min": 60}


def _not_a_switch(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("give a number")
    return value


def _as_text(value: object) -> object:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _items(value: object, form: str) -> list[tuple[str, Any]]:
    """Return the keys and values of a flag, whose commas may part its pairs, or of a table.

    TOML turns the key `edges.src` into a table within a table.
    """
    if isinstance(value, Mapping):
        return [
            item
            for key, inner in value.items()
            for item in (
                [(f"{key}.{name}", text) for name, text in inner.items()]
                if isinstance(inner, Mapping)
                else [(str(key), inner)]
            )
        ]
    texts = value if isinstance(value, list | tuple) else [value]
    if not all(isinstance(text, str) and "=" in text for text in texts):
        raise ValueError(f"give {form}")
    pairs = (pair for text in texts for pair in re.split(r",(?=\s*[\w.-]+=)", str(text)))
    return [(key.strip(), text) for key, _, text in (pair.partition("=") for pair in pairs)]


def _as_pairs(value: object) -> dict[str, Any]:
    pairs = _items(value, "NAME=VALUE pairs")
    return {key: str(text).lower() if isinstance(text, bool) else text for key, text in pairs}


def _as_keyed_pairs(value: object) -> dict[str, Any]:
    return {_as_key(key): text for key, text in _items(value, "NAME=VALUE pairs")}


def _as_conditions(value: object) -> dict[str, Any]:
    """Flags give `TABLE:CONDITION`. A table has one condition, or a list of several."""
    if isinstance(value, Mapping):
        lists = ((t, c if isinstance(c, list | tuple) else [c]) for t, c in value.items())
        pairs = [(table, "true" if c is True else c) for table, texts in lists for c in texts]
    else:
        texts = value if isinstance(value, list | tuple) else [value]
        pairs = [str(text).partition(":")[::2] for text in texts]
    tables, found = [schema.name for schema in SCHEMAS], dict[str, list[str]]()
    for table, text in pairs:
        if (name := str(table).strip().lower()) not in tables or not isinstance(text, str):
            raise ValueError(f"give TABLE:CONDITION, where TABLE is one of {', '.join(tables)}")
        if not text.strip():
            raise ValueError(f'give a condition for {name}, as in "{name}:deleted_at is null"')
        found.setdefault(name, []).append(text.strip())
    return {name: texts[0] if len(texts) == 1 else texts for name, texts in found.items()}


def _as_choices(value: object) -> dict[str, list[Any]]:
    """Flags give `KEY=A,B`. Python and TOML give each key a list, or one value."""
    choices: dict[str, list[Any]] = {}
    for key, given in _items(value, "KEY=A,B, as in attention=2,3"):
        if isinstance(given, str):
            given = [word.strip() for word in given.split(",") if word.strip()]
        choices.setdefault(_as_key(key), []).extend(
            given if isinstance(given, Iterable) else [given]
        )
    return choices


def _as_key(name: object) -> str:
    return str(name).strip().replace("-", "_")


def read_span(value: Any, may_be_zero: bool = False) -> float:
    """Return the seconds of a `timedelta`, or of text such as `36h`."""
    text = f"{value.total_seconds():f}s" if isinstance(value, timedelta) else str(value)
    span = re.fullmatch(r"(\d{1,12}(?:\.\d+)?) *([a-z]*)", text.strip().lower())
    if span and not float(span[1]) and may_be_zero:
        return 0.0
    if span and float(span[1]):
        # Not `ms`, which is no plural of `m`.
        unit = span[2].removesuffix("s") if len(span[2]) > 2 else span[2]
        if float(span[1]) * _UNITS.get(unit, 0) > LONGEST_SPAN:
            raise ValueError("give a span of at most 100 years")
        if unit in _UNITS:
            return float(span[1]) * _UNITS[unit]
    raise ValueError("give a span over zero with its unit (s, m, h, d or w), such as 36h")


def _read_limit(value: Any) -> float:
    return math.inf if str(value).strip().lower() == "none" else read_span(value, may_be_zero=True)


def _read_probability(value: Any) -> Any:
    if value == "weighted-cascade":
        return value
    with suppress(TypeError, ValueError, OverflowError):
        if 0 <= float(value) <= 1 and not isinstance(value, bool):
            return float(value)
    raise ValueError("give weighted-cascade, or a number from 0 to 1")


def _read_size(value: Any) -> int:
    size = re.fullmatch(r"(\d{1,18}(?:\.\d+)?) *([kmgt]?)i?b?", str(value).strip().lower())
    if not size:
        raise ValueError("give a size such as 512m or 2g")
    return int(float(size[1]) * 1024 ** " kmgt".index(size[2] or " "))


def _read_time(value: Any, about: ValidationInfo) -> datetime:
    try:
        time = datetime.fromisoformat(str(value).strip())
    except ValueError:
        raise ValueError("give a date or a time, as in 2026-04-07 or 2026-04-07T06:00Z") from None
    if time.year not in YEARS:
        raise ValueError(f"give a time in the years {YEARS[0]} to {YEARS[-1]}")
    given, now = getattr(value, "tzinfo", None), about.data.get("now")
    # A datetime's zone keeps its name, by which its clocks change. pytz calls that `zone`.
    name = about.data.get("zone") or getattr(given, "key", getattr(given, "zone", None))
    if time.tzinfo:
        return time.astimezone(ZoneInfo(name)) if name else time
    # An `until` with no zone is in that of `now`.
    return time.replace(tzinfo=ZoneInfo(name) if name else now.tzinfo if now else UTC)


def _read_zone(value: Any) -> str:
    if zone_named(str(value)):
        return str(value)
    close = difflib.get_close_matches(str(value), available_timezones(), 1, cutoff=0.5)
    raise ValueError(f"give a name of the tz database, such as {[*close, 'Europe/Berlin'][0]}")


def _as_columns(value: object) -> dict[str, Any]:
    known = {(schema.name, column.name) for schema in SCHEMAS for column in schema.columns}
    names = {name for table, column in known for name in (column, f"{table}.{column}")}
    if unknown := sorted((renamed := _as_pairs(value)).keys() - names):
        raise ValueError(f"{unknown[0]} is none of our columns; write e.g. edges.src=YOUR_NAME")
    return renamed


Count = Annotated[int, BeforeValidator(_not_a_switch), Field(ge=0)]
Number = Annotated[float, BeforeValidator(_not_a_switch), Field(ge=0, allow_inf_nan=False)]
KeyedPairs = Annotated[dict[str, Any], BeforeValidator(_as_keyed_pairs)]
Time = Annotated[datetime, BeforeValidator(_read_time)]
Chance = Annotated[Number, Field(le=1)]
Deviation = Annotated[Number, Field(gt=0, le=MOST_DEVIATION)]
Span = Annotated[float, BeforeValidator(read_span)]
SpanOrZero = Annotated[float, BeforeValidator(lambda span: read_span(span, may_be_zero=True))]


class GivenPriors(BaseModel):
    """The keys of `--priors`. A span is stored as seconds, under the name that `Priors` has."""

    delay: Span | None = Field(None, serialization_alias="usual_delay_seconds")
    delay_deviation: Deviation | None = None
    delay_shape: Number | None = Field(None, ge=0.5, le=8)
    odd_failure: Number | None = Field(None, gt=0, lt=1)
    unprompted: Number | None = Field(None, gt=0, lt=1)
    serve_rate: Chance | None = Field(None, gt=0)
    serve_deviation: Deviation | None = None
    wave_deviation: Deviation | None = None
    fade_chance: Chance | None = None
    half_life: Span | None = Field(None, serialization_alias="half_life_seconds")
    half_life_deviation: Deviation | None = None
    log_lag: SpanOrZero | None = Field(None, serialization_alias="log_lag_seconds")
    organic_patience: Span | None = Field(None, serialization_alias="organic_patience_seconds")
    memory_waves: Number | None = Field(None, ge=0.1)
    ctr: Chance | None = Field(None, gt=0)
    ctr_spread: Deviation | None = None
    fatigue: Chance | None = None
    organic_share: Number | None = Field(None, lt=1)


class SheetHints(BaseModel):
    """The keys of `--sheet`, each of which settles what a table of ads may leave open."""

    zero: Literal["unlimited", "nothing"] | None = None  # what a budget of 0 allows
    priority: Literal["highest", "lowest"] | None = None  # the number that wins
    amounts: Literal["units", "cents", "micros"] | None = None  # of the budgets and prices
    midnight: Literal["date", "time"] | None = None  # what an `end` at 00:00 with no zone is
    latest: str | None = None  # the column by which a history's rows are ordered


def checked_pairs(model: type[Model], flag: str, pairs: Mapping[str, Any]) -> Model:
    """Return the KEY=VALUE pairs of a flag as a model of them, or raise InputError."""
    if unknown := [key for key in pairs if key not in model.model_fields]:
        remedy = suggestion(unknown[0], list(model.model_fields))
        raise InputError(f"--{flag}: `{unknown[0]}` is an unknown key. {remedy}")
    try:
        return model(**pairs)
    except ValidationError as error:
        lines = (f"--{flag} {e['loc'][0]}={e['input']}: {_reason(e)}." for e in error.errors())
        raise InputError("\n".join(lines)) from None


class Settings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, coerce_numbers_to_str=True)

    attention: Count = Field(1, le=MOST_ATTENTION)
    max_seeds: Count | None = Field(None, lt=2**63)
    problem: Problem = "budgeted"
    user_penalty: Number | None = None
    total_penalty: Number | None = None
    algorithm: Algorithm = "fit"
    objective: Objective = "average"
    shortage: Shortage = "earn"
    overshoot_cost: Number = Field(1.0, le=MOST_OVERSHOOT_COST)
    waves_left: Count = Field(1, ge=1, le=100_000)
    zone: Annotated[str, BeforeValidator(_read_zone)] | None = None  # `now` is read in it
    now: Time | None = None
    since: Time | None = None
    restate: bool = False
    attribution_window: Annotated[float, BeforeValidator(_read_limit)] = 7 * _SECONDS["day"]
    server_stops: bool = False
    floor_cpm: Number = 0.0
    sheet: KeyedPairs = {}
    wave_length: Span | None = None  # None for a day
    attention_window: Span | None = None
    max_seeds_per_wave: Count | None = Field(None, lt=2**63)
    appeal_deviation: Number | None = Field(None, le=MOST_DEVIATION)
    ctr_deviation: Number | None = Field(None, le=MOST_DEVIATION)
    priors: KeyedPairs = {}
    direction: Direction = "influences"
    probability: Annotated[Any, BeforeValidator(_read_probability)] | None = None
    precision: Number = Field(0.003, ge=1e-9, lt=1)
    memory: Annotated[int, BeforeValidator(_read_size)] | None = None
    window: Span | None = None
    seed: Annotated[int, BeforeValidator(_not_a_switch)] = 0
    run_id: str | None = Field(None, min_length=1)
    engine: EngineName = "auto"
    staging: Annotated[str | None, BeforeValidator(_as_text)] = None
    cores: Count | None = Field(None, ge=1, le=100_000)
    columns: Annotated[dict[str, str], BeforeValidator(_as_columns)] = {}
    where: Annotated[dict[str, str | list[str]], BeforeValidator(_as_conditions)] = {}
    encoding: str | None = None
    decimal: DecimalMark | None = None
    storage_options: Annotated[dict[str, str], BeforeValidator(_as_pairs)] = Field({}, repr=False)
    # Those of `simulate`, which checks the last three in `play/options.py`.
    until: Time | None = None
    plays: Count = Field(4, ge=1)
    against: Any = ("blind", "followers", "ranked")
    vary: Annotated[dict[str, list[Any]], BeforeValidator(_as_choices)] = {}
    world: KeyedPairs = {}

    _given: dict[str, Any] = PrivateAttr({})  # the values before they were read

    @model_validator(mode="before")
    @classmethod
    def _pace_for_risk(cls, values: dict[str, Any]) -> dict[str, Any]:
        is_paced = {"waves_left", "now"} & values.keys() and values.get("algorithm", "fit") == "fit"
        return {"objective": "risk"} | values if is_paced else values

    @model_validator(mode="after")
    def _check_penalties(self) -> Self:
        given = [self.user_penalty is not None, self.total_penalty is not None]
        if self.problem == "unconstrained" and not all(given):
            raise ValueError("--problem unconstrained needs --user-penalty and --total-penalty")
        if self.problem == "budgeted" and any(given):
            raise ValueError("--user-penalty and --total-penalty need --problem unconstrained")
        return self

    @model_validator(mode="after")
    def _check_clock(self) -> Self:
        if self.now and "waves_left" in self.model_fields_set:
            raise ValueError("--now paces each ad by its own dates, so leave out --waves-left")
        if self.attention_window and self.attention_window < (self.wave_length or _SECONDS["day"]):
            raise ValueError("--attention-window must be at least --wave-length, 1d by default")
        return self

    def conditions(self, table: str) -> list[str]:
        found = self.where.get(table, [])
        return [found] if isinstance(found, str) else found

    @property
    def policy(self) -> Policy:
        values = {field.name: getattr(self, field.name) for field in fields(Policy)}
        priors = checked_pairs(GivenPriors, "priors", self.priors)
        values["priors"] = priors.model_dump(by_alias=True, exclude_none=True)
        values["memory"] = memory_cap(self.memory)
        return Policy(**values)

    def changed(self, values: Mapping[str, Any]) -> "Settings":
        """Return the settings as if they had been given with these values. None leaves one out."""
        priors = {key.removeprefix("priors."): value for key, value in values.items() if "." in key}
        others = {key: value for key, value in values.items() if "." not in key}
        return resolve(self._given | others | {"priors": self.priors | priors})[1]

    def public(self) -> dict[str, Any]:
        """What may be stored: storage options keep their names only."""
        unstored = {"run_id", "window", "priors", "since", "restate", *PlayKeywords.__annotations__}
        window = self.attribution_window
        return self.model_dump(exclude=unstored) | {
            "attribution_window": window if window < math.inf else None,
            "now": self.now and self.now.isoformat(),
            "zone": self.zone or getattr(self.now and self.now.tzinfo, "key", None),
            "storage_options": dict.fromkeys(self.storage_options, HIDDEN),
            "staging": self.staging and redact(self.staging, self.storage_options),
        }


# Keys of a config that say what to read and write, not how to run.
PLACES = tuple(name for name in FLAGS if name not in Settings.model_fields and name != "config")


def require(places: Mapping[str, Any], *names: str) -> None:
    if missing := [f"--{name}" for name in names if places.get(name) is None]:
        raise InputError(f"Give {' and '.join(missing)}, as flags or in --config.")


def resolve(given: Mapping[str, Any]) -> tuple[dict[str, Any], Settings]:
    """Lay what was given over its `config` file, and part the places from the settings."""
    values = {name: value for name, value in given.items() if value is not None}
    if "config" in values:
        values = _laid_over(_read_config(Path(str(values.pop("config")))), values)
    known = [*PLACES, *Settings.model_fields]
    if unknown := [name for name in values if name not in known]:
        raise InputError(
            "\n".join(f"Unknown setting `{n}`. {suggestion(n, known)}" for n in unknown)
        )
    places = {name: values.pop(name) for name in PLACES if name in values}
    for name in ("out", "earlier"):
        if not isinstance(places.get(name, ""), str | os.PathLike):
            raise InputError(
                f"--{name} {places[name]!r}: give a folder, a URI or a catalog schema."
            )
    try:
        settings = Settings(**values)
    except ValidationError as error:
        raise InputError("\n".join(map(_describe, error.errors()))) from None
    checked_pairs(GivenPriors, "priors", settings.priors)
    checked_pairs(SheetHints, "sheet", settings.sheet)
    settings._given = values
    return places, settings


def _laid_over(config: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """Pairs win one by one, so that a flag can add a secret to the options of a config."""
    values = config | given
    readers = {"columns": _as_pairs, "storage_options": _as_pairs, "where": _as_conditions}
    readers |= {"vary": _as_choices, **dict.fromkeys(("world", "priors", "sheet"), _as_keyed_pairs)}
    for name in readers.keys() & config.keys() & given.keys():
        with suppress(TypeError, ValueError):  # left for `Settings` to explain
            values[name] = readers[name](config[name]) | readers[name](given[name])
    return values


def _read_config(path: Path) -> dict[str, Any]:
    try:
        data = path.read_bytes()
        config = tomllib.loads(data.decode(json.detect_encoding(data)))  # by its byte-order mark
    except RecursionError:
        raise InputError(f"--config: {path} is nested too deeply. No setting needs that.") from None
    except OSError as error:
        raise InputError(f"--config: cannot read {path}: {error.strerror}.") from None
    except ValueError as error:
        raise InputError(f"--config: {path} is not TOML in UTF-8: {error}.") from None
    if "run_id" in config or "run-id" in config:  # an unquoted date is a fair run id
        config["run_id"] = str(config.pop("run-id", config.get("run_id")))
    return {name.replace("-", "_"): value for name, value in config.items()}


def suggestion(name: str, known: list[str]) -> str:
    """Return the remedy for a key that is none of the known ones."""
    close = difflib.get_close_matches(name.lower(), known, 1)
    return f"Did you mean `{close[0]}`?" if close else f"The settings are: {', '.join(known)}."


def _reason(error: Any) -> str:
    """Return what one of pydantic's errors says, as the rest of a sentence."""
    reason = error["msg"].removeprefix("Value error, ")
    return f"{reason[0].lower()}{reason[1:]}"


def _describe(error: Any) -> str:
    if not error["loc"]:
        return f"{_reason(error)}."
    name = str(error["loc"][0])
    shown = "" if name == "storage_options" else f" {error['input']!r}"
    return f"{flag_of(name)}{shown}: {_reason(error)}."
