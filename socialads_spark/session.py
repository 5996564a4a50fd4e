"""An engine and a network, which last while one day after another is planned on them."""

from dataclasses import dataclass

from socialads_spark.campaign.day import Day
from socialads_spark.engines.base import Engine
from socialads_spark.network.graphs import Graphs
from socialads_spark.network.network import Network
from socialads_spark.planning.market.planner import Market, open_market
from socialads_spark.planning.missing_rates import with_rates
from socialads_spark.planning.planner import next_wave
from socialads_spark.planning.wave import Wave
from socialads_spark.progress import Progress


@dataclass
class Session:
    """A day's plan depends on that day alone, whatever the session has planned before."""

    engine: Engine
    network: Network
    progress: Progress

    def graphs(self, day: Day) -> Graphs:
        """Return the graphs of a day's ads, building those that the network lacks."""
        with self.progress.stage("graphs"):
            self.network = self.network.laid_out(self.engine, day.is_idle, self.progress)
        return Graphs(self.engine, self.network, self.progress)

    def wave(self, day: Day) -> Wave:
        """Return a closed campaign's wave with its beliefs and aims, but no seeds yet."""
        return next_wave(self.engine, with_rates(day), self.graphs(day), self.progress)

    def market(self, day: Day) -> Market:
        """Return a market's wave with its posterior, ready to be priced."""
        return open_market(self.engine, with_rates(day), self.graphs(day), self.progress)
