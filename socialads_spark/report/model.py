"""What is known of a learnt model, on the terminal and as one HTML page that needs no network."""

import math
from statistics import NormalDist
from typing import Any

from rich.console import Console

from socialads_spark.lake.model import Summary
from socialads_spark.lake.results import without_values
from socialads_spark.learning.rates.rates import PARTS
from socialads_spark.progress import counted
from socialads_spark.report import terminal
from socialads_spark.report.wording import UNKNOWN

SOUND = "The log shows influence, and the model has a lower log loss than any baseline."
RATES_SOUND = "Each figure that was learnt held in its back-test."
_VERDICTS = {"holds": "Holds", "thin": "Too thin to tell", "off": "Failed its back-test"}
RATE_HEADS = ("Figure", "Learnt", "Error", "Foretold", "Observed", "Verdict")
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
        values = map(part.get, ("value", "stderr", "foretold", "observed"))
        cells = [
            UNKNOWN if value is None else f"{value:.{2 if k == 1 else 3}g}"
            for k, value in enumerate(values)
        ]
        verdict = _VERDICTS[part["verdict"]] if part else f"Needs {needs}"
        rows.append([title.capitalize(), *cells, verdict])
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
    def say(line: str, style: str = "") -> None:
        console.print(terminal._literal(line, console, style), soft_wrap=True)

    def show(lines: list[str], rows: list[list[str]], *heads: str) -> None:
        table = terminal._table(*heads)
        for line in lines:
            say(line)
        for row in rows:
            table.add_row(*row)
        terminal._print_whole(table, console)

    if "backtest" in summary:
        lines = [*model_sentences(summary), backtest_sentence(summary), *sizes_sentences(summary)]
        show(lines, backtest_rows(summary), "Model", "AUC", "Log loss", "Reach", "Of observed")
    if rates := summary.get("rates"):
        show(rate_sentences(rates), rate_rows(rates), *RATE_HEADS)
    else:
        say("The users' rates were not learnt: that needs --visits, or --shown and --engaged.")
    for finding in summary["findings"]:
        say(finding["text"], "yellow")
    if not summary["findings"]:
        say(_all_is_well(summary), "green")


def _all_is_well(summary: Summary) -> str:
    sentences = {"backtest": SOUND, "rates": RATES_SOUND}
    return " ".join(sentence for key, sentence in sentences.items() if key in summary)


def render_model(summary: Summary) -> str:
    from markupsafe import Markup
    from plotly.offline import get_plotlyjs

    from socialads_spark.report import model_charts, page

    if "format_version" not in summary:  # its release stored what may name users
        count = len(summary["warnings"])
        hidden = f"See --json for {counted(count, 'warning')}, in which users may be named."
        summary = without_values(summary) | {"warnings": [hidden] if count else []}
    figures, parts = dict[str, Any](), dict[str, Any]()
    if test := summary.get("backtest"):
        figures["delays"] = model_charts.delays(summary["delays"], span)
        if test["successes"]:
            figures["calibration"] = model_charts.calibration(test["models"])
        if test["observed_reach"]:
            figures["reach"] = model_charts.reach(test)
        if test.get("sizes"):
            figures["sizes"] = model_charts.sizes(test["sizes"]["points"])
        parts |= {"rows": backtest_rows(summary), "sentences": model_sentences(summary)}
        parts |= {"backtest": backtest_sentence(summary), "sizes": sizes_sentences(summary)}
    if rates := summary.get("rates"):
        parts |= {"rate_rows": rate_rows(rates), "rate_sentences": rate_sentences(rates)}
    return page.template("model.html").render(
        model=summary,
        sound=_all_is_well(summary),
        rate_heads=RATE_HEADS,
        figures=figures,
        span=span,
        figure=figure,
        plotly_js=Markup(get_plotlyjs()),
        **parts,
    )
