"""What a user should know of a result, and what to change."""

from collections.abc import Mapping, Sequence

from socialads_spark.campaign.day import Day
from socialads_spark.diffusion.estimate import Spread
from socialads_spark.measuring.simulator import MOST_WORK, Request
from socialads_spark.progress import Progress, name_some
from socialads_spark.scoring.figures import Scored
from socialads_spark.status import REMEDIES, WIDE, Status, remedy, steadier


def warn_of_results(scored: Scored, progress: Progress) -> None:
    day, rows = scored.day, scored.ad_rows

    def ads_where(flags: Sequence[bool]) -> str:
        return name_some(ad.id for ad, flag in zip(day.ads, flags, strict=True) if flag)

    is_zero = [
        not (row["budget"] or ad.budget_group or row["status"] in (Status.ENDED, Status.PAUSED))
        for ad, row in zip(day.ads, rows, strict=True)
    ]
    if names := ads_where(is_zero):
        progress.warn(f"The budget of {names} is zero, so any seed would be free service.")
    for status, advice in REMEDIES.items():
        if status != Status.BEHIND and (names := ads_where([r["status"] == status for r in rows])):
            progress.warn(f"Budget not met for {names} ({status}): {advice}.")
    causes = [(row.get("behind_because", ""), row.get("ends_at") is not None) for row in rows]
    for cause, has_end in dict.fromkeys(found for found in causes if found[0]):
        names = ads_where([found == (cause, has_end) for found in causes])
        advice = remedy(cause, has_end)
        progress.warn(f"The forecast is short of the budget for {names} ({cause}): {advice}.")
    wide = [
        row["status"] == Status.MET and row["expected_miss"] - row["regret"] > WIDE * row["budget"]
        for row in rows
    ]
    if not day.clock and (names := ads_where(wide)):
        progress.warn(
            f"The budget of {names} is met on average, but single campaigns vary widely: they miss "
            f"it by more than {WIDE:.0%}. To land closer, {steadier(scored.loss.name)}."
        )


def warn_if_rough(
    day: Day, requests: Mapping[int, Request], spreads: Mapping[int, Spread], progress: Progress
) -> None:
    rough = (ad for ad, asked in requests.items() if spreads[ad].stderr > 1.001 * asked.stderr)
    if names := name_some(day.ads[ad].id for ad in rough):
        progress.warn(
            f"--precision {day.policy.precision:g} was not reached for {names}: simulation stops "
            f"at its cap of {MOST_WORK:,} users reached for an ad. `engagements_stderr` is the "
            "error that was reached."
        )
