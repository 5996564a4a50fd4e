"""Random days, reruns, trials, slips, reviews and prunes, all against one destination."""

import random
from collections import Counter
from contextlib import suppress
from datetime import timedelta

import pyarrow as pa
import pyarrow.compute as pc
import pytest

from socialads_spark import InputError, review
from tests.support.command import socialads, stored
from tests.support.doc_examples import fenced_blocks
from tests.support.markets import ad, ads_of, day, events, loners, noon, wave
from tests.support.stars import pairs

USERS, DAYS, ATTENTION, WINDOW = 400, 7, 2, 3
GROUP, CARS = {"budget_group": "g", "group_budget": 120}, {"exclusion_group": "cars"}
ADS = (
    ad("rush", 60, 0, DAYS, pacing="asap"),
    ad("video", None, 0, DAYS - 1, **GROUP),
    ad("photo", None, 0, DAYS - 1, **GROUP),
    ad("red", 150, 0, 2, **CARS),
    ad("blue", 300, 1, DAYS - 1, **CARS),
)
MAY_LEAVE = {"video", "red"}


class Market:
    """An operator, and an ad server that serves all the latest wave's pairs to users who engage."""

    def __init__(self, seed, out):
        self.rng, self.out, self.today = random.Random(seed), out, -1
        self.ads, self.log = list(ADS), events("x", [], None)
        self.served, self.figures, self.pruned = {}, {}, set()

    def plan(self, *more, on, log=None, **settings):
        log = self.log if log is None else log
        usual = {"out": self.out, "run_id": str(on), "shown": log, "engaged": log}
        limits = {"attention": ATTENTION, "attention_window": f"{WINDOW}d"}
        return wave(USERS, *self.ads, *more, on=on, **usual | limits | settings)

    def next_day(self):
        """Try the day with a slip, and without it if that is refused. Serve what was stored."""
        self.today += 1
        if self.today and self.rng.random() < 0.3:
            gone = self.rng.choice(sorted(MAY_LEAVE))
            self.ads = [row for row in self.ads if row["ad_id"] != gone]
        recent = self.log.filter(pc.field("time") >= noon(self.today - 1))
        slips = [{}, {"log": recent}, {"shown": None, "engaged": None}, {"run_id": "0"}]
        try:
            result = self.plan(on=self.today, **self.rng.choice(slips))
        except InputError:
            result = self.plan(on=self.today)
        self.served[result.run["run_id"]] = seeds = self.latest()
        assert seeds == pairs(result.allocations)
        self.figures[result.run["run_id"]] = result.run["finished_at"]
        rows = [events(ad_id, [user], noon(self.today)) for ad_id, user in seeds]
        self.log = pa.concat_tables([self.log, *rows]).combine_chunks()

    def rerun(self):
        self.plan(ad("new", 40, 0, DAYS), on=self.rng.randint(0, self.today))

    def trial(self):
        now = noon(self.today) + timedelta(hours=self.rng.choice([-12, -3, 5]))
        run_id = self.rng.choice([None, "trial", "0"])
        self.plan(ad("unsold", 90, 0, DAYS), on=self.today, now=now, run_id=run_id)

    def mistyped_year(self):
        self.plan(on=self.today + 36_500, run_id="typo")

    def trial_written_later(self):
        self.plan(ad("unsold", 90, 0, DAYS), on=self.today, out=None).write(self.out)

    def review(self):
        logs = {"shown": self.log, "engaged": self.log}
        review(loners(USERS), ads_of(*self.ads), now=day(self.today + 1), out=self.out, **logs)

    def prune(self):
        keep = self.rng.randint(0, 3)
        done = socialads("prune", f"--out={self.out}", f"--keep={keep}d", "--yes", "--json")
        removed = {run["run_id"] for run in done.json["runs"]}
        assert all(int(on) < self.today - max(keep, WINDOW - 1) for on in removed)
        self.pruned |= removed

    def latest(self):
        """The pairs that the manual's query gives an ad server."""
        from deltalake import DeltaTable, QueryBuilder

        query = QueryBuilder()
        for table in ("runs", "allocations"):
            query = query.register(table, DeltaTable(self.out / table))
        (sql,) = fenced_blocks("docs/publishing.md", "sql")
        return pairs(pa.table(query.execute(sql).read_all()))

    def check_record(self):
        rows, runs = stored(self.out, "allocations"), stored(self.out, "runs").to_pylist()
        assert {run["run_id"]: run["finished_at"] for run in runs} == self.figures
        for run_id in self.served.keys() - self.pruned:
            assert pairs(rows.filter(pc.field("run_id") == run_id)) == self.served[run_id]
        assert self.latest() == [*self.served.values()][-1]

    def check_limits(self):
        waves = [*self.served.values()]
        assert max(Counter(pair for seeds in waves for pair in seeds).values()) == 1
        for first in range(len(waves)):
            window = [pair for seeds in waves[first : first + WINDOW] for pair in seeds]
            assert max(Counter(user for _, user in window).values(), default=0) <= ATTENTION
            red, blue = ({user for own, user in window if own == car} for car in ("red", "blue"))
            assert not red & blue
        spent = Counter(ad_id for seeds in waves for ad_id, _ in seeds)
        # A plan allows for clicks that may fail, and here none does.
        assert 110 <= spent["video"] + spent["photo"] <= 123
        assert all(spent[row["ad_id"]] <= 1.03 * row["budget"] for row in ADS if row["budget"])


@pytest.mark.parametrize("seed", range(4))
def test_no_served_pair_is_lost_and_no_limit_is_broken(seed, tmp_path):
    market = Market(seed, tmp_path)
    slips = [market.trial, market.mistyped_year, market.trial_written_later]
    for _ in range(DAYS):
        market.next_day()
        for step in market.rng.choices([*slips, market.rerun, market.review, market.prune], k=3):
            with suppress(*[InputError] if step in slips else []):
                step()
        market.check_record()
    market.check_limits()
