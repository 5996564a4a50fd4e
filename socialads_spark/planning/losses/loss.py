"""What the planner's steps ask of a loss."""

from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np

from socialads_spark.diffusion.estimate import Spread
from socialads_spark.measuring.simulator import Request
from socialads_spark.planning.estimates import Estimate, Goal, Pick
from socialads_spark.planning.wave import Wave
from socialads_spark.selection.local_search import Misses
from socialads_spark.selection.plan import Plan


class Loss(Protocol):
    name: str  # as `--objective` has it
    column: str  # of the results, which holds the miss
    # Whether seeds are rated for their risk. That is judged at a scale which each check moves, so
    # they are then drafted anew, and neither trimmed nor rated on ever larger samples.
    rates_risks: bool

    def centre(self, spread: Spread) -> float:
        """Return the figure that is wanted on the target."""

    def sampled_first(self, wave: Wave) -> tuple[Sequence[int], bool]:
        """Return the ads to rate by RR sets from the start, and whether even poor ones will do."""

    def too_rough(
        self, wave: Wave, swept: Mapping[int, Estimate], short: Sequence[int]
    ) -> Sequence[int]:
        """Return the ads that a check has shown to need RR sets in place of sweeps."""

    def goal(self, wave: Wave, ad: int, known: Estimate | None) -> Goal | None:
        """Return a live ad's goal, or None where its seeds are to stay."""

    def misses(self, wave: Wave, plan: Plan) -> Misses | None:
        """Return what a local search is to make least, or None where it would not pay."""

    def with_effort(
        self, request: Request, wave: Wave, ad: int, known: Estimate, ads: int
    ) -> Request:
        """Return the request with the error or the trials of a check, one of so many `ads`."""

    def error_of(self, spread: Spread) -> float | None:
        """Return the standard error of a measured centre, or None if it is to be taken as it is."""

    def error_after(self, known: Estimate, pick: Pick) -> float:
        """Return the standard error of what was known, once the seeds are those of a new pick."""

    def trusted(self, corrections: np.ndarray) -> np.ndarray:
        """Return the corrections to the seeds' ratings that are to be made."""

    def whole_miss(self, wave: Wave, estimates: Mapping[int, Estimate], errors: float) -> float:
        """Return a plan's miss in money plus so many errors, or infinity if plans don't compare."""

    def is_worse_than_none(self, wave: Wave, ad: int, known: Estimate) -> bool:
        """Say whether an ad would end nearer its budget with no seeds at all."""

    def met_between(self, spread: Spread) -> tuple[float, float]:
        """Return the engagements between which a budget counts as met."""

    def error_of_miss(self, spread: Spread) -> float:
        """Return the standard error of an ad's miss, in engagements."""
