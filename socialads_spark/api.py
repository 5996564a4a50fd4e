"""The Python interface. The pipeline is imported late: executors import this package too."""

import inspect
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Unpack

from socialads_spark.errors import InputError
from socialads_spark.keywords import (
    FLAGS,
    AllocateKeywords,
    EvaluateKeywords,
    LearnKeywords,
    Place,
    ReviewKeywords,
    SheetKeywords,
    SimulateKeywords,
    StoreKeywords,
    Table,
    spell_out_keywords,
)
from socialads_spark.progress import Progress, log
from socialads_spark.result import Model, Result, Review, Simulation

if TYPE_CHECKING:
    import pyarrow as pa

    from socialads_spark.settings import Settings


@spell_out_keywords
def allocate(
    edges: Table | None = None,
    ads: Table | None = None,
    users: Table | None = None,
    clicks: Table | None = None,
    **settings: Unpack[AllocateKeywords],
) -> Result:
    """Decide who is shown which ad.

    A table is a path, pattern or list of paths; a catalog name; a Spark, Delta, Arrow, pandas or
    Polars table; or a dict of columns. `edges` may be a GraphFrame or a NetworkX graph. Bad input
    raises `InputError`.

    Example:
        >>> result = allocate(**demo_tables(), attention=2, precision=0.03)
        >>> set(result.ad_results["status"].to_pylist())
        {'met'}
    """
    from socialads_spark import pipeline

    return pipeline.allocate(*_resolve(allocate, settings, edges, ads, users, clicks), Progress())


@spell_out_keywords
def evaluate(
    edges: Table | None = None,
    ads: Table | None = None,
    allocation: Table | None = None,
    users: Table | None = None,
    clicks: Table | None = None,
    **settings: Unpack[EvaluateKeywords],
) -> Result:
    """Score a table of (ad_id, user_id), and name the limits that it breaks.

    Example:
        >>> seeds = allocate(**demo_tables(), precision=0.03).allocations
        >>> scored = evaluate(**demo_tables(), allocation=seeds, max_seeds=1, precision=0.03)
        >>> scored.run["broken_limits"][0].partition(":")[0]
        'max_seeds'
    """
    from socialads_spark import pipeline

    given = _resolve(evaluate, settings, edges, ads, allocation, users, clicks)
    return pipeline.evaluate(*given, Progress())


@spell_out_keywords
def simulate(
    edges: Table | None = None,
    ads: Table | None = None,
    users: Table | None = None,
    clicks: Table | None = None,
    **settings: Unpack[SimulateKeywords],
) -> Simulation:
    """Play a market from `now` to its end, with our planner and other pacers on the same luck.

    `against` may be a dict of names and functions. Each function is given a dict with the day's
    `now`, `ads`, `users`, `audiences`, `shown` and `engaged`, and returns (ad_id, user_id) pairs.

    Example:
        >>> edges = {"src": [1, 2], "dst": [2, 3], "p": [1.0, 1.0]}
        >>> ads = [{"ad_id": "shoes", "budget": 6, "cpe": 2, "end": "2026-04-07"}]
        >>> mine = {"last user": lambda day: [("shoes", 3)]}
        >>> sure = {"appeal_deviation": 0, "ctr_deviation": 0}
        >>> played = simulate(edges, ads, now="2026-04-07", against=mine, **sure)
        >>> [(row["planner"], row["billed"]) for row in played["planners"]]
        [('socialads', 6.0), ('last user', 2.0)]
    """
    from socialads_spark import pipeline

    return pipeline.simulate(*_resolve(simulate, settings, edges, ads, users, clicks), Progress())


@spell_out_keywords
def review(
    edges: Table | None = None,
    ads: Table | None = None,
    users: Table | None = None,
    clicks: Table | None = None,
    **settings: Unpack[ReviewKeywords],
) -> Review:
    """Say what the logs before `now` hold for each ad, and what it is billed. Plans nothing.

    Example:
        >>> edges = {"src": [1, 2], "dst": [2, 3], "p": [0.5, 0.5]}
        >>> ads = [{"ad_id": "shoes", "budget": 5, "cpe": 2, "end": "2026-04-06"}]
        >>> log = [{"ad_id": "shoes", "user_id": n, "time": f"2026-04-0{n}"} for n in (1, 2, 3)]
        >>> (shoes,) = review(edges, ads, shown=log[:1], engaged=log, now="2026-04-07")["ads"]
        >>> shoes["billed"], shoes["given_away"]
        (5.0, 1.0)
    """
    from socialads_spark import reviews

    return reviews.review(*_resolve(review, settings, edges, ads, users, clicks), Progress())


@spell_out_keywords
def preview(ads: Table | None = None, **settings: Unpack[SheetKeywords]) -> dict[str, Any]:
    """Say how a sheet of ads is understood: each ad's terms, and the columns that are left unused.

    Example:
        >>> sheet = [{"id": "tea", "Budget": 12, "Budget type": "Daily", "cpe": 2, "Owner": "Ann"}]
        >>> found = preview(sheet, now="2026-04-07")
        >>> found["ads"][0]["daily_budget"], found["unused"]
        (12.0, ['Owner'])
    """
    from socialads_spark import pipeline

    return pipeline.preview(*_resolve(preview, settings, ads), Progress())


@spell_out_keywords
def learn(
    edges: Table | None = None, actions: Table | None = None, **settings: Unpack[LearnKeywords]
) -> Model:
    """Learn the edges' chances and the users' rates from a platform's logs, and back-test them.

    The chances are of the median post. The summary's `appeal_deviation` says how much posts differ.

    Example:
        >>> import pyarrow as pa
        >>> edges = pa.table({"src": ["ann", "ann"], "dst": ["bo", "cy"]})
        >>> posts = [("ann", post, 1000 * post) for post in range(100)]
        >>> replies = [("bo", post, 1000 * post + 30) for post in range(0, 100, 2)]
        >>> actions = pa.table(list(zip(*posts + replies)), ["user_id", "item_id", "time"])
        >>> model = learn(edges, actions, window="5m")
        >>> [round(p, 1) for p in model.edges["p"].to_pylist()]
        [0.5, 0.0]
        >>> model.summary["findings"][0]["kind"]
        'thin'
    """
    from socialads_spark.learning import pipeline

    model = Model(*pipeline.learn(*_resolve(learn, settings, edges, actions), Progress()))
    for finding in model.summary["findings"]:
        log.warning("%s", finding["text"])
    return model


@spell_out_keywords
def read_run(
    out: Place | None = None, run_id: str | None = None, **settings: Unpack[StoreKeywords]
) -> Result:
    """A stored run, whole; by default the latest, which in a market is that of the latest `now`.

    Example:
        >>> _ = allocate(**demo_tables(), precision=0.03, out="lake", run_id="monday")
        >>> read_run("lake").run["run_id"]
        'monday'
    """
    from socialads_spark import pipeline

    return pipeline.stored_result(*_resolve(read_run, settings, out, run_id))


def demo_tables(history: bool = False) -> dict[str, "pa.Table"]:
    """The `edges` and `ads` of a small made-up campaign, for `allocate`.

    With `history`, its `edges` without chances and the `actions` of past posts, for `learn`.
    """
    from socialads_spark.demo import tables

    return tables.demo_history() if history else tables.demo_tables()


def _resolve(
    function: Callable[..., Any], settings: Mapping[str, Any], *positional: Any
) -> tuple[dict[str, Any], "Settings"]:
    from socialads_spark.settings import resolve

    # One config may serve every command, but a keyword that would do nothing is a mistake.
    names = inspect.signature(function).parameters
    if unused := sorted(FLAGS.keys() & settings.keys() - names.keys()):
        raise InputError(f"`{unused[0]}` is not a keyword of {function.__name__}().")
    return resolve(dict(zip(names, positional, strict=False), **settings))
