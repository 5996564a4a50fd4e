"""Learning all that the logs allow, and saying what cannot be trusted."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from socialads_spark.diffusion.branching import SCALES, Branching, in_process
from socialads_spark.diffusion.graph import AS_GIVEN
from socialads_spark.diffusion.layout import Edges, lay_out
from socialads_spark.engines.base import Engine
from socialads_spark.lake.model import Summary
from socialads_spark.learning.chances import Chances
from socialads_spark.learning.fit.rounds import LEAST_CHANCE, scaled_chances
from socialads_spark.learning.rates.buckets import Joined
from socialads_spark.learning.rates.clicks import Clicks, learn_clicks
from socialads_spark.learning.rates.figures import Estimate, UserRates
from socialads_spark.learning.rates.logs import Log, calendar_of
from socialads_spark.learning.rates.promoted import learn_promoted
from socialads_spark.learning.rates.visits import learn_visits
from socialads_spark.progress import Progress
from socialads_spark.sources.columns.spellings import topic_key

# Each part: what it is called, and what it takes to learn it.
PARTS = {
    "visit_rate": ("mean visit rate", "--visits"),
    "ctr_factor": ("lift of the keenest tenth of users", "--shown and --engaged"),
    "ctr": ("median ad's click rate", "--shown and --engaged"),
    "ctr_spread": ("deviation of the ads' click rates", "--shown and --engaged"),
    "fatigue": ("worth of a repeated showing", "logs with repeats to users who saw other ads too"),
    "organic_share": ("share of unprompted engagements", "--edges, --shown and --engaged"),
    "promoted_appeal": ("appeal of promoted posts", "--edges, --actions and --engaged"),
}
_PRIORS = ("ctr", "ctr_spread", "fatigue", "organic_share")


class Rates(NamedTuple):
    columns: dict[str, np.ndarray]  # of the table of users
    summary: Summary


def learn_rates(
    engine: Engine,
    logs: Mapping[str, Log],
    joined: Joined,
    chances: Chances | None,
    topics: Mapping[str, str],
    progress: Progress,
) -> tuple[Chances | None, Rates]:
    """Return the chances, as those of the median promoted post if the logs tell, and the rates."""
    columns, new_user = dict[str, np.ndarray](), dict[str, float]()
    parts, clicks = dict[str, Summary](), None

    def keep(name: str, of_users: UserRates, typical: Estimate) -> None:
        columns[name], columns[f"{name}_stderr"] = of_users
        new_user[name], new_user[f"{name}_stderr"] = typical

    with progress.stage("rates"):
        if "visits" in logs:
            visits, typical, parts["visit_rate"] = learn_visits(joined.visits, logs["visits"])
            keep("visit_rate", visits, typical)
        if "shown" in logs:
            visit_rates = columns.get("visit_rate")
            clicks = learn_clicks(engine, joined, logs["shown"], logs["engaged"], visit_rates)
            keep("ctr_factor", clicks.factors, clicks.new_user)
            parts |= clicks.parts
    if chances:
        with progress.stage("promoted"):
            if "engaged" in logs:
                chances, found = _promoted(engine, logs, joined, chances, topics, clicks)
                parts |= found
            columns["reach"] = np.zeros(len(joined.index.ids))
            columns["reach"][joined.index.find(chances.history.ids)] = _reach(chances)
    summary = {
        "users": len(joined.index.ids),
        "ads": len(joined.ads),
        "parts": {name: parts[name] for name in PARTS if name in parts},
        "priors": {name: parts[name]["value"] for name in _PRIORS if name in parts},
        "new_user": new_user,
        "click_window_seconds": clicks and clicks.window,
        "findings": [{"kind": kind, "text": text} for kind, text in _findings(parts)],
    }
    return chances, Rates(columns, summary)


def _promoted(
    engine: Engine,
    logs: Mapping[str, Log],
    joined: Joined,
    chances: Chances,
    topics: Mapping[str, str],
    clicks: Clicks | None,
) -> tuple[Chances, dict[str, Summary]]:
    """Compare each ad with the posts of its topic, or else with all, and rescale the chances."""
    history, overall, p, delay, summary = chances
    numbers = {topic_key(topic): number for number, topic in enumerate(history.topics)}
    named = [numbers.get(topics.get(ad, ""), -1) for ad in joined.ads.to_pylist()]
    used, of_ads = np.unique(named, return_inverse=True)
    by_topic = np.stack([overall if topic < 0 else p[:, topic] for topic in used], axis=1)
    span = -math.inf, logs["engaged"].last
    if clicks:  # outside `shown`, a click would pass for an unprompted engagement
        start = calendar_of(engine).start_of(logs["shown"].days[0])
        span = start, min(span[1], logs["shown"].last + clicks.window)
    deviation = summary["appeal_deviation"]
    found = learn_promoted(
        engine, joined, history, (by_topic, of_ads), delay, deviation, clicks, span
    )
    if not found:
        return chances, {}
    appeal, parts = math.exp(found[0].level), found[1]
    if history.log == "engaged":  # the factor then only corrects for what `shown` explains
        del parts["promoted_appeal"]
    overall, p = (scaled_chances(old, appeal).clip(LEAST_CHANCE) for old in (overall, p))
    means = p.mean(axis=0, dtype=np.float64).tolist() if history.topics else []
    summary = summary | {
        "promoted": {"appeal": appeal, "appeal_deviation": found[0].deviation},
        "mean_p": float(overall.mean(dtype=np.float64)),
        "topics": [line | {"mean_p": p} for line, p in zip(summary["topics"], means, strict=True)],
    }
    return Chances(history, overall, p, delay, summary), parts


def _reach(chances: Chances) -> np.ndarray:
    """Return the further engagements that each user's is expected to bring.

    The mean of a branching process is infinite where posts go viral. Its certainty equivalent, at
    the scale of the whole graph, is that mean for small cascades and levels off for large ones.
    """
    network = chances.history.network
    dst = np.repeat(np.arange(network.users, dtype=np.uint32), np.diff(network.friend_starts))
    edges = Edges(network.src, dst, chances.overall[:, None])
    graph, _ = lay_out(edges, range(network.users), network.users)
    sizes = Branching(in_process(graph), AS_GIVEN).certainty_equivalents(
        np.full(SCALES, network.users)
    )
    return (np.concatenate(sizes)[:, 0] - 1).clip(0, network.users - 1)


def _findings(parts: Mapping[str, Summary]) -> Iterator[tuple[str, str]]:
    if thin := [PARTS[name][0] for name, part in parts.items() if part["verdict"] == "thin"]:
        yield (
            "thin_rates",
            f"The logs are too thin to trust the {', the '.join(thin)}. Give longer ones.",
        )
    for name, part in parts.items():
        if part["verdict"] == "off":
            yield (
                name,
                f"The {PARTS[name][0]} failed its back-test: the earlier days foretold "
                f"{part['foretold']:.3g}, and the latest showed {part['observed']:.3g}. Check that "
                "the logs are complete, and leave out with --where the days before any change.",
            )
