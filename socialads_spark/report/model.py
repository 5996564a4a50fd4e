"""What is known of a learnt model, worded the same on the terminal and on the page."""

import math
from statistics import NormalDist

from rich.console import Console

from socialads_spark.lake.model import Summary
from socialads_spark.learning.rates.rates import PARTS
from socialads_spark.progress import counted
from socialads_spark.report.terminal import print_table, say
from socialads_spark.report.wording import UNKNOWN, percent_of, span

SOUND = {
    "backtest": "The log shows influence, and the model has a lower log loss than any baseline.",
    "rates": "Each figure that was learnt held in its back-test.",
}
# The findings that show wrong inputs, and those that doubt only a detail. The others lie between.
FATAL, MINOR = {"reversed", "outsiders"}, {"appeal", "narrow", "thin_rates"}
HEADINGS = {
    "red": "Do not use this model",
    "yellow": "Do not rely on this model before a trial",
    "blue": "This model can be used, with care",
    "green": "This model can be trusted",
}
RATE_HEADS = ("Figure", "Learnt", "Error", "Foretold", "Observed", "Verdict")
_RATE_VERDICTS = {"holds": "Holds", "thin": "Too thin to tell", "off": "Failed its back-test"}


def verdict(summary: Summary) -> tuple[str, list[str]]:
    """Return the key of a model's heading, and the reasons for it, the gravest first."""
    if not (findings := summary["findings"]):
        return "green", [sentence for part, sentence in SOUND.items() if part in summary]
    findings = sorted(findings, key=lambda finding: finding["kind"] not in FATAL)
    kinds = {finding["kind"] for finding in findings}
    colour = "red" if kinds & FATAL else "blue" if kinds <= MINOR else "yellow"
    return colour, [finding["text"] for finding in findings]


def figure(value: float | None, decimals: int) -> str:
    return UNKNOWN if value is None or not math.isfinite(value) else f"{value:,.{decimals}f}"


def backtest_rows(summary: Summary) -> list[list[str]]:
    """List each model's name, AUC, log loss, reach, and that as a share of the observed."""
    test, rows = summary["backtest"], []
    for model in test["models"]:
        scores = figure(model["auc"], 3), figure(model["log_loss"], 4), figure(model["reach"], 0)
        share = percent_of(model["reach"], test["observed_reach"], decimals=0)
        rows.append([model["model"].capitalize(), *scores, share])
    return rows


def backtest_sentences(summary: Summary) -> list[str]:
    test = summary["backtest"]
    sentences = [
        f"Fitted up to {test['from'][:10]} and scored on what came after: "
        f"{counted(test['trials'], 'trial')}, of which {test['successes']:,} succeeded. "
        f"On {counted(test['items'], 'new item')}, {test['observed_reach']:,} acted after a friend."
    ]
    if sizes := test.get("sizes"):  # a model of an early release has none
        sentences.append(
            f"The 90% range held the size of {sizes['inside']:.0%} of those items, and of "
            f"{sizes['inside_of_largest']:.0%} of the tenth with the largest predictions."
        )
    return sentences


def _appeal_sentences(summary: Summary) -> list[str]:
    if "appeal_deviation" not in summary:  # a model of an early release
        return []
    deviation, (low, high) = summary["appeal_deviation"], summary["appeal_deviation_range"]
    if promoted := summary.get("promoted"):
        return [
            f"The chances are of the median promoted post, which is {promoted['appeal']:.2f} times "
            f"as catching as the median in those actions. Appeal has a deviation of "
            f"{deviation:.2f} there, and of {promoted['appeal_deviation']:.2f} among ads."
        ]
    return [
        f"The chances are of the median post. Appeal has a deviation of {deviation:.2f} "
        f"({low:.2f} to {high:.2f}), so one post in twenty is "
        f"{math.exp(NormalDist().inv_cdf(0.95) * deviation):.1f} times as catching or more."
    ]


def model_sentences(summary: Summary) -> list[str]:
    origin = "as given" if summary["settings"]["window"] else "found from the log"
    half_life = summary["half_life_seconds"]
    recency = f"An action's weight halves in {span(half_life)}" if half_life else ""
    topics = f" and {counted(len(summary['topics']), 'topic')}" if summary["topics"] else ""
    return [
        f"Learnt {counted(summary['edges'], 'edge')}{topics} from "
        f"{counted(summary['actions'], 'action')}, of which friends prompted "
        f"{summary['prompted_share']:.0%}. The mean chance is {summary['mean_p']:.2g}.",
        *_appeal_sentences(summary),
        f"The window is {span(summary['window_seconds'])}, {origin}. "
        f"{recency or 'Old actions count as much as new ones'}.",
    ]


def rate_rows(rates: Summary) -> list[list[str]]:
    """List each part's name, figure, standard error, back-test and verdict."""
    rows = []
    for name, (title, needs) in PARTS.items():
        part = rates["parts"].get(name, {})
        digits = {"value": 3, "stderr": 2, "foretold": 3, "observed": 3}
        cells = (UNKNOWN if part.get(k) is None else f"{part[k]:.{digits[k]}g}" for k in digits)
        held = _RATE_VERDICTS[part["verdict"]] if part else f"Needs {needs}"
        rows.append([title.capitalize(), *cells, held])
    return rows


def rate_sentences(rates: Summary) -> list[str]:
    ads = f" and {counted(rates['ads'], 'ad')}" if rates["ads"] else ""
    sentences = [f"Learnt from the logs of {counted(rates['users'], 'user')}{ads}."]
    for name, noun in (("visit_rate", "visits"), ("ctr_factor", "clicks")):
        if (part := rates["parts"].get(name)) and (loss := part.get("log_loss_over_constant")):
            sentences.append(
                f"The weight of a user's {noun} halves in {part['half_life_days']} days, and their "
                f"log loss in the back-test is {loss:.0%} of that of one rate for all."
            )
    return sentences


def print_model(summary: Summary, console: Console) -> None:
    if "backtest" in summary:
        for sentence in (*model_sentences(summary), *backtest_sentences(summary)):
            say(console, sentence)
        heads = ("Model", "AUC", "Log loss", "Reach", "Of observed")
        print_table(console, heads, backtest_rows(summary))
    if rates := summary.get("rates"):
        for sentence in rate_sentences(rates):
            say(console, sentence)
        print_table(console, RATE_HEADS, rate_rows(rates))
    else:
        say(console, "No rates were learnt: that needs --visits, or --shown and --engaged.")
    colour, reasons = verdict(summary)
    say(console, f"{HEADINGS[colour]}.", f"bold {colour}")
    for reason in reasons:
        say(console, reason, colour)
