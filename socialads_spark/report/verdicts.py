"""What a played market shows, worded the same on the terminal and on the page."""

from typing import Any

import numpy as np

from socialads_spark.play.standings import RUNAWAY, Standings
from socialads_spark.report.wording import UNKNOWN, amount, counted, percent_of

FEW_PLAYS = 8  # one viral post can outweigh all else that so few give away


def label(row: dict[str, Any]) -> str:
    """Return a planner's name with the settings that were varied for it."""
    varied = (f"{key}={'none' if value is None else value}" for key, value in row["varied"].items())
    return " ".join([row["planner"], *varied])


def range_text(row: dict[str, Any]) -> str:
    ends = row["billed_over_first_range"]
    return UNKNOWN if ends is None else " to ".join(f"{end:+z,.0f}" for end in ends)


def verdicts(summary: dict[str, Any]) -> list[str]:
    """Return for each planner but the first whether it bills more than that one, less, or alike."""
    (first, *others), budget, sentences = summary["planners"], summary["budget"], []
    for row in others:
        over, ends = row["billed_over_first"], row["billed_over_first_range"]
        size = f"{amount(abs(over))} {'more' if over > 0 else 'less'}"
        told = f"{label(row)} bills {size} than {label(first)}"
        told += f" ({percent_of(abs(over), budget)} of the budgets)"
        if not over and not any(ends or ()):
            sentences.append(f"{label(row)} bills the same as {label(first)} in every play.")
        elif ends is None:
            sentences.append(f"{told}, but one play cannot tell that from noise.")
        elif ends[0] <= 0 <= ends[1]:
            sentences.append(f"{told}, which may be noise. More --plays would tell.")
        else:
            sentences.append(f"{told}, which is beyond the noise.")
    return sentences


def notes(standings: Standings) -> list[str]:
    """Return what a reader must know to take the figures rightly."""
    plays = len(standings.planners[0].values)
    world = ", ".join(f"{key}={value}" for key, value in standings.world.items())
    lines = [
        f"Figures are means over {counted(plays, 'play')} of {counted(standings.waves, 'wave')}.",
        f"The world has {world}." if world else "The world behaves as the model says.",
        "Given away is the value that was delivered beyond budgets.",
        f"A runaway is an ad that got over {RUNAWAY} times its budget.",
    ]
    most = np.max([own.values.max(axis=0) for own in standings.planners], axis=0)
    if plays < FEW_PLAYS and (most > RUNAWAY * standings.budgets).any():
        lines.append("Runaways are rare and large, so those two figures take many more plays.")
    if standings.unfinished:
        lines.append(
            f"The shortfall includes what {counted(standings.unfinished, 'ad')} could still bill "
            "after --until."
        )
    if standings.planners[0].varied and not standings.planners[-1].varied:
        lines.append("The other pacers keep the settings as they were given, without --vary.")
    return lines
