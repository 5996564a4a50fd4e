"""What `--vary`, `--world` and `--against` ask for, checked before any table is read."""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import Any, NamedTuple

from pydantic import BaseModel, Field

from socialads_spark.errors import InputError
from socialads_spark.policy import Policy
from socialads_spark.settings import (
    MOST_DEVIATION,
    Chance,
    GivenPriors,
    Number,
    Settings,
    Span,
    SpanOrZero,
    checked_pairs,
    suggestion,
)

OURS, RIVALS = "socialads", ("blind", "followers", "ranked")
MOST_VARIANTS = 100  # more would be no table to read
MOST_WAVES = 100_000  # of all plays together; at a second each, they take over a day
_VARIABLE = [field.name for field in fields(Policy) if field.name not in ("waves_left", "priors")]
_VARIABLE += [f"priors.{name}" for name in GivenPriors.model_fields]


class Departures(BaseModel):
    """The keys of `--world`: how it differs from the planner's beliefs. None leaves it to those."""

    serve_rate: Chance | None = None  # the share of the planned users who visit that are served
    # Users who find a post alone, as a share of its budget. A larger one is likely a percentage.
    organic: Number | None = Field(None, le=10)
    half_life: Span | None = None  # seconds in which a post's click rates and appeal halve
    log_lag: SpanOrZero | None = None  # the median seconds that a row takes to reach the logs
    chances: Number = Field(1.0, le=100)  # a factor on every post's appeal
    appeal_deviation: Number | None = Field(None, le=MOST_DEVIATION)
    ctr_deviation: Number | None = Field(None, le=MOST_DEVIATION)


class Options(NamedTuple):
    variants: list[tuple[dict[str, Any], Settings]]  # of our planner: what is varied, and all
    rivals: dict[str, Callable[..., Any] | None]  # None for one of RIVALS
    world: Departures
    plays: int

    def check_size(self, waves: int) -> None:
        planners = len(self.variants) + len(self.rivals)
        if (total := planners * self.plays * waves) > MOST_WAVES:
            raise InputError(
                f"That is {total:,} waves to plan ({planners:,} planners x {self.plays:,} plays x "
                f"{waves:,} waves), and the limit is {MOST_WAVES:,}. Give fewer --plays, fewer "
                "values in --vary, or an earlier --until."
            )


def options_of(settings: Settings) -> Options:
    if not settings.now:
        raise InputError("Give --now, the time of the first wave, as a flag or in --config.")
    world = checked_pairs(Departures, "world", settings.world)
    options = Options(_variants(settings), _rivals(settings.against), world, settings.plays)
    options.check_size(waves=1)
    return options


def _variants(settings: Settings) -> list[tuple[dict[str, Any], Settings]]:
    for key, values in settings.vary.items():
        if key not in _VARIABLE:
            raise InputError(f"--vary: `{key}` cannot be varied. {suggestion(key, _VARIABLE)}")
        if not values:
            raise InputError(f"--vary: `{key}` has no values. Give some, as in attention=2,3.")
    if (count := math.prod(map(len, settings.vary.values()))) > MOST_VARIANTS:
        raise InputError(
            f"--vary: the grid has {count:,} settings, and the limit is {MOST_VARIANTS}. Vary "
            "fewer keys at once, or give each fewer values."
        )
    variants = []
    for chosen in itertools.product(*settings.vary.values()):
        given = {
            key: None if str(value).lower() == "none" else value
            for key, value in zip(settings.vary, chosen, strict=True)
        }
        try:
            varied = settings.changed(given)
        except InputError as error:
            raise InputError(f"--vary: {error}") from None
        variants.append(({key: _shown(varied, key, given[key]) for key in given}, varied))
    return variants


def _shown(settings: Settings, key: str, given: Any) -> Any:
    """Return a number as the settings have read it, and a name, span or size as it was given."""
    try:
        float(given)
    except (TypeError, ValueError):
        return given and str(given)
    return getattr(settings, key, float(given))


def _rivals(against: Any) -> dict[str, Callable[..., Any] | None]:
    rivals: dict[str, Any] = {}
    for entry in against if isinstance(against, list | tuple) else [against]:
        if isinstance(entry, Mapping):
            rivals |= {str(name): function for name, function in entry.items()}
        elif isinstance(entry, str):
            rivals |= dict.fromkeys(name.strip() for name in entry.split(","))
        else:
            raise InputError(f"--against {entry!r}: give a name, or a dict of names and functions.")
    if rivals == {"none": None}:
        return {}
    for name, function in rivals.items():
        if name == OURS:
            raise InputError(f"--against: {OURS!r} is our own planner. Give yours another name.")
        if function is None and name not in RIVALS:
            raise InputError(
                f"--against {name!r}: give {', '.join(RIVALS)}, or none by itself. In Python, a "
                "dict of names and functions adds your own."
            )
        if not (function is None or callable(function)):
            raise InputError(f"--against: {name!r} is {function!r}, which is not a function.")
    return rivals
