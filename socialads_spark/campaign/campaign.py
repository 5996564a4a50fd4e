"""What the input tables say that holds from day to day."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from socialads_spark.campaign.ads import Ad
from socialads_spark.campaign.audiences import Audience
from socialads_spark.campaign.clicks import ClickRates
from socialads_spark.network.user_ids import UserIndex
from socialads_spark.storage.staging import StagedTable


@dataclass(frozen=True)
class Campaign:
    """The ads as they were sold, and the users. The lists have an item for each ad."""

    ads: list[Ad]
    clicks: list[ClickRates]
    audiences: list[Audience | None]  # None for everyone
    named_audiences: dict[str, Audience]  # of which those are made
    index: UserIndex
    staged_ids: StagedTable  # those of the index, for the workers
    attention: np.ndarray | None  # int32, [users]; -1 or None leaves it to the setting
    visit_rates: np.ndarray | None  # [users]; None where everyone visits in every wave
    ctr_factors: np.ndarray | None  # [users]; None where all are 1
    learnt_priors: dict[str, float]  # of the posts that the chances were learnt from
    inputs: dict[str, dict[str, Any]]
    # [users]; the posterior deviations of a model's rates, and 0 for one that was given
    visit_stderrs: np.ndarray | None = None
    ctr_factor_stderrs: np.ndarray | None = None

    @property
    def users(self) -> int:
        return len(self.index.ids)

    @property
    def user_type(self) -> pa.DataType:
        return pa.int64() if self.index.ids.type == pa.int64() else pa.string()

    def visits(self, users: np.ndarray) -> np.ndarray:
        """Return each user's chance of a visit during one wave."""
        return np.ones(len(users)) if self.visit_rates is None else self.visit_rates[users]

    def members(self, ad: int) -> np.ndarray:
        """Return the users of an ad's audience, ascending."""
        audience = self.audiences[ad]
        return audience.members() if audience else np.arange(self.users)
