"""Graphs, samples and plans for the tests of the kernels and the selection."""

import math

import numpy as np

from socialads_spark.diffusion.graph import AS_GIVEN
from socialads_spark.diffusion.layout import AS_READ, Edges, lay_out, turned_edges
from socialads_spark.diffusion.rr_sets import sample_rr_sets
from socialads_spark.diffusion.streams import stream
from socialads_spark.diffusion.thinning import KEEP_ALL
from socialads_spark.selection.attention import Limits
from socialads_spark.selection.coverage import Coverage
from socialads_spark.selection.plan import Plan
from socialads_spark.selection.ratings import Rating
from socialads_spark.selection.sample import index_sample


def build_graph(src, dst, p, users, layout=AS_READ):
    chances = np.asarray(p) if np.ndim(p) == 2 else np.asarray(p)[:, None]
    return lay_out(Edges(np.asarray(src), np.asarray(dst), chances), range(users), users, layout)


def graph_of(users, edges):
    return build_graph(*np.array(edges, float).reshape(-1, 3).T, users)[0]


def turned(graph, layout=AS_READ):
    return build_graph(*turned_edges(graph, range(graph.users)), graph.users, layout)[0]


def social_edges(seed, users, count, strength=1.0, p=None):
    """A few users have most of the followers. Without `p`, a user's parents share `strength`."""
    rng = np.random.default_rng(seed)
    fame = (np.arange(users) + 3.0) ** -0.8
    src, dst = rng.choice(users, count, p=fame / fame.sum()), rng.integers(users, size=count)
    src, dst = np.unique(np.stack([src, dst])[:, src != dst], axis=1)
    mean = p or strength / np.bincount(dst)[dst]
    chances = np.minimum(1, mean * rng.exponential(size=len(src)))
    return list(zip(src.tolist(), dst.tolist(), chances.tolist(), strict=True))


def rr_sets_of(graph, count, seed=0, thinning=KEEP_ALL, layout=AS_READ, view=AS_GIVEN):
    streams = stream(seed), stream(seed, "shuffle")
    return sample_rr_sets(turned(graph, layout), 0, count, *streams, thinning, view)


def as_lists(rr_sets):
    return [part.tolist() for part in np.split(rr_sets.members, np.cumsum(rr_sets.sizes)[:-1])]


def rating_of(users, rr_sets, ctr, cap=KEEP_ALL.cap):
    sample = index_sample(users, cap, [rr_sets])
    means, ctr = np.zeros(len(sample.users), np.float32), np.asarray(ctr, float)[sample.users]
    return Rating(sample.users, users, means, sample=sample, ctr=ctr)


def coverage_of(*arguments):
    return Coverage(rating_of(*arguments))


def ranked_plan(ratings, budgets, cpes, limits, precision=0.003):
    plan = Plan(cpes, limits)
    plan.terms["aim"] = np.divide(budgets, cpes)
    plan.terms["slack"] = precision * plan.terms["aim"]
    plan.rate(dict(enumerate(ratings)))
    plan.rank(plan.ads, 1.0)
    return plan


def plan_of(tiny, passes=4000):
    ratings = []
    for ad, edges in enumerate(tiny.edges):
        rr_sets = rr_sets_of(graph_of(tiny.users, edges), passes * tiny.users, ad)
        ratings.append(rating_of(tiny.users, rr_sets, tiny.ctr[ad]))
    names = ("max_seeds", "user_penalty", "total_penalty")
    terms = [float(tiny.options.get(name, math.inf)) for name in names]
    limits = Limits(tiny.attention.astype(np.int32), *terms)
    return ranked_plan(ratings, tiny.budgets, tiny.cpes, limits)


def cynetdiff_spread(users, edges, seeds, ctr, trials):
    """The mean and its standard error, by an independent simulator."""
    sizes = cynetdiff_sizes(users, edges, seeds, ctr, trials)
    return sizes.mean(), sizes.std() / math.sqrt(trials)


def cynetdiff_sizes(users, edges, seeds, ctr, trials):
    from cynetdiff.models import IndependentCascadeModel

    src, dst, p = np.array(sorted(edges)).T
    starts = np.searchsorted(src, np.arange(users)).astype(np.uint32)
    model = IndependentCascadeModel(
        starts, dst.astype(np.uint32), activation_probs=p.astype(np.float32), rng=1
    )
    model.set_seeds(list(map(int, seeds)), list(map(float, ctr)))
    sizes = np.empty(trials)
    for trial in range(trials):
        model.reset_model()
        model.advance_until_completion()
        sizes[trial] = model.get_num_activated_nodes()
    return sizes
