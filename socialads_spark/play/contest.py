"""Playing every planner so many times from one day on, each play in a world of its own."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from socialads_spark.campaign.clock import Clock
from socialads_spark.campaign.day import Day, day_of, with_budget
from socialads_spark.campaign.reading import Inputs
from socialads_spark.diffusion.branching import BLOCK_EDGES
from socialads_spark.engines.base import Engine
from socialads_spark.errors import InputError
from socialads_spark.planning.believe import believe
from socialads_spark.planning.losses import loss_of
from socialads_spark.planning.missing_rates import warn_of_missing_rates, with_rates
from socialads_spark.play.options import DOUBTS, OURS, Options
from socialads_spark.play.own_pacer import OwnPacer
from socialads_spark.play.pacers import Ours, Pacer
from socialads_spark.play.plays import Entrant, Play, PlayWave, first_rows
from socialads_spark.play.rivals import CountFollowers, Ranked, simple_pacer
from socialads_spark.play.server import open_server
from socialads_spark.play.truth import draw_truth
from socialads_spark.progress import Progress, Quiet, counted, name_some
from socialads_spark.session import Session
from socialads_spark.settings import Settings
from socialads_spark.sources.columns.checks import Faults

NOTES = 10  # of progress, at most
PLAYS_A_CORE = 2  # that are under way at once, so that a slow wave leaves few cores idle


class Contest:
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
        graphs = session.graphs(day)
        session.network.warn_of_dropped(progress)
        self._network = session.network
        # Posts differ as the model has it, also for a planner that is told to ignore that.
        doubts = options.world.model_dump(include=set(DOUBTS), exclude_none=True)
        world = day_of(
            day.campaign, replace(day.policy, objective="risk", **doubts), day.clock, day.flight
        )
        self._world = with_rates(replace(world, earlier=day.earlier))
        # A post goes on spreading when it is no longer billed.
        unbounded = replace(self._world, clock=replace(self.clock, attribution=math.inf))
        self._beliefs = believe(engine, unbounded, graphs, loss_of("risk").centre, False, progress)
        assert self._beliefs.delivery
        warn_of_missing_rates(self._world, self._beliefs.delivery.history, progress)
        earlier = [wave.held() for wave in day.earlier]
        self.entrants = [
            self._entrant(inputs, OURS, varied, Ours(own.algorithm != "pagerank", earlier), own)
            for varied, own in options.variants
        ]
        if options.rivals:
            base = self._entrant(inputs, OURS, {}, Ours(True, ()), settings)
            self.entrants += [
                replace(base, name=name, pacer=self._rival(name, function))
                for name, function in options.rivals.items()
            ]

    def plays(self) -> Iterator[Play]:
        """Yield the finished plays, planner by planner. Only a few are held at any time."""
        steps = len(self.entrants) * self.options.plays * self.waves
        with self._progress.stage("play"):
            yield from filter(None, self._progress.track(self._steps(), steps))

    def _steps(self) -> Iterator[Play | None]:
        """Yield an item for each wave of each play: the play itself after its last one."""
        total, done = len(self.entrants) * self.options.plays, 0
        for batch in self._batches():
            session = Session(self._engine, self._network, Quiet())
            plays = [self._opened(entrant, number) for entrant, number in batch]
            for wave in range(self.waves):
                plays = self._played(session, plays, wave)
                yield from (play if wave == self.waves - 1 else None for play in plays)
            self._discard_graphs(session.network.tables, but=self._network.tables)
            before, done = done, done + len(batch)
            if NOTES * done // total > NOTES * before // total:
                self._progress.note(f"Finished {done:,} of {counted(total, 'play')}")

    def _batches(self) -> Iterator[list[tuple[Entrant, int]]]:
        """Group the plays that run side by side on the workers. The others come one by one.

        A large graph's wave keeps all the workers busy by itself, and might not fit on one.
        """
        edges = max(laid.built.edges for laid in self._network.graphs.values())
        size = PLAYS_A_CORE * self._engine.cores if edges <= BLOCK_EDGES else 1
        batch: list[tuple[Entrant, int]] = []
        for entrant, number in product(self.entrants, range(self.options.plays)):
            is_full = len(batch) == size
            if batch and (
                is_full or not (entrant.pacer.is_portable and batch[0][0].pacer.is_portable)
            ):
                yield batch
                batch = []
            batch.append((entrant, number))
        yield batch

    def _opened(self, entrant: Entrant, number: int) -> Play:
        world, until = self._world, self.clock.after(self.waves).now
        name, departures = (world.policy.seed, "play", number), self.options.world.departures
        # Unprompted users are counted against the engagements that a budget would buy.
        budgets = self.budgets / [
            ad.cpe / (ad.ctr or 1) if ad.by_impression else ad.cpe for ad in world.ads
        ]
        truth = draw_truth(name, world, self._beliefs, departures, budgets, until)
        server = open_server(truth, world, until, entrant.policy.server_stops)
        return Play(entrant, number, truth, server, entrant.pacer)

    def _played(self, session: Session, plays: list[Play], wave: int) -> list[Play]:
        campaign, clock = self.day.campaign, self.clock.after(wave)
        if not any(0 in ad.terms.waves(clock, math.inf) for ad in campaign.ads):
            return plays
        if isinstance(plays[0].pacer, Ours):  # they come first; the graphs are built once for all
            before = session.network.tables
            session.graphs(replace(self.day, clock=clock))
            self._discard_graphs(before, but=[*self._network.tables, *session.network.tables])
        if len(plays) > 1:
            tasks = [PlayWave(play, campaign, session.network, wave) for play in plays]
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

    def _entrant(
        self, inputs: Inputs, name: str, varied: dict[str, Any], pacer: Pacer, settings: Settings
    ) -> Entrant:
        clock, faults = replace(self.clock, window=settings.attention_window), Faults()
        logs = inputs.logs.sifted(self._engine, self.day.campaign, settings.policy, clock, faults)
        faults.raise_any()
        closed = logs.billed(self._engine, self.day.campaign.ads, clock, -math.inf).closed()
        return Entrant(name, varied, pacer, settings.policy, clock, first_rows(logs), closed)

    def _rival(self, name: str, function: Any) -> Pacer:
        if function:
            return OwnPacer(function, self._followers)
        if name == "ranked":
            return Ranked()
        return simple_pacer(self.day, self._followers if name == "followers" else 0)

    @cached_property
    def _followers(self) -> np.ndarray:
        return next(self._engine.run([CountFollowers(self._network)]))


def _count_waves(day: Day, clock: Clock, settings: Settings) -> int:
    last_end = max(ad.terms.end for ad in day.ads)
    if (until := settings.until) is None:
        if endless := name_some(ad.id for ad in day.ads if ad.terms.end == math.inf):
            raise InputError(
                f"ads: `end` is not given for {endless}, so the market never ends. Give --until, "
                "the time before which the last wave begins."
            )
    else:
        if until.timestamp() <= clock.now:
            raise InputError(f"--until {until.isoformat()} is not after --now. Give a later time.")
        last_end = min(last_end, until.timestamp())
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
        budgets.append(with_budget(replace(ad, terms=terms), day.flight, number, clock).budget)
    return np.array(budgets)
