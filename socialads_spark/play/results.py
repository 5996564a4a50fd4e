"""An experiment's results: what each arm's plays came to, and how sure the differences are."""

import math
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from socialads_spark.campaign.ads import Ad
from socialads_spark.campaign.billing.budgets import budgets_of, pools_of
from socialads_spark.campaign.billing.posting import billed_at
from socialads_spark.campaign.day import Day
from socialads_spark.measuring.ranges import range_of_mean
from socialads_spark.play.experiment import Experiment
from socialads_spark.play.options import OURS
from socialads_spark.play.plays import Play
from socialads_spark.settings import Settings

RUNAWAY = 2  # times its budget
MOMENTS = 120  # at most, at which the money so far is kept, which draws a smooth enough line


class ArmResult(NamedTuple):
    """One planner's plays. All figures but the impressions are money."""

    planner: str
    varied: dict[str, Any]
    values: np.ndarray  # [plays, ads]; what was delivered, billed or not
    billed: np.ndarray  # [plays, ads]
    budgets: np.ndarray  # [plays, ads]; in a group, each ad's part as that play has left it
    impressions: np.ndarray  # [plays, ads]
    billed_by: np.ndarray  # [plays, moments]
    given_away_by: np.ndarray

    @property
    def runaways(self) -> np.ndarray:
        return (self.budgets > 0) & (self.values > RUNAWAY * self.budgets)

    def merit(self) -> tuple[float, ...]:
        """Most billing is best. Between equals it is least given away, then fewest impressions."""
        return round(self.billed.sum(), 6), -round(self.values.sum(), 6), -self.impressions.sum()


@dataclass(frozen=True)
class Results:
    ads: list[Ad]
    budgets: np.ndarray
    arms: list[ArmResult]
    moments: list[datetime]  # from the first wave's start to the last one's end
    pace: np.ndarray  # [moments]; the billing if each ad spent what it has left evenly
    waves: int
    unfinished: int  # the ads that have waves after the last one played
    settings: Settings  # as they were given, which is how the world and the rivals have them

    def summary(self) -> dict[str, Any]:
        """Return the object that `--json` prints."""
        best = max((arm for arm in self.arms if arm.planner == OURS), key=ArmResult.merit)
        rows = [self._row(arm, best) for arm in self.arms]
        return {"budget": math.fsum(self.budgets), "planners": rows}

    def _row(self, arm: ArmResult, best: ArmResult) -> dict[str, Any]:
        budgets, billed, is_sold = arm.budgets, arm.billed, arm.budgets > 0
        given_away = arm.values - billed
        by_ad = {
            "billed": billed,
            "given_away": given_away,
            "shortfall": budgets - billed,
            "impressions": arm.impressions,
            "runaways": arm.runaways,
            "capped_miss": np.minimum(budgets - billed + given_away, budgets),
        }
        row: dict[str, Any] = {"planner": arm.planner, "varied": arm.varied, "is_best": arm is best}
        row |= {name: float(figures.sum(axis=1).mean()) for name, figures in by_ad.items()}
        for name, other in (("billed_over_first", self.arms[0]), ("billed_over_best", best)):
            over = (billed - other.billed).sum(axis=1)
            row[name] = float(over.mean())
            row[f"{name}_range"] = [0.0, 0.0] if arm is other else range_of_mean(over)
        shares = arm.values[is_sold] / budgets[is_sold]
        row["worst_tenth"] = float(np.quantile(shares, 0.1)) if shares.size else None
        means = zip(billed.mean(axis=0).tolist(), given_away.mean(axis=0).tolist(), strict=True)
        row["ads"] = [
            {"ad_id": ad.id, "billed": paid, "given_away": free}
            for ad, (paid, free) in zip(self.ads, means, strict=True)
        ]
        return row


def results_of(experiment: Experiment, settings: Settings) -> Results:
    """Run an experiment's plays, and keep only the figures of each."""
    day, budgets, waves = experiment.day, experiment.budgets, experiment.waves
    ads = [
        ad if ad.budget_group else replace(ad, budget=budget)
        for ad, budget in zip(day.campaign.ads, budgets, strict=True)
    ]
    marks = np.unique(np.linspace(0, waves, MOMENTS + 1).round().astype(int))
    clocks = [experiment.clock.after(wave) for wave in marks.tolist()]

    def figures(play: Play) -> tuple[Any, ...]:
        values, billed = _billed_by(play, day, ads, [*(clock.now for clock in clocks), math.inf])
        impressions = [len(events.users) for events in play.server.shown]
        final = values[-1].copy(), billed[-1].copy(), budgets_of(ads, billed[-1]), impressions
        return *final, billed[:-1].sum(axis=1), (values - billed)[:-1].sum(axis=1)

    played, arms = iter(list(map(figures, experiment.plays()))), []
    for arm in experiment.arms:
        by_figure = zip(*islice(played, settings.plays), strict=True)
        arms.append(ArmResult(arm.name, arm.varied, *map(np.array, by_figure)))
    spans = map(day.waves, range(len(ads)))
    starts, stops = np.array([(span.start, span.stop) for span in spans]).T
    # The budget of an ad that has only a daily one ends with the play.
    stops = np.where([ad.has_total for ad in day.campaign.ads], stops, stops.clip(max=waves))
    elapsed = ((marks[:, None] - starts) / (stops - starts).clip(1)).clip(0, 1) * (stops > starts)
    spent = np.minimum(day.billed, budgets)
    pace = (spent + (budgets - spent) * elapsed).sum(axis=1)
    unfinished = int(np.sum((stops > waves) & (stops > starts)))
    moments = [clock.moment for clock in clocks]
    return Results(ads, budgets, arms, moments, pace, waves, unfinished, settings)


def _billed_by(play: Play, day: Day, ads: list[Ad], times: list[float]) -> np.ndarray:
    """Return what each ad has been delivered, and billed, before each time: [2, times, ads]."""
    assert day.clock
    money, server = np.zeros((2, len(times), len(ads))), play.server
    logs = zip(server.shown, day.delivery.shown, day.delivery.engagements, strict=True)
    is_served = np.array([len(new.users) + len(old) + engaged > 0 for new, old, engaged in logs])
    is_served |= not is_served.any()  # an empty log says nothing
    for pool in pools_of(ads):
        events = {n: server.shown[n] if ads[n].by_impression else server.engaged(n) for n in pool}
        moments = [np.sort(events[n].times) if is_served[n] else np.empty(0) for n in pool]
        postings = [day.delivery.postings[n] for n in pool]
        bills = billed_at([ads[n] for n in pool], postings, moments, day.clock)
        for n, at, figures in zip(pool, moments, bills, strict=True):
            money[:, :, n] = [np.append(0, f.cumsum())[at.searchsorted(times)] for f in figures]
    return money + np.array([day.spent, day.billed])[:, None]
