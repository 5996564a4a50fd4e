"""What no allocation can beat."""

from socialads_spark.planning.wave import Wave
from socialads_spark.scoring.figures import Bound, Scored
from socialads_spark.selection.bound import CONFIDENCE, dual_bound, earned, sampling_margin
from socialads_spark.selection.plan import Plan
from socialads_spark.status import Status

NEAR_ENOUGH = 0.99  # of all budgets; above it, no tighter bound is worth its time


def upper_bound(wave: Wave, scored: Scored, plan: Plan | None) -> Bound:
    day, certain = wave.day, scored.certain_bound.value
    if day.delivery.has_begun or not wave.aims.is_last:  # a sample speaks of one wave only
        return Bound(certain, 1.0)
    if day.limits.are_hard and (day.limits.max_seeds == 0 or not day.limits.attention.any()):
        return Bound(0.0, 1.0)
    all_met = (
        all(row["status"] == Status.MET for row in scored.ad_rows) and not scored.attention_cost
    )
    if plan is None or all_met or scored.utility - scored.attention_cost >= NEAR_ENOUGH * certain:
        return Bound(certain, 1.0)
    if scored.total("regret") < scored.total(scored.loss.column) / 2:
        return Bound(certain, 1.0)  # the miss is mostly chance, which no bound here sees
    if not all(plan.coverages[ad].rating.sample.drawn for ad in wave.aims.live):
        return Bound(certain, 1.0)
    # No bound is under what this plan earns on the sample, so that may show one to be useless.
    budgets = wave.aims.cpe * wave.aims.targets
    if (least := earned(plan, budgets)) + sampling_margin(plan, least) >= certain:
        return Bound(certain, 1.0)
    on_sample = dual_bound(plan, budgets)
    # Where attention has a price, the best allocation may earn more than it nets.
    revenue = on_sample if day.limits.are_hard else certain
    likely = on_sample + sampling_margin(plan, revenue)
    return Bound(likely, CONFIDENCE) if likely < certain else Bound(certain, 1.0)
