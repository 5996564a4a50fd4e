"""Every setting's name, type and meaning. Python keywords, flags and config keys come from here.

`settings.py` checks the values. It is kept apart so that `--help` need not load pydantic.
"""

import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from datetime import date, timedelta
from typing import Annotated, Any, Literal, NamedTuple, Protocol, TypedDict, TypeVar, get_args

MOST_ATTENTION = 2**31 - 1


class _HasColumns(Protocol):
    @property
    def columns(self) -> Any: ...


class _HasEdges(Protocol):
    @property
    def edges(self) -> Any: ...


class _HasHistory(Protocol):
    def history(self) -> Any: ...


Place = str | os.PathLike[str]
# Paths, URIs or a catalog name; columns or rows; a table of some library; or a graph.
Table = (
    Place
    | Sequence[Place]
    | Mapping[str, Any]
    | Sequence[Mapping[str, Any]]
    | _HasColumns
    | _HasEdges
    | _HasHistory
)
Pairs = Mapping[str, Any] | Sequence[str]
Pacers = Mapping[str, Callable[[dict[str, Any]], Any]]  # each takes a day's tables, and gives pairs

Algorithm = Literal["fit", "paper", "myopic", "degree", "pagerank", "random"]
Objective = Literal["average", "risk"]
Shortage = Literal["share", "earn"]
Problem = Literal["budgeted", "unconstrained"]
Direction = Literal["influences", "follows", "both"]
DecimalMark = Literal[".", ","]
EngineName = Literal["auto", "local", "spark"]

Function = TypeVar("Function", bound=Callable[..., Any])


class Flag(NamedTuple):
    panel: str  # of --help
    metavar: str | None  # None for a switch
    help: str


PANELS = ("Tables", "Limits", "Method", "Market", "Pacing", "Playing", "Reading", "Running")
_TABLES, _LIMITS, _METHOD, _MARKET, _PACING, _PLAYING, _READING, _RUNNING = PANELS
_ADS = Flag(_TABLES, "SRC", "ad_id, budget, cpe, and optionally ctr, dates and more.")
_ZONE = Flag(_MARKET, "NAME", "The platform's, as Europe/Berlin: of days, and times with none.")
_OUT = Flag(_TABLES, "DEST", "Folder, URI or catalog schema of the result tables.")
_HTML = Flag(_TABLES, "FILE", "The page to write.")


class StoreKeywords(TypedDict, total=False):
    storage_options: Annotated[
        Pairs | None, Flag(_READING, "KEY=VALUE", "A setting of the object store. Repeatable.")
    ]
    engine: Annotated[EngineName | None, Flag(_RUNNING, "NAME", "auto (default), local or spark.")]
    config: Annotated[Place | None, Flag(_RUNNING, "FILE", "TOML with the same names. Flags win.")]


class JobKeywords(StoreKeywords, total=False):
    seed: Annotated[
        int | None, Flag(_METHOD, "N", "The same seed gives the same result. Default 0.")
    ]
    direction: Annotated[
        Direction | None,
        Flag(_READING, "NAME", "influences (default), follows or both: what src does to dst."),
    ]
    columns: Annotated[
        Pairs | None,
        Flag(
            _READING, "OURS=YOURS", "Map a column by name, path or place: edges.src=1. Repeatable."
        ),
    ]
    where: Annotated[
        Mapping[str, str | Sequence[str]] | Sequence[str] | None,
        Flag(_READING, "TABLE:SQL", "Keep the rows for which a condition is true. Repeatable."),
    ]
    encoding: Annotated[
        str | None, Flag(_READING, "NAME", "Code page of text files that are not Unicode.")
    ]
    decimal: Annotated[
        DecimalMark | None, Flag(_READING, ".|,", "The decimal mark, where a sheet leaves it open.")
    ]
    run_id: Annotated[
        str | None, Flag(_RUNNING, "ID", "Names the run. Running it again replaces it.")
    ]
    staging: Annotated[
        Place | None, Flag(_RUNNING, "DIR", "A folder that the driver and all executors can reach.")
    ]
    cores: Annotated[
        int | None, Flag(_RUNNING, "N", "Threads, or Spark tasks in a round. Default all cores.")
    ]


class SheetKeywords(JobKeywords, total=False):
    now: Annotated[
        str | date | None,
        Flag(_MARKET, "TIME", "Plan the wave that starts then, by each ad's dates. Implies risk."),
    ]
    zone: Annotated[str | None, _ZONE]
    audiences: Annotated[
        Table | None, Flag(_MARKET, "SRC", "audience, user_id: who may be shown an ad.")
    ]
    sheet: Annotated[
        Pairs | None,
        Flag(_READING, "KEY=VALUE", "What --ads leaves open, as in priority=lowest. Repeatable."),
    ]


class LogKeywords(TypedDict, total=False):
    shown: Annotated[
        Table | None, Flag(_PACING, "SRC", "ad_id, user_id, and optionally time: pairs served.")
    ]
    engaged: Annotated[
        Table | None, Flag(_PACING, "SRC", "ad_id, user_id, and optionally time: who has engaged.")
    ]


class EvaluateKeywords(SheetKeywords, LogKeywords, total=False):
    model: Annotated[
        Table | None, Flag(_TABLES, "DEST", "What `learn` stored: edges, users' rates and priors.")
    ]
    attention: Annotated[
        int | None, Flag(_LIMITS, "N", "Most ads a user sees, where --users is silent. Default 1.")
    ]
    max_seeds: Annotated[
        int | None, Flag(_LIMITS, "K", "Most (user, ad) pairs in all. Default no limit.")
    ]
    problem: Annotated[
        Problem | None,
        Flag(_LIMITS, "NAME", "budgeted (default): hard limits. unconstrained: penalties."),
    ]
    user_penalty: Annotated[
        float | None, Flag(_LIMITS, "X", "Money weight of passing a user's attention.")
    ]
    total_penalty: Annotated[
        float | None, Flag(_LIMITS, "X", "Money weight of passing --max-seeds.")
    ]
    algorithm: Annotated[
        Algorithm | None,
        Flag(_METHOD, "NAME", "fit (default), paper, myopic, degree, pagerank or random."),
    ]
    objective: Annotated[
        Objective | None,
        Flag(_METHOD, "NAME", "risk: land each single campaign. average (default): their mean."),
    ]
    shortage: Annotated[
        Shortage | None,
        Flag(_METHOD, "NAME", "Where not all can be delivered: earn (default) most, or share it."),
    ]
    overshoot_cost: Annotated[
        float | None,
        Flag(_METHOD, "X", "Cost of an engagement given away, over an undelivered one. Default 1."),
    ]
    attribution_window: Annotated[
        str | timedelta | None,
        Flag(_MARKET, "SPAN", "Bill engagements so long after an ad's end, or none. Default 7d."),
    ]
    wave_length: Annotated[
        str | timedelta | None, Flag(_MARKET, "SPAN", "Until the next plan. Default 1d.")
    ]
    attention_window: Annotated[
        str | timedelta | None,
        Flag(_MARKET, "SPAN", "Attention counts only this span, which ends with the wave."),
    ]
    max_seeds_per_wave: Annotated[
        int | None, Flag(_MARKET, "K", "Most (user, ad) pairs in this wave. Default no limit.")
    ]
    floor_cpm: Annotated[
        float | None,
        Flag(_MARKET, "X", "What 1,000 impressions earn elsewhere. No pair earns less. Default 0."),
    ]
    server_stops: Annotated[
        bool | None, Flag(_MARKET, None, "The ad server stops an ad that has spent its budget.")
    ]
    earlier: Annotated[
        Place | None, Flag(_MARKET, "DEST", "Where the earlier waves are stored. Default --out.")
    ]
    waves_left: Annotated[
        int | None, Flag(_PACING, "N", "Waves still to plan, with this one. It implies risk.")
    ]
    appeal_deviation: Annotated[
        float | None,
        Flag(_PACING, "X", "Deviation of the logarithm of an ad's appeal. Default the model's."),
    ]
    ctr_deviation: Annotated[
        float | None, Flag(_PACING, "X", "The same for true over given click rates.")
    ]
    priors: Annotated[
        Pairs | None, Flag(_PACING, "KEY=VALUE", "Any other prior, as in log_lag=4h. Repeatable.")
    ]
    precision: Annotated[
        float | None,
        Flag(_METHOD, "X", "Standard error to reach, as a share of a budget. Default 0.003."),
    ]
    memory: Annotated[
        int | str | None,
        Flag(_METHOD, "SIZE", "Cap on the RR sets held, such as 2g. Default a quarter of RAM."),
    ]
    probability: Annotated[
        Literal["weighted-cascade"] | float | None,
        Flag(_READING, "P", "weighted-cascade, or a constant. Default the p column."),
    ]


class AllocateKeywords(EvaluateKeywords, total=False):
    out: Annotated[Place | None, _OUT]


class PlayKeywords(TypedDict, total=False):
    until: Annotated[
        str | date | None,
        Flag(_PLAYING, "TIME", "The last wave begins before this. Default the last ad's end."),
    ]
    plays: Annotated[
        int | None, Flag(_PLAYING, "N", "How often to play, each time with new luck. Default 4.")
    ]
    against: Annotated[
        str | Pacers | Sequence[str | Pacers] | None,
        Flag(_PLAYING, "NAME", "blind, followers, ranked or none. Repeatable. Default all three."),
    ]
    vary: Annotated[
        Pairs | None,
        Flag(_PLAYING, "KEY=A,B", "Play ours once for each value of a setting. Repeatable."),
    ]
    world: Annotated[
        Pairs | None,
        Flag(_PLAYING, "KEY=VALUE", "How the world differs, as in serve_rate=0.65. Repeatable."),
    ]


class SimulateKeywords(EvaluateKeywords, PlayKeywords, total=False):
    html: Annotated[Place | None, _HTML]


class ReviewKeywords(AllocateKeywords, total=False):
    by: Annotated[str | None, Flag(_TABLES, "COLUMN", "A column of --ads by which to sum them.")]
    since: Annotated[
        str | date | None,
        Flag(_MARKET, "TIME", "Bill the period from then to --now. Default each ad's whole life."),
    ]
    restate: Annotated[
        bool | None, Flag(_MARKET, None, "Replace these ads' stored statements, from --now on.")
    ]
    html: Annotated[Place | None, _HTML]


class LearnKeywords(JobKeywords, LogKeywords, total=False):
    visits: Annotated[
        Table | None, Flag(_TABLES, "SRC", "user_id, time: sessions, page views or ad requests.")
    ]
    ads: Annotated[Table | None, _ADS]
    zone: Annotated[str | None, _ZONE]
    window: Annotated[
        str | timedelta | None,
        Flag(_METHOD, "SPAN", "How long a response may take, such as 36h. Default from the log."),
    ]
    out: Annotated[Place | None, _OUT]


class _Tables(TypedDict):
    edges: Annotated[
        Table | None,
        Flag(_TABLES, "SRC", "Who influences whom: src, dst, p, and optionally ad_id."),
    ]
    ads: Annotated[Table | None, _ADS]
    users: Annotated[
        Table | None, Flag(_TABLES, "SRC", "user_id; attention, visit_rate, ctr_factor.")
    ]
    clicks: Annotated[Table | None, Flag(_TABLES, "SRC", "ad_id, user_id, ctr.")]
    allocation: Annotated[Table | None, Flag(_TABLES, "SRC", "The (ad_id, user_id) list to score.")]
    actions: Annotated[
        Table | None, Flag(_TABLES, "SRC", "The log: user_id, item_id, time, and optionally topic.")
    ]


class _CommandKeywords(TypedDict):
    html: Annotated[Place | None, _HTML]
    json: Annotated[bool | None, Flag(_RUNNING, None, "Print one JSON object on standard output.")]
    keep: Annotated[str | None, Flag(_TABLES, "SPAN", "Keep the waves of this long, such as 90d.")]
    yes: Annotated[bool | None, Flag(_RUNNING, None, "Really remove them. Else they are listed.")]


FLAGS: dict[str, Flag] = {
    name: get_args(annotation)[1]
    for keywords in (_Tables, ReviewKeywords, PlayKeywords, LearnKeywords, _CommandKeywords)
    for name, annotation in keywords.__annotations__.items()
}


def spell_out_keywords(function: Function) -> Function:
    """Show `**settings: Unpack[...]` name by name to `help` and to a notebook's completion."""
    signature = inspect.signature(function)
    *named, rest = signature.parameters.values()
    declared = get_args(rest.annotation)[0].__annotations__
    named += [
        inspect.Parameter(
            name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=get_args(annotation)[0]
        )
        for name, annotation in declared.items()
    ]
    function.__signature__ = signature.replace(parameters=named)  # type: ignore[attr-defined]
    lines = [f"    {each.name}: {FLAGS[each.name].help}" for each in named]
    function.__doc__ = "\n".join([inspect.getdoc(function) or "", "", "Args:", *lines])
    return function
