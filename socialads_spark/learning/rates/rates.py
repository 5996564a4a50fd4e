"""Learning all that the logs allow, and saying what cannot be trusted."""

from collections.abc import Iterator, Mapping

import numpy as np

from socialads_spark.diffusion.branching import SCALES, Branching, in_process
from socialads_spark.diffusion.graph import AS_GIVEN
from socialads_spark.diffusion.layout import Edges, lay_out
from socialads_spark.lake.model import Summary
from socialads_spark.learning.chances import Chances
from socialads_spark.learning.rates.buckets import Joined
from socialads_spark.learning.rates.clicks import learn_clicks
from socialads_spark.learning.rates.figures import UserRates
from socialads_spark.learning.rates.promoted import learn_promoted
from socialads_spark.learning.rates.visits import learn_visits
from socialads_spark.progress import Progress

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


def learn_rates(
    joined: Joined, chances: Chances | None, topics: dict[str, str], progress: Progress
) -> tuple[Chances | None, dict[str, np.ndarray], Summary]:
    """Return the chances of the median promoted post, the columns of `users`, and a summary."""
    rates, parts, clicks = dict[str, UserRates](), dict[str, Summary](), None
    columns, new_user = dict[str, np.ndarray](), dict[str, float]()
    with progress.stage("rates"):
        if visits := joined.logs.get("visits"):
            rates["visit_rate"], parts["visit_rate"] = learn_visits(joined.visits, visits)
        if "shown" in joined.logs:
            clicks = learn_clicks(joined, rates["visit_rate"].mean if visits else None)
            rates["ctr_factor"], parts = clicks.factors, parts | clicks.parts
    for name, of_users in rates.items():
        columns[name], columns[f"{name}_stderr"] = of_users.mean, of_users.stderr
        new_user[name], new_user[f"{name}_stderr"] = of_users.new_user
    if chances:
        with progress.stage("promoted"):
            if "engaged" in joined.logs:
                chances, of_promoted = learn_promoted(joined, chances, topics, clicks)
                parts |= of_promoted
            columns["reach"] = np.zeros(len(joined.index.ids))
            columns["reach"][joined.index.find(chances.history.graph.ids)] = _reach(chances)
    summary = {
        "users": len(joined.index.ids),
        "ads": len(joined.ads),
        "parts": {name: parts[name] for name in PARTS if name in parts},
        "priors": {name: parts[name]["value"] for name in _PRIORS if name in parts}
        | {name: float(value) for name, value in (clicks.priors if clicks else {}).items()},
        "new_user": new_user,
        "click_window_seconds": clicks and clicks.window,
        "findings": [{"kind": kind, "text": text} for kind, text in _findings(parts)],
    }
    return chances, columns, summary


def _reach(chances: Chances) -> np.ndarray:
    """Return the further engagements that each user's is expected to bring.

    The mean of a branching process is infinite where posts go viral. Its certainty equivalent, at
    the scale of the whole graph, is that mean for small cascades and levels off for large ones.
    """
    network = chances.history.network
    edges = Edges(network.src, network.dst.view(np.uint32), chances.overall[:, None])
    graph, _ = lay_out(edges, range(network.users), network.users)
    scales = np.full(SCALES, network.users)
    sizes = Branching(in_process(graph), AS_GIVEN).certainty_equivalents(scales)
    return (np.concatenate(sizes)[:, 0] - 1).clip(0, network.users - 1)


def _findings(parts: Mapping[str, Summary]) -> Iterator[tuple[str, str]]:
    if thin := [PARTS[name][0] for name, part in parts.items() if part["verdict"] == "thin"]:
        names = ", the ".join(thin)
        yield "thin_rates", f"The logs are too thin to trust the {names}. Give longer ones."
    for name, part in parts.items():
        if part["verdict"] == "off":
            yield (
                name,
                f"The {PARTS[name][0]} failed its back-test: the earlier days foretold "
                f"{part['foretold']:.3g}, and the latest showed {part['observed']:.3g}. Check that "
                "the logs are complete, and leave out with --where the days before any change.",
            )
