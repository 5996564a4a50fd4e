"""The settings by which a wave is planned, in a form that a worker without pydantic can load."""

from collections.abc import Mapping
from dataclasses import dataclass


@dataclass(frozen=True)
class Policy:
    """The settings that may differ between two plans on the same tables. See `keywords.py`."""

    attention: int
    attention_window: float | None  # seconds
    max_seeds: int | None
    max_seeds_per_wave: int | None
    problem: str
    user_penalty: float | None
    total_penalty: float | None
    algorithm: str
    objective: str
    shortage: str
    overshoot_cost: float
    server_stops: bool
    floor_cpm: float
    waves_left: int
    appeal_deviation: float | None
    ctr_deviation: float | None
    priors: Mapping[str, float]  # the others, by their names in `Priors`
    precision: float
    memory: int  # bytes, as the driver has settled it
    seed: int

    @property
    def given_priors(self) -> dict[str, float]:
        deviations = {
            "appeal_deviation": self.appeal_deviation,
            "ctr_deviation": self.ctr_deviation,
        }
        return {
            **self.priors,
            **{name: value for name, value in deviations.items() if value is not None},
        }
