"""An experiment: each arm plays a market so many times, in worlds that all the arms share."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby, islice, product
from typing import Any

import numpy as np

from socialads_spark.campaign.clock import Clock
from socialads_spark.campaign.day import Day, day_of, with_budget
from socialads_spark.campaign.reading import Inputs
from socialads_spark.diffusion.branching import BLOCK_EDGES
from socialads_spark.engines.base import Engine
from socialads_spark.errors import InputError
from socialads_spark.planning.missing_rates import warn_of_missing_rates
from socialads_spark.play.custom_pacer import CustomPacer
from socialads_spark.play.options import OURS, Options
from socialads_spark.play.pacers import Ours
from socialads_spark.play.plays import Arm, Play, first_rows, wave_task
from socialads_spark.play.rivals import count_followers, rival
from socialads_spark.play.server import open_server
from socialads_spark.play.truth import draw_truth
from socialads_spark.progress import Progress, Quiet, counted, name_some
from socialads_spark.session import Session
from socialads_spark.settings import Settings
from socialads_spark.sources.columns.checks import Faults

NOTES = 10  # of progress, at most
PLAYS_A_CORE = 2  # that are under way at once, so that a slow wave leaves few cores idle


class Experiment:
    def __init__(
        self, engine: Engine, inputs: Inputs, options: Options, progress: Progress
    ) -> None:
        """Refuse what cannot be played, and then build the graphs."""
        day, settings = inputs.day, engine.settings
        assert day.clock
        self.day, self.clock, self.options = day, day.clock, options
        self._engine, self._progress = engine, progress
        self.waves = _count_waves(day, day.clock, settings)
        options.check_size(self.waves)
        self.budgets = _budgets(day, day.clock, self.waves)
        session = Session(engine, inputs.network, progress)
        session.graphs(day)
        session.network.warn_of_dropped(progress)
        self._network = session.network
        # Posts differ as the model has it, also for a planner that is told to ignore that.
        names = {"appeal_deviation", "ctr_deviation"}
        deviations = options.world.model_dump(include=names, exclude_none=True)
        policy = replace(day.policy, objective="risk", **deviations)
        world = day_of(day.campaign, policy, day.clock, day.delivery)
        market = session.market(replace(world, earlier=day.earlier))  # it sweeps for all plays
        self._world, self._terms, self._graphs = market.widest.day, market.widest, market.graphs
        warn_of_missing_rates(self._world, self._terms.posterior.history, progress)
        earlier = [wave.held() for wave in day.earlier]

        def arm(varied: dict[str, Any], settings: Settings) -> Arm:
            clock, faults = replace(self.clock, window=settings.attention_window), Faults()
            logs = inputs.logs.filtered(engine, day.campaign, settings.policy, clock, faults)
            faults.raise_any()
            closed = logs.billed(engine, day.campaign.ads, clock, -math.inf).closed()
            pacer = Ours(settings.algorithm != "pagerank", earlier)
            return Arm(OURS, varied, pacer, settings.policy, clock, first_rows(logs), closed)

        self.arms = [arm(*variant) for variant in options.variants]
        if options.rivals:
            given, followers = arm({}, settings), count_followers(self._network)
            for name, code in options.rivals.items():
                pacer = CustomPacer(code, followers) if code else rival(name, day, followers)
                self.arms.append(replace(given, name=name, pacer=pacer))

    def plays(self) -> Iterator[Play]:
        """Yield the finished plays, planner by planner. Only a few are held at any time."""
        steps = len(self.arms) * self.options.plays * self.waves
        with self._progress.stage("play"):
            yield from filter(None, self._progress.track(self._steps(), steps))

    def _steps(self) -> Iterator[Play | None]:
        """Yield an item for each wave of each play: the play itself after its last one."""
        total, done = len(self.arms) * self.options.plays, 0
        for batch in self._batches():
            session = Session(self._engine, self._network, Quiet())
            plays = [self._opened(arm, number) for arm, number in batch]
            for wave in range(self.waves):
                plays = self._played(session, plays, wave)
                yield from (play if wave == self.waves - 1 else None for play in plays)
            self._discard_graphs(session.network.tables, but=self._network.tables)
            before, done = done, done + len(batch)
            if NOTES * done // total > NOTES * before // total:
                self._progress.note(f"Finished {done:,} of {counted(total, 'play')}")

    def _batches(self) -> Iterator[list[tuple[Arm, int]]]:
        """Group the plays that run side by side on the workers. The others come one by one.

        A large graph's wave keeps all the workers busy by itself, and might not fit on one.
        """
        edges = max(laid.built.edges for laid in self._network.graphs.values())
        size = PLAYS_A_CORE * self._engine.cores if edges <= BLOCK_EDGES else 1
        plays = product(self.arms, range(self.options.plays))
        for is_portable, alike in groupby(plays, lambda play: play[0].pacer.is_portable):
            while batch := list(islice(alike, size if is_portable else 1)):
                yield batch

    def _opened(self, arm: Arm, number: int) -> Play:
        world, until = self._world, self.clock.after(self.waves).now
        name = (world.policy.seed, "play", number)
        # Unprompted users are counted against the engagements that a budget would buy.
        prices = [ad.cpe / (ad.ctr or 1) if ad.by_impression else ad.cpe for ad in world.ads]
        budgets = self.budgets / prices
        truth = draw_truth(name, self._terms, self._graphs, self.options.world, budgets, until)
        server = open_server(truth, world, until, arm.policy.server_stops)
        return Play(arm, number, truth, server, arm.pacer)

    def _played(self, session: Session, plays: list[Play], wave: int) -> list[Play]:
        campaign, clock = self.day.campaign, self.clock.after(wave)
        if not any(0 in ad.terms.waves(clock, math.inf) for ad in campaign.ads):
            return plays
        if isinstance(plays[0].pacer, Ours):  # they come first; the graphs are built once for all
            before = session.network.tables
            session.graphs(replace(self.day, clock=clock))
            self._discard_graphs(before, but=[*self._network.tables, *session.network.tables])
        if len(plays) > 1:
            tasks = [wave_task(play, campaign, session.network, wave) for play in plays]
            outcomes = list(self._engine.run(tasks))
        else:
            outcomes = [plays[0].after(session, campaign, wave)]
        return [
            replace(play, server=server, pacer=pacer)
            for play, (server, pacer) in zip(plays, outcomes, strict=True)
        ]

    def _discard_graphs(self, tables: Sequence[object], but: Sequence[object]) -> None:
        for table in tables:
            if not any(table is kept for kept in but):
                self._engine.discard(table)


def _count_waves(day: Day, clock: Clock, settings: Settings) -> int:
    last_end, until = max(ad.terms.end for ad in day.ads), settings.until
    if until and until.timestamp() <= clock.now:
        raise InputError(f"--until {until.isoformat()} is not after --now. Give a later time.")
    if (last_end := min(last_end, until.timestamp() if until else math.inf)) == math.inf:
        endless = name_some(ad.id for ad in day.ads if ad.terms.end == math.inf)
        raise InputError(
            f"ads: `end` is not given for {endless}, so the market never ends. Give --until, the "
            "time before which the last wave begins."
        )
    if last_end <= clock.now:
        raise InputError(
            "ads: every `end` is before --now, so there is nothing to play. Give an earlier --now."
        )
    return clock.waves_before(last_end)


def _budgets(day: Day, clock: Clock, waves: int) -> np.ndarray:
    """Return the ads' budgets, where a daily budget alone counts for the waves that are played."""
    until = clock.after(waves).now
    budgets = []
    for number, ad in enumerate(day.campaign.ads):
        ad = day.ads[number] if ad.budget_group else ad
        terms = replace(ad.terms, end=min(ad.terms.end, until))
        budgets.append(with_budget(replace(ad, terms=terms), day.delivery, number, clock).budget)
    return np.array(budgets)
