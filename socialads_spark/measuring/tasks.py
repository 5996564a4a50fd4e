"""The simulation that workers do. `name` names a task's random stream."""

import threading
import uuid
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from socialads_spark.diffusion.cascades import NO_CONTROL, ControlVariate, simulate_cascades
from socialads_spark.diffusion.control_variate import fit_control_variate
from socialads_spark.diffusion.estimate import Tally
from socialads_spark.diffusion.graph import LANES, Graph
from socialads_spark.diffusion.streams import Name, stream
from socialads_spark.diffusion.thinning import KEEP_ALL, Thinning
from socialads_spark.diffusion.walks import Walked, estimate_by_walks
from socialads_spark.engines.staged_graph import holding, load_graph
from socialads_spark.network.graphs import AdGraph
from socialads_spark.storage.staging import StagedFile, StagedTable

PILOT_WORK = 1 << 16  # users reached; enough to tell the variance of small cascades


@dataclass(frozen=True)
class Seeding:
    """One ad's seeds, after the users whom earlier waves may yet reach."""

    graph: AdGraph
    seeds: np.ndarray
    ctr: np.ndarray
    name: Name

    @property
    def overhead(self) -> float:
        """The cost of a trial beside the users that it reaches, in those."""
        return 2 + float(self.ctr.sum()) / 2


class LazyControlVariate:
    """A control variate that is made where it is first needed, as it is too large to travel.

    Beside a staged graph it is left as a file, which spares later Spark rounds making it again.
    """

    def __init__(self, seeding: Seeding, token: str | None = None) -> None:
        self._seeding, self._token = seeding, token or uuid.uuid4().hex
        self._control: ControlVariate | None = None
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type, tuple[Seeding, str]]:
        return LazyControlVariate, (self._seeding, self._token)

    def get(self, graph: Graph) -> ControlVariate:
        with self._lock:
            if self._control is None:
                self._control = self._load_or_make(graph)
            return self._control

    def _load_or_make(self, graph: Graph) -> ControlVariate:
        seeding, table = self._seeding, self._seeding.graph.table
        beside = table.location.local_path if isinstance(table, StagedFile) else None
        file = beside and beside.with_name(f"{self._token}.control")
        if file:
            with suppress(OSError):
                worth = np.fromfile(file, np.float32, offset=8).reshape(graph.users, 2)
                return ControlVariate(worth, float(np.fromfile(file, np.float64, count=1)[0]))
        state = stream(*seeding.name, "control")
        terms = (graph, seeding.graph.view, seeding.seeds, seeding.ctr, state)
        with holding(table) as hold:
            control = fit_control_variate(*terms, hold)
        if file:
            with suppress(OSError):
                draft = file.with_name(uuid.uuid4().hex)
                with draft.open("wb") as out:
                    out.writelines([np.float64(control.scale).tobytes(), control.worth.data])
                draft.replace(file)
        return control


@dataclass(frozen=True)
class Simulate:
    """One block of trials."""

    seeding: Seeding
    block: Name
    trials: int
    control: LazyControlVariate | None = None
    thinning: Thinning = KEEP_ALL

    @property
    def result_bytes(self) -> int:
        return 16 * len(self.seeding.seeds) + 16 * min(self.trials, 4096)

    def __call__(self) -> Tally:
        seeding, ad = self.seeding, self.seeding.graph
        graph, state = load_graph(ad.table), stream(*seeding.name, *self.block)
        control = self.control.get(graph) if self.control else NO_CONTROL
        draws = (seeding.seeds, seeding.ctr, self.trials, state, ad.view, ad.click_factors)
        return Tally.of(
            simulate_cascades(graph, *draws, control, self.thinning, pending=len(ad.pending))
        )


@dataclass(frozen=True)
class Pilot:
    """So many plain trials, and more while they are cheap, when nothing is known of their size."""

    seeding: Seeding
    trials: int
    work: int = PILOT_WORK
    thinning: Thinning = KEEP_ALL

    @property
    def result_bytes(self) -> int:
        return 16 * len(self.seeding.seeds)

    def __call__(self) -> Tally:
        simulate = partial(Simulate, self.seeding, thinning=self.thinning)
        tally = simulate(("pilot", 0), max(self.trials, LANES))()
        while (work := self._work_of(tally)) < self.work:
            trials = int(tally.trials * min(1.2 * self.work / work - 1, 7))
            tally += simulate(("pilot", tally.trials), trials)()
        return tally

    def _work_of(self, tally: Tally) -> float:
        reached = np.where(tally.sizes < 0, self.thinning.cap, tally.sizes)
        return (reached * tally.counts).sum() + self.seeding.overhead * tally.trials


@dataclass(frozen=True)
class Walk:
    """Walks from the users' side, until they reach `stderr` or give up."""

    seeding: Seeding
    turned: StagedTable
    expected: float
    stderr: float
    finest: float
    most_work: float
    result_bytes = 0

    def __call__(self) -> Walked:
        seeding = self.seeding
        terms = (self.expected, self.stderr, self.finest, self.most_work, (*seeding.name, "walks"))
        graph, view = load_graph(self.turned), seeding.graph.view
        return estimate_by_walks(graph, view, seeding.seeds, seeding.ctr, *terms)
