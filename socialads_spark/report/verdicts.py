"""What a played market shows, worded the same on the terminal and on the page."""

from collections.abc import Mapping
from typing import Any

from socialads_spark.play.options import OURS
from socialads_spark.play.results import RUNAWAY, Results
from socialads_spark.progress import counted
from socialads_spark.report.wording import UNKNOWN, amount, percent_of, span

Row = dict[str, Any]  # one of the summary's `planners`
FEW_PLAYS = 8  # one viral post can outweigh all else that so few give away


def ranked(summary: dict[str, Any]) -> list[Row]:
    """Return the best setting, the rivals, and the other settings by their billing.

    Each gains the `place` of its arm, a `label`, and its `range` against the best in words.
    """
    rows = []
    for place, row in enumerate(summary["planners"]):
        label = " ".join([row["planner"], *_pairs(row["varied"])])
        ends = " to ".join(f"{end:+z,.0f}" for end in row["billed_over_best_range"] or ())
        rows.append(row | {"place": place, "label": label, "range": ends or UNKNOWN})
    return sorted(rows, key=lambda r: (not r["is_best"], r["planner"] == OURS, -r["billed"]))


def _pairs(settings: Mapping[str, Any]) -> list[str]:
    return [f"{key}={'none' if value is None else value}" for key, value in settings.items()]


def answer(rows: list[Row], budget: float) -> str:
    best, settings = rows[0], sum(row["planner"] == OURS for row in rows)
    bills = f"bills {percent_of(best['billed'], budget)} of the budgets."
    if settings == 1:
        return f"{best['label']} {bills}"
    return f"The best of {settings} settings is {best['label']}. It {bills}"


def verdicts(rows: list[Row], budget: float) -> list[str]:
    """Set the best setting against each rival and the next best, and say whether that is noise."""
    rivals = [row for row in rows if row["planner"] != OURS]
    settings = rows[1 + len(rivals) :]
    sentences = [_against(row, row["label"], budget) for row in rivals]
    sentences += [_against(row, f"the next best ({row['label']})", budget) for row in settings[:1]]
    if len(settings) > 1 and settings[0]["billed_over_best_range"]:
        close = sum(row["billed_over_best_range"][1] >= 0 for row in settings)
        sentences.append(f"{close} of the {len(settings)} other settings may bill as much.")
    return sentences


def _against(row: Row, name: str, budget: float) -> str:
    over, ends = -row["billed_over_best"], row["billed_over_best_range"]
    if max(map(abs, [over, *(ends or ())])) <= 1e-9 * budget:
        return f"It bills the same as {name} in every play."
    told = f"It bills {amount(abs(over))} ({percent_of(abs(over), budget)} of the budgets) "
    told += f"{'more' if over > 0 else 'less'} than {name}"
    if ends is None:
        return f"{told}, but one play cannot tell that from noise."
    if ends[0] <= 0 <= ends[1]:
        return f"{told}, which may be noise. More --plays would tell."
    return f"{told}, which is beyond the noise."


def rivals_settings(results: Results, rows: list[Row]) -> str:
    """Say what the rivals had in place of the varied settings, and how ours does with that."""
    settings, varied = results.settings, results.arms[0].varied
    if not varied or results.arms[-1].planner == OURS:
        return ""
    priors = {f"priors.{name}": value for name, value in settings.priors.items()}
    given = {key: getattr(settings, key, priors.get(key)) for key in varied}
    if window := given.get("attention_window"):
        given["attention_window"] = span(window)
    told = f"--vary does not change the rivals, which played with {' '.join(_pairs(given))}."
    if not (alike := next((row for row in rows if row["varied"] == given), None)):
        return f"{told} So a lead may come from the settings."
    ours, theirs = (percent_of(row["billed"], results.budgets.sum()) for row in (alike, rows[1]))
    return f"{told} With those, {OURS} bills {ours}, and {rows[1]['label']} {theirs}."


def notes(results: Results) -> list[str]:
    """Return what a reader must know to take the figures rightly."""
    plays, world = results.settings.plays, ", ".join(_pairs(results.settings.world))
    lines = [
        f"Figures are means over {counted(plays, 'play')} of {counted(results.waves, 'wave')}.",
        f"The world has {world}." if world else "The world behaves as the model says.",
        "Given away is the value that was delivered beyond budgets.",
        f"A runaway is an ad that got over {RUNAWAY} times its budget, or its part of a group's.",
    ]
    if plays < FEW_PLAYS and any(arm.runaways.any() for arm in results.arms):
        lines.append("Runaways are rare and large, so those two figures take many more plays.")
    if results.unfinished:
        ads = counted(results.unfinished, "ad")
        lines.append(f"The shortfall includes what {ads} could still bill after --until.")
    if results.arms[0].varied:
        lines.append("The best of many is partly lucky: confirm a narrow lead with a new --seed.")
    return lines
