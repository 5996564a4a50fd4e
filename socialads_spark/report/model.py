"""What is known of a learnt model, on the terminal and as one HTML page that needs no network."""

import math
from statistics import NormalDist
from typing import Any

from rich.console import Console

from socialads_spark.lake.model import Summary
from socialads_spark.progress import counted
from socialads_spark.report import terminal
from socialads_spark.report.wording import UNKNOWN

SOUND = "The log shows influence, and the model has a lower log loss than any baseline."
_UNITS = (("d", 86_400), ("h", 3_600), ("m", 60), ("s", 1))


def span(seconds: float) -> str:
    """Spell a span of time as `--window` takes it."""
    fitting = (
        (unit, size)
        for unit, size in _UNITS
        if seconds >= size and (seconds >= 3 * size or not seconds % size)
    )
    unit, size = next(fitting, _UNITS[-1])
    return f"{float(f'{seconds / size:.3g}'):g}{unit}"


def figure(value: float | None, decimals: int) -> str:
    return UNKNOWN if value is None or not math.isfinite(value) else f"{value:,.{decimals}f}"


def backtest_rows(summary: Summary) -> list[list[str]]:
    """List each model's name, AUC, log loss, reach, and that as a share of the observed."""
    observed = summary["backtest"]["observed_reach"]
    return [
        [
            *(model["model"].capitalize(), figure(model["auc"], 3), figure(model["log_loss"], 4)),
            figure(model["reach"], 0),
            f"{model['reach'] / observed:,.0%}" if observed else UNKNOWN,
        ]
        for model in summary["backtest"]["models"]
    ]


def backtest_sentence(summary: Summary) -> str:
    test = summary["backtest"]
    return (
        f"Fitted up to {test['from'][:10]} and scored on what came after: "
        f"{counted(test['trials'], 'trial')}, of which {test['successes']:,} succeeded. "
        f"On {counted(test['items'], 'new item')}, {test['observed_reach']:,} acted after a friend."
    )


def sizes_sentences(summary: Summary) -> list[str]:
    """Say how the later posts' sizes met their range. A model of an early release does not know."""
    if not (sizes := summary["backtest"].get("sizes")):
        return []
    return [
        f"The 90% range held the size of {sizes['inside']:.0%} of those items, and of "
        f"{sizes['inside_of_largest']:.0%} of the tenth with the largest predictions."
    ]


def _appeal_sentences(summary: Summary) -> list[str]:
    if "appeal_deviation" not in summary:  # a model of an early release
        return []
    deviation, (low, high) = summary["appeal_deviation"], summary["appeal_deviation_range"]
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


def print_model(summary: Summary, console: Console) -> None:
    def say(line: str, style: str = "") -> None:
        console.print(terminal._literal(line, console, style), soft_wrap=True)

    for line in (*model_sentences(summary), backtest_sentence(summary), *sizes_sentences(summary)):
        say(line)
    table = terminal._table("Model", "AUC", "Log loss", "Reach", "Of observed")
    for row in backtest_rows(summary):
        table.add_row(*row)
    terminal._print_whole(table, console)
    for finding in summary["findings"]:
        say(finding["text"], "yellow")
    if not summary["findings"]:
        say(SOUND, "green")


def render_model(summary: Summary) -> str:
    from markupsafe import Markup
    from plotly.offline import get_plotlyjs

    from socialads_spark.report import model_charts, page

    test = summary["backtest"]
    figures: dict[str, Any] = {"delays": model_charts.delays(summary["delays"], span)}
    if test["successes"]:
        figures["calibration"] = model_charts.calibration(test["models"])
    if test["observed_reach"]:
        figures["reach"] = model_charts.reach(test)
    if test.get("sizes"):
        figures["sizes"] = model_charts.sizes(test["sizes"]["points"])
    return page.template("model.html").render(
        model=summary,
        sound=SOUND,
        rows=backtest_rows(summary),
        sentences=model_sentences(summary),
        backtest=backtest_sentence(summary),
        sizes=sizes_sentences(summary),
        figures=figures,
        span=span,
        figure=figure,
        plotly_js=Markup(get_plotlyjs()),
    )
