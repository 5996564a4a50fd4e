"""What kept an ad from its budget."""

from socialads_spark.selection.greedy import NOTHING
from socialads_spark.selection.plan import Plan
from socialads_spark.status import Status


def obstacle(plan: Plan, ad: int, gap: float) -> Status:
    """Name the cause of a measured `gap`, in engagements, which is negative past the budget."""
    coverage, attention, cpe = plan.coverages[ad], plan.attention, plan.terms[ad]["cpe"]
    rating = coverage.rating
    if gap < 0:
        can_trim = rating.risks or not coverage.count or (coverage.losses() < -2 * gap).any()
        return Status.OVERSHOT if can_trim else Status.NO_USER_SMALL_ENOUGH
    adds = coverage.gains(rating.users)  # under `risk`, a mean past the gap may yet be a gamble
    gains = cpe * (adds.clip(max=gap) if rating.risks else gap - abs(gap - adds))
    helps = gains > NOTHING * cpe
    is_free = (gains[helps] > attention.price[rating.users[helps]] + attention.total_price).any()
    is_closed = attention.total_price >= gains.max(initial=0) or not (attention.seeds or is_free)
    if helps.any() and is_closed:
        return Status.OUT_OF_ATTENTION
    if rating.audience < coverage.engagements + gap - plan.terms[ad]["slack"]:
        return Status.AUDIENCE_TOO_SMALL
    if helps.any() and not is_free:
        return Status.OUT_OF_ATTENTION
    if rating.risks:
        return Status.SAFER_SHORT
    return Status.SHORT if is_free else Status.NO_USER_SMALL_ENOUGH
