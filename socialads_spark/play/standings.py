"""What each planner's plays came to, and how sure the differences between them are."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from socialads_spark.campaign.ads import Ad
from socialads_spark.campaign.billing.budgets import budgets_of, pools_of
from socialads_spark.campaign.billing.posting import billed_at
from socialads_spark.campaign.day import Day
from socialads_spark.measuring.ranges import range_of_mean
from socialads_spark.play.contest import Contest
from socialads_spark.play.plays import Play

RUNAWAY = 2  # times its budget
MOMENTS = 120  # at most, at which the money so far is kept, which draws a smooth enough line


class Standing(NamedTuple):
    """One planner's plays. All figures but the impressions are money."""

    planner: str
    varied: Mapping[str, Any]
    values: np.ndarray  # [plays, ads]; what was delivered, billed or not
    billed: np.ndarray  # [plays, ads]
    budgets: np.ndarray  # [plays, ads]; in a group, each ad's part as that play has left it
    impressions: np.ndarray  # [plays]
    billed_by: np.ndarray  # [moments]; the mean over the plays
    given_away_by: np.ndarray


@dataclass(frozen=True)
class Standings:
    ad_ids: list[str]
    budgets: np.ndarray
    planners: list[Standing]
    moments: list[datetime]  # from the first wave's start to the last one's end
    pace: np.ndarray  # [moments]; the billing if each ad spent what it has left evenly
    waves: int
    unfinished: int  # the ads that have waves after the last one played
    world: Mapping[str, Any]  # as it was given

    def summary(self) -> dict[str, Any]:
        """Return the object that `--json` prints."""
        return {"budget": math.fsum(self.budgets), "planners": list(map(self._row, self.planners))}

    def _row(self, own: Standing) -> dict[str, Any]:
        budgets, is_sold = own.budgets, own.budgets > 0
        billed, first = own.billed, self.planners[0].billed
        given_away, over_first = own.values - billed, (billed - first).sum(axis=1)
        by_play = {
            "billed": billed.sum(axis=1),
            "given_away": given_away.sum(axis=1),
            "shortfall": (budgets - billed).sum(axis=1),
            "impressions": own.impressions,
            "runaways": (is_sold & (own.values > RUNAWAY * budgets)).sum(axis=1),
            "capped_miss": np.minimum(budgets - billed + given_away, budgets).sum(axis=1),
            "billed_over_first": over_first,
        }
        shares = own.values[is_sold] / budgets[is_sold]
        ads = zip(
            self.ad_ids, billed.mean(axis=0).tolist(), given_away.mean(axis=0).tolist(), strict=True
        )
        return {
            "planner": own.planner,
            "varied": dict(own.varied),
            **{name: float(np.mean(figures)) for name, figures in by_play.items()},
            "billed_over_first_range": [0.0, 0.0]
            if own is self.planners[0]
            else range_of_mean(over_first),
            "worst_tenth": float(np.quantile(shares, 0.1)) if shares.size else None,
            "ads": [dict(zip(("ad_id", "billed", "given_away"), ad, strict=True)) for ad in ads],
        }


def standings_of(contest: Contest, world: Mapping[str, Any]) -> Standings:
    """Run a contest's plays, and keep only the figures of each."""
    day, budgets, plays = contest.day, contest.budgets, contest.options.plays
    ads = range(len(budgets))
    sold = [
        ad if ad.budget_group else replace(ad, budget=own)
        for ad, own in zip(day.campaign.ads, budgets, strict=True)
    ]
    marks = np.unique(np.linspace(0, contest.waves, MOMENTS + 1).round().astype(int))
    clocks = [contest.clock.after(wave) for wave in marks.tolist()]
    times = [*(clock.now for clock in clocks), math.inf]
    planners = [
        Standing(
            own.name,
            own.varied,
            np.zeros((plays, len(ads))),
            np.zeros((plays, len(ads))),
            np.zeros((plays, len(ads))),
            np.zeros(plays),
            *np.zeros((2, len(marks))),
        )
        for own in contest.entrants
    ]
    for done, play in enumerate(contest.plays()):
        own, (values, billed) = planners[done // plays], _billed_by(play, day, sold, times)
        own.values[play.number], own.budgets[play.number] = values[-1], budgets_of(sold, billed[-1])
        own.billed[play.number] = billed[-1]
        own.impressions[play.number] = sum(len(events.users) for events in play.server.shown)
        own.billed_by[:] += billed[:-1].sum(axis=1) / plays
        own.given_away_by[:] += (values - billed)[:-1].sum(axis=1) / plays
    spent, spans = np.minimum(day.billed, budgets), list(map(day.waves, ads))
    starts, stops = np.array([(span.start, span.stop) for span in spans]).T
    is_daily = np.array(
        [not ad.has_total for ad in day.campaign.ads]
    )  # its budget ends with the play
    stops[is_daily] = stops[is_daily].clip(max=contest.waves)
    elapsed = ((marks[:, None] - starts) / (stops - starts).clip(1)).clip(0, 1) * (stops > starts)
    return Standings(
        ad_ids=[ad.id for ad in day.ads],
        budgets=budgets,
        planners=planners,
        moments=[clock.moment for clock in clocks],
        pace=(spent + (budgets - spent) * elapsed).sum(axis=1),
        waves=contest.waves,
        unfinished=int(np.sum((stops > contest.waves) & (stops > starts))),
        world=world,
    )


def _billed_by(play: Play, day: Day, ads: list[Ad], times: list[float]) -> np.ndarray:
    """Return what each ad has been delivered, and billed, before each time: [2, times, ads]."""
    assert day.clock
    money, server = np.zeros((2, len(times), len(ads))), play.server
    is_served = [
        len(new.users) or len(old) or had
        for new, old, had in zip(
            server.shown, day.flight.shown, day.flight.engagements, strict=True
        )
    ]
    is_served = is_served if any(is_served) else [True] * len(ads)  # an empty log says nothing
    for pool in pools_of(ads):
        events = [server.shown[n] if ads[n].by_impression else server.engaged(n) for n in pool]
        moments = [
            np.sort(e.times)[: None if is_served[n] else 0]
            for n, e in zip(pool, events, strict=True)
        ]
        postings = [day.flight.postings[n] for n in pool]
        bills = billed_at([ads[n] for n in pool], postings, moments, day.clock)
        for n, at, figures in zip(pool, moments, bills, strict=True):
            money[:, :, n] = [np.append(0, f.cumsum())[at.searchsorted(times)] for f in figures]
    return money + np.array([day.spent, day.billed])[:, None]
