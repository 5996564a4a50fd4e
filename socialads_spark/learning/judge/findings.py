"""What a user must be told before trusting the chances, in plain words."""

from collections.abc import Iterator

import numpy as np

from socialads_spark.lake.model import Summary
from socialads_spark.learning.judge.reach import TAIL
from socialads_spark.learning.prepare.history import History

# Standard errors. A sign is sought at a dozen lags, so chance passes this once in some 500 logs.
CLEAR = 3.5
# With fewer, the mean chance is unsure by over 5%, an AUC by 0.04, and most edges are guessed.
FEWEST_RESPONSES, FEWEST_SUCCESSES, LEAST_TRIED_SHARE = 300, 50, 0.05
FEWEST_ITEMS = 100  # with fewer, even strong influence may stay under CLEAR
WEAK_AUC, CLEAR_AUC = 0.6, 0.05  # an AUC near that of guessing, and a gap that is worth telling
LEAST_GAIN = 0.002  # in log loss, as a share of a baseline's
ALIKE = 1.5  # times as many shared items as strangers who are as active would have
BACKWARD = 1.5  # times as many pairs in which the receiver came first
REACH_SLACK = 0.25  # of the observed reach; a smaller miss is what later waves correct anyway
WIDEST_APPEAL = 0.3  # between the ends of the deviation's range: more spans calm and viral logs


def measure_signs(history: History, last_bin: int) -> dict[str, float]:
    """The two tests of order, each at the lag within the window at which it is clearest."""
    signs, network = history.signs, history.network
    closer = (signs.followed - signs.if_shuffled) / np.sqrt(signs.shuffle_variance + 1)
    onward = (signs.forward - signs.backward) / np.sqrt(signs.direction_variance + 1)
    close, way = closer[: last_bin + 1].argmax(), np.abs(onward[: last_bin + 1]).argmax()
    # Were the close pairs due to influence, those on one-way edges would have the source first.
    excess = signs.followed - signs.if_shuffled
    one_way = signs.forward[close] / max(signs.followed[close] - signs.followed[0], 1)
    due = (excess[close] - excess[0]) * one_way / np.sqrt(signs.direction_variance[close] + 1)
    share = history.actions / history.actions.sum()
    heard = np.diff(np.append(0, share[network.src].cumsum())[network.friend_starts])
    figures = {
        "responses": signs.followed[last_bin],
        "close_pairs": signs.followed[close],
        "close_pairs_if_shuffled": signs.if_shuffled[close],
        "close_seconds": history.timeline.bounds[close],
        "influence_z": closer[close],
        "forward_pairs": signs.forward[way],
        "backward_pairs": signs.backward[way],
        "direction_z": onward[way],
        "direction_z_if_influence": due,
        "friend_pairs": signs.friend_pairs,
        "friend_pairs_if_strangers": (share * heard).sum() * signs.all_pairs,
    }
    return {name: float(value) for name, value in figures.items()}


def findings(summary: Summary) -> list[dict[str, str]]:
    checks = (_of_size, _of_influence, _of_prediction, _of_appeal)
    return [{"kind": kind, "text": text} for check in checks for kind, text in check(summary)]


def _of_size(summary: Summary) -> Iterator[tuple[str, str]]:
    tried = summary["tried_edges"] / summary["edges"]
    responses, successes = summary["signs"]["responses"], summary["backtest"]["successes"]
    if responses < FEWEST_RESPONSES or successes < FEWEST_SUCCESSES or tried < LEAST_TRIED_SHARE:
        yield (
            "thin",
            f"The log is too thin to trust: it has {responses:,.0f} responses to a friend, "
            f"{successes:,} of them in the back-test, and it tries {tried:.0%} of the edges. Most "
            "chances are guesses. Give a longer log.",
        )
    if (outside := summary["inputs"]["actions"]["outside"] / summary["actions"]) > 0.5:
        yield (
            "outsiders",
            f"{outside:.0%} of the actions are by users who are not in the graph. Check that both "
            "tables have the same ids.",
        )


def _of_influence(summary: Summary) -> Iterator[tuple[str, str]]:
    signs = summary["signs"]
    forward, backward = signs["forward_pairs"], signs["backward_pairs"]
    order = (
        f"on one-way edges the receiver acted first {backward:,.0f} times, and the source "
        f"{forward:,.0f}"
    )
    if signs["direction_z"] < -CLEAR and backward > BACKWARD * forward:
        other = "influences" if summary["settings"]["direction"] == "follows" else "follows"
        yield (
            "reversed",
            f"The edges seem to point the wrong way: {order}. Try --direction {other}.",
        )
        return
    is_close, is_onward = signs["influence_z"] > CLEAR, signs["direction_z"] > CLEAR
    is_symmetric = not is_onward and signs["direction_z_if_influence"] > 1.5 * CLEAR
    if is_close and not is_symmetric:
        return
    # The tests take each post as one observation, however many acted on it.
    if not is_close and summary["items"] < FEWEST_ITEMS:
        yield (
            "few_posts",
            f"The posts are too few to tell whether friends influence one another: the log has "
            f"{summary['items']:,}. Give one with {FEWEST_ITEMS} or more.",
        )
        return
    if signs["responses"] < FEWEST_RESPONSES:
        return
    if not is_close:
        order = "they act no closer in time than when the order within each item is shuffled"
    alike = signs["friend_pairs"] / signs["friend_pairs_if_strangers"]
    if alike > ALIKE or is_close:
        yield (
            "alike",
            f"Friends act alike, with no sign of influence: {order}. The chances may only reflect "
            "shared tastes, and a promoted post may spread far less. Try one first.",
        )
    else:
        yield (
            "no_influence",
            f"The log shows no sign of influence between friends: {order}. Expect a promoted post "
            "to reach little more than its seeds.",
        )


def _of_prediction(summary: Summary) -> Iterator[tuple[str, str]]:
    test = summary["backtest"]
    learnt, *baselines = test["models"]
    if test["successes"] < FEWEST_SUCCESSES or learnt["auc"] is None:
        return
    if learnt["auc"] < WEAK_AUC:
        yield (
            "weak",
            f"The model predicts little: its AUC in the back-test is {learnt['auc']:.2f}, where "
            "guessing scores 0.50. Seeds chosen by these chances may do no better than others.",
        )
    best = min(baselines, key=lambda baseline: baseline["log_loss"])
    if learnt["log_loss"] > (1 - LEAST_GAIN) * best["log_loss"]:
        verdict = "It predicts little that the baseline does not."
        if learnt["auc"] > max(WEAK_AUC, best["auc"] + CLEAR_AUC):
            verdict = "It ranks edges better, so trust its choice of seeds more than its reach."
        yield (
            "no_better",
            f"The model is no better than the baseline `{best['model']}`: its log loss in the "
            f"back-test is {learnt['log_loss']:.4f} against {best['log_loss']:.4f}. {verdict}",
        )
    observed, miss = test["observed_reach"], abs(learnt["reach"] - test["observed_reach"])
    if miss > max(REACH_SLACK * observed, CLEAR * learnt["reach_stderr"]):
        yield (
            "reach",
            f"Reach is predicted badly: {learnt['reach']:,.0f} in the back-test, against "
            f"{observed:,} who acted after a friend. Budgets planned with these chances may be "
            "missed.",
        )


def _of_appeal(summary: Summary) -> Iterator[tuple[str, str]]:
    low, high = summary["appeal_deviation_range"]
    if high - low > WIDEST_APPEAL:
        yield (
            "appeal",
            "The log is too small to tell how much posts differ: the deviation of their appeal "
            f"may be anywhere from {low:.2f} to {high:.2f}. Give a longer log, or plan for the "
            f"upper end with --appeal-deviation {high:.2f}.",
        )
    sizes, items = summary["backtest"]["sizes"], summary["backtest"]["items"]
    if not sizes:
        return
    inside, due = sizes["inside"], sizes["inside_if_right"]
    # On this scale a share has one error wherever it lies, so one miss in four posts is not clear.
    shortfall = np.arcsin(np.sqrt(due)) - np.arcsin(np.sqrt(inside))
    if inside < 1 - 2 * TAIL and 2 * np.sqrt(items) * shortfall > CLEAR:
        yield (
            "narrow",
            f"The predicted range of a post's size is too narrow: in the back-test, "
            f"{sizes['above']:.0%} of the posts fell above their 90% range and "
            f"{sizes['below']:.0%} below it. A plan's percentiles may be as far off.",
        )
