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
Pacers = Mapping[str, Callable[[dict[str, Any]], Any]]  # each takes a day's tables, and gives pairs
Conditions = Mapping[str, str | Sequence[str]] | Sequence[str]

Algorithm = Literal["fit", "paper", "myopic", "degree", "pagerank", "random"]
Objective = Literal["average", "risk"]
Shortage = Literal["share", "earn"]
Problem = Literal["budgeted", "unconstrained"]
Direction = Literal["influences", "follows", "both"]
DecimalMark = Literal[".", ","]
EngineName = Literal["auto", "local", "spark"]

# The kinds of value, each with the word that stands for it in --help. Any other is a NAME.
Source = Annotated[Table | None, "SRC"]
Destination = Annotated[Place | None, "DEST"]
File = Annotated[Place | None, "FILE"]
Whole = Annotated[int | None, "N"]
Number = Annotated[float | None, "X"]
Time = Annotated[str | date | None, "TIME"]
Span = Annotated[str | timedelta | None, "SPAN"]
Pairs = Annotated[Mapping[str, Any] | Sequence[str] | None, "KEY=VALUE"]
Switch = Annotated[bool | None, " "]

Function = TypeVar("Function", bound=Callable[..., Any])

# These are keywords of several functions.
_Ads = Annotated[Source, "ad_id, budget, cpe, and optionally start, end, topic and more."]
_Out = Annotated[Destination, "The folder, URI or catalog schema of the stored tables."]
_Html = Annotated[File, "The page to write."]


class StoreKeywords(TypedDict, total=False):
    config: Annotated[File, "A TOML file with the same names. Flags win over it."]
    engine: Annotated[EngineName | None, "auto (default), local or spark."]
    storage_options: Annotated[Pairs, "A setting of the object store."]


class RunKeywords(StoreKeywords, total=False):
    run_id: Annotated[str | None, "ID", "The name of the run to write, or of the one to read."]
    staging: Annotated[Place | None, "DIR", "A folder that the driver and all executors can reach."]
    cores: Annotated[Whole, "Threads, or Spark tasks in a round. Default all cores."]
    seed: Annotated[Whole, "The random seed. The same one gives the same result. Default 0."]


class ReadingKeywords(TypedDict, total=False):
    zone: Annotated[str | None, "The time zone in which days begin, such as Europe/Berlin."]
    columns: Annotated[Pairs, "OURS=YOURS", "Map a column, as in edges.src=follower."]
    where: Annotated[Conditions | None, "TABLE:SQL", "Keep the rows for which a condition is true."]
    direction: Annotated[Direction | None, "src influences (default) dst, follows it, or both."]
    encoding: Annotated[str | None, "The code page of text files that are not Unicode."]
    decimal: Annotated[DecimalMark | None, ".|,", "The decimal mark, where a file leaves it open."]


class SheetKeywords(RunKeywords, ReadingKeywords, total=False):
    now: Annotated[Time, "The market's present: a wave starts then, and a bill ends then."]
    audiences: Annotated[Source, "audience, user_id: who may be shown an ad."]
    sheet: Annotated[Pairs, "Settle what --ads leaves open, as in priority=lowest."]


class LogKeywords(TypedDict, total=False):
    shown: Annotated[Source, "ad_id, user_id, time: the ad server's log of impressions."]
    engaged: Annotated[Source, "ad_id, user_id, time: its log of engagements."]


class LimitKeywords(TypedDict, total=False):
    attention: Annotated[Whole, "Most ads that a user sees, where --users is silent. Default 1."]
    attention_window: Annotated[Span, "Count attention within this span, such as 1d. Default ever."]
    max_seeds_per_wave: Annotated[Whole, "Most (user, ad) pairs in this wave. Default no limit."]
    max_seeds: Annotated[Whole, "Most (user, ad) pairs in all. Default no limit."]
    problem: Annotated[Problem | None, "budgeted (default): hard limits. unconstrained: penalties."]
    user_penalty: Annotated[Number, "Money weight of passing a user's attention."]
    total_penalty: Annotated[Number, "Money weight of passing --max-seeds."]


class PlanKeywords(TypedDict, total=False):
    server_stops: Annotated[Switch, "The ad server stops an ad that has spent its budget."]
    shortage: Annotated[Shortage | None, "Where ads cannot all fill: earn (default) or share."]
    overshoot_cost: Annotated[Number, "Cost of overdelivery, where underdelivery is 1. Default 1."]
    floor_cpm: Annotated[Number, "Plan no pair that earns less for 1,000 impressions. Default 0."]
    wave_length: Annotated[Span, "The time until the next plan. Default 1d."]
    waves_left: Annotated[Whole, "A closed campaign's waves still to plan, with this one."]
    objective: Annotated[Objective | None, "risk: land each campaign. average: land their mean."]
    algorithm: Annotated[
        Algorithm | None, "fit (default), paper, myopic, degree, pagerank or random."
    ]
    appeal_deviation: Annotated[Number, "How much ads differ in appeal. Default the model's."]
    ctr_deviation: Annotated[Number, "How far true click rates are from the given ones."]
    priors: Annotated[Pairs, "Any other prior, as in log_lag=4h."]
    precision: Annotated[Number, "Standard error to reach, as a share of a budget. Default 0.003."]
    memory: Annotated[int | str | None, "SIZE", "Cap on samples held. Default a quarter of RAM."]


class EvaluateKeywords(SheetKeywords, LogKeywords, LimitKeywords, PlanKeywords, total=False):
    model: Annotated[Source, "DEST", "What `learn` stored: the edges, users' rates and priors."]
    earlier: Annotated[Destination, "Where the earlier waves are stored. Default --out."]
    attribution_window: Annotated[Span, "How long an ended ad is billed, or none. Default 7d."]
    probability: Annotated[
        Literal["weighted-cascade"] | float | None, "P", "weighted-cascade, or one p for all edges."
    ]


class AllocateKeywords(EvaluateKeywords, total=False):
    out: _Out


class PlayKeywords(TypedDict, total=False):
    until: Annotated[Time, "The last wave begins before this. Default the last ad's end."]
    plays: Annotated[Whole, "How often to play, each time with new luck. Default 4."]
    against: Annotated[
        str | Pacers | Sequence[str | Pacers] | None,
        "blind, followers, ranked or none. Default all three.",
    ]
    vary: Annotated[Pairs, "KEY=A,B", "Play ours once for each value of a setting."]
    world: Annotated[Pairs, "How the world differs, as in serve_rate=0.65."]


class SimulateKeywords(EvaluateKeywords, PlayKeywords, total=False):
    html: _Html


class ReviewKeywords(AllocateKeywords, total=False):
    by: Annotated[str | None, "COLUMN", "A column of --ads by which to sum them."]
    since: Annotated[Time, "Bill the period from then to --now. Default each ad's whole life."]
    restate: Annotated[Switch, "Replace these ads' stored statements, from --now on."]
    html: _Html


class LearnKeywords(RunKeywords, ReadingKeywords, LogKeywords, total=False):
    visits: Annotated[Source, "user_id, time: sessions, page views or ad requests."]
    ads: _Ads
    window: Annotated[Span, "How long a response may take, such as 36h. Default from the log."]
    out: _Out


class _Others(TypedDict):
    """The functions' named tables, and what only the commands have."""

    edges: Annotated[Source, "The graph: src, dst and, except for `learn`, the chance p."]
    users: Annotated[Source, "user_id, with attention, visit_rate or ctr_factor."]
    clicks: Annotated[Source, "ad_id, user_id, ctr: click rates of single pairs."]
    allocation: Annotated[Source, "ad_id, user_id: the pairs to score."]
    actions: Annotated[Source, "user_id, item_id, time, and optionally topic: past posts."]
    json: Annotated[Switch, "Print one JSON object on standard output."]
    keep: Annotated[Span, "Keep the waves of this long, such as 90d."]
    yes: Annotated[Switch, "Really remove them. Else they are listed."]


class Flag(NamedTuple):
    kind: Any
    metavar: str
    help: str


def _flag(annotation: Any) -> Flag:
    kind, *metavars, text = get_args(annotation)
    return Flag(kind, metavars[-1] if metavars else "NAME", text)


FLAGS = {
    name: _flag(annotation)
    for keywords in (_Others, ReviewKeywords, PlayKeywords, LearnKeywords)
    for name, annotation in keywords.__annotations__.items()
}
SWITCHES = [name for name, flag in FLAGS.items() if flag.kind == bool | None]


def flag_of(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def spell_out_keywords(function: Function) -> Function:
    """Show `**settings: Unpack[...]` name by name to `help` and to a notebook's completion."""
    signature = inspect.signature(function)
    *named, rest = signature.parameters.values()
    named += [
        inspect.Parameter(name, rest.KEYWORD_ONLY, default=None, annotation=FLAGS[name].kind)
        for name in get_args(rest.annotation)[0].__annotations__
    ]
    function.__signature__ = signature.replace(parameters=named)  # type: ignore[attr-defined]
    lines = [f"    {each.name}: {FLAGS[each.name].help}" for each in named]
    function.__doc__ = "\n".join([inspect.getdoc(function) or "", "", "Args:", *lines])
    return function
