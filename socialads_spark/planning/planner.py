"""A closed campaign's wave: its beliefs and aims, and the loop that plans it.

Each loop rates the users, selects seeds by those ratings, and checks them by simulation. A check
either shows that some ratings are too rough, and those ads start again with finer ones, or corrects
the ratings and the aims. A loop ends when a check finds nothing left to measure.
"""

import numpy as np

from socialads_spark.campaign.day import Day
from socialads_spark.engines.base import Engine
from socialads_spark.measuring.simulator import NO_SEEDS, Request, Simulator
from socialads_spark.network.graphs import Graphs
from socialads_spark.planning.aim import aim
from socialads_spark.planning.average import plan_for_average
from socialads_spark.planning.believe import believe
from socialads_spark.planning.losses import loss_of
from socialads_spark.planning.risk import plan_for_risk
from socialads_spark.planning.rules import plan_by_rule
from socialads_spark.planning.wave import Allocation, Wave
from socialads_spark.progress import Progress

PENDING_TRIALS = 256  # what is coming only shifts an aim, which each check then corrects


def next_wave(engine: Engine, day: Day, graphs: Graphs, progress: Progress) -> Wave:
    """Return the day's wave, with its beliefs and aims."""
    beliefs = believe(engine, day, graphs, progress)
    simulator = Simulator(engine, day, graphs, beliefs, progress)
    unseeded = Request(NO_SEEDS, "pending", trials=PENDING_TRIALS)
    pending = list(simulator.measure(dict.fromkeys(range(len(beliefs)), unseeded)).values())
    centre = loss_of(day.policy).centre
    coming = np.array([centre(spread) if spread.mean else 0 for spread in pending])
    return Wave(engine, day, graphs, beliefs, aim(day, pending, coming), simulator, progress)


def plan_wave(wave: Wave) -> Allocation:
    if wave.policy.algorithm != "fit":
        return plan_by_rule(wave)
    return plan_for_risk(wave) if wave.policy.objective == "risk" else plan_for_average(wave)
