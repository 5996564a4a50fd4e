"""Small campaigns as tables, and a world in which to play them."""

import numpy as np
import pyarrow as pa

from socialads_spark.diffusion.graph import AS_GIVEN
from socialads_spark.diffusion.priors import Priors
from socialads_spark.engines.staged_graph import stage_graph
from socialads_spark.play.server import spread
from socialads_spark.play.truth import Events, Post
from socialads_spark.storage.staging import Staging
from tests.support.graphs import graph_of


def star(hub, leaves, p=1.0):
    return [(hub, leaf, p) for leaf in leaves]


def campaign(edges, budgets, **columns):
    ids = [f"ad{number}" for number in range(len(budgets))]
    ads = pa.table({"ad_id": ids, "budget": budgets, "cpe": [1.0] * len(ids), **columns})
    return pa.table(list(zip(*edges, strict=True)), ["src", "dst", "p"]), ads


def statuses(result):
    return result.ad_results["status"].to_pylist()


def seeds_of(result, ad_id="ad0"):
    return [row["user_id"] for row in result.allocations.to_pylist() if row["ad_id"] == ad_id]


def log(users, ad_id="ad0", **columns):
    users = list(users)
    return pa.table({"ad_id": [ad_id] * len(users), "user_id": users, **columns})


class World:
    """One ad's campaign on the stand-in ad server, where each wave's cascades run to their end."""

    def __init__(self, users, edges, seed, factor=1.0, ctr=1.0):
        graph = graph_of(users, [(src, dst, min(factor * p, 1)) for src, dst, p in edges])
        staged = stage_graph(Staging(), ([array] for array in graph), 1)
        self._post = Post((seed,), staged, AS_GIVEN, ctr, 1.0, Priors())
        self.shown, self._reached = [], Events()

    def show(self, users):
        self.shown += users
        shown = Events(np.array(users, np.int64), np.zeros(len(users)))
        self._reached = spread(self._post, self._reached, self._post.clicks(shown, 1.0))

    @property
    def engaged(self):
        return self._reached.users.tolist()

    def logs(self):
        return {"shown": log(self.shown), "engaged": log(self.engaged)}
