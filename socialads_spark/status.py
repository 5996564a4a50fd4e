"""Whether an ad's budget was met and, if not, what to change."""

from enum import StrEnum


class Status(StrEnum):
    MET = "met"
    ON_PACE = "on pace"
    OUT_OF_ATTENTION = "out of attention"
    AUDIENCE_TOO_SMALL = "audience too small"
    NO_USER_SMALL_ENOUGH = "no user small enough"
    NOBODY_CLICKS = "nobody clicks"
    SAFER_SHORT = "safer short"
    SHORT = "short"
    OVERSHOT = "overshot"
    NOT_STARTED = "not started"
    ENDED = "ended"
    PAUSED = "paused"
    BEHIND = "behind"


class Cause(StrEnum):
    """Why an ad of a market is forecast to fall short of its budget."""

    AUDIENCE = "audience"
    ATTENTION = "attention"
    SEED_LIMIT = "seed limit"
    APPEAL = "appeal"
    DAILY_BUDGET = "daily budget"
    RISK = "risk"
    DATES = "dates"
    SERVING = "serving"
    CLICKS = "clicks"
    GIVEN_UP = "given up"
    FLOOR = "floor"


HELPS = {
    Cause.AUDIENCE: "too few of its audience visit in time; widen it",
    Cause.ATTENTION: "its audience has no attention left; raise --attention or the ad's priority",
    Cause.SEED_LIMIT: "the seeds run out; raise --max-seeds-per-wave, --max-seeds or its priority",
    Cause.APPEAL: "its post may win too few engagements; change the post",
    Cause.CLICKS: "too few who see it click; check its `ctr`, or change the post",
    Cause.DAILY_BUDGET: "its days cannot add up to its budget; raise `daily_budget`",
    Cause.RISK: "its last wave could reach the budget only by a gamble; lower --overshoot-cost",
    Cause.SERVING: "its pairs are planned, but too seldom served; check its bids and the ad server",
    Cause.GIVEN_UP: "others earn more with its users; raise its priority, or use --shortage share",
    Cause.FLOOR: "too few of its impressions earn --floor-cpm; raise its price, or lower the floor",
    Cause.DATES: "no wave begins within its dates; move them, or shorten --wave-length",
}
_MORE_DAYS_HELP = (Cause.AUDIENCE, Cause.APPEAL, Cause.CLICKS, Cause.DAILY_BUDGET, Cause.RISK)


def remedy(cause: Cause, has_end: bool) -> str:
    """Say what is wrong with an ad that is behind, and what to change."""
    return HELPS[cause] + (", or extend its `end`" if has_end and cause in _MORE_DAYS_HELP else "")


REMEDIES = {
    Status.OUT_OF_ATTENTION: "raise --attention or --max-seeds, or lower their penalties",
    Status.AUDIENCE_TOO_SMALL: "lower the budget or raise the cpe: there are too few users",
    Status.NO_USER_SMALL_ENOUGH: "change the budget: one seed more or fewer misses it further",
    Status.NOBODY_CLICKS: "check its click rate, which is 0 for every user",
    Status.SAFER_SHORT: (
        "reaching the budget would be a gamble: allow more seeds, or pace it with --waves-left"
    ),
    Status.SHORT: "these seeds fall short with no limit known to be in the way",
    Status.OVERSHOT: "it has delivered, or its seeds will, more than is paid for; stop serving it",
    Status.BEHIND: "the forecast is short of the budget, and `behind_because` says why",
}


BEHIND = 0.03  # of a budget; a forecast is too rough to tell a smaller shortfall
WIDE = 0.1  # of a budget; a larger miss of single campaigns calls for a change


def steadier(objective: str) -> str:
    """What to change so that single campaigns land nearer their budgets."""
    first = "raise --attention or --max-seeds" if objective == "risk" else "use --objective risk"
    return f"{first}, or pace the campaign with --waves-left"
