"""What `--model` gives to a day: the edges, the users' rates and the priors."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from socialads_spark.campaign.campaign import Campaign
from socialads_spark.campaign.clock import Clock
from socialads_spark.engines.base import Engine
from socialads_spark.errors import InputError
from socialads_spark.lake.model import USER_COLUMNS, learnt_priors, read_summaries
from socialads_spark.network.user_ids import UserIndex, distinct_ids
from socialads_spark.progress import Progress
from socialads_spark.sources.columns.checks import Checked, Faults, decoded
from socialads_spark.sources.columns.schemas import Column, TableSchema
from socialads_spark.sources.reading import Reading
from socialads_spark.sources.times.parsing import DAY

_USERS = TableSchema(
    "model",
    (Column("user_id", "user"), *(Column(n, "count") for n in USER_COLUMNS if n != "reach")),
)


@dataclass(frozen=True)
class Model:
    """With no fields, it stands for no model and changes nothing."""

    edges: Any = None  # as a table is given to a command
    users: pa.Table | None = None
    new_user: dict[str, float] = field(default_factory=dict)  # of the columns that were learnt
    priors: dict[str, float] = field(default_factory=dict)
    inputs: dict[str, Any] = field(default_factory=dict)  # to add to those of the run

    def with_users(self, ids: pa.ChunkedArray) -> pa.ChunkedArray:
        """Add to the edges' ids those of the users who have rates and no edge."""
        if self.users is None:
            return ids
        listed = decoded(self.users["user_id"])
        if not len(ids):
            return distinct_ids([listed])
        index = UserIndex(ids)
        is_new = index.find(listed) < 0
        if is_new.all():
            raise InputError(
                f"--model: none of its users is in the edges. Its ids look like "
                f"{listed[0].as_py()!r}, and the edges' like {ids[0].as_py()!r}. Learn it from "
                "logs with the same ids as the edges."
            )
        return distinct_ids([ids, index.matching(listed.filter(is_new))]) if is_new.any() else ids

    def filled_in(self, campaign: Campaign, given: Checked | None, clock: Clock | None) -> Campaign:
        """Give each user the model's rates, except those that the table of users has `given`."""
        campaign = replace(
            campaign,
            learnt_priors=self.priors | campaign.learnt_priors,
            inputs=campaign.inputs | self.inputs,
        )
        if visits := self._rates("visit_rate", campaign.index):
            visits = _per_wave(clock.wave / DAY if clock else 1, *visits)
            rates, stderrs = _overruled(*visits, "visit_rate", given, campaign.index)
            campaign = replace(campaign, visit_rates=rates, visit_stderrs=stderrs)
        if clicks := self._rates("ctr_factor", campaign.index):
            factors, stderrs = _overruled(*clicks, "ctr_factor", given, campaign.index)
            campaign = replace(
                campaign,
                clicks=[replace(rates, factors=factors) for rates in campaign.clicks],
                ctr_factors=factors,
                ctr_factor_stderrs=stderrs,
            )
        return campaign

    def _rates(self, name: str, index: UserIndex) -> tuple[np.ndarray, np.ndarray] | None:
        """Return each user's figure and its standard error, or None if it was not learnt."""
        if self.users is None or name not in self.new_user:
            return None
        users = index.find(decoded(self.users["user_id"]))
        figures = np.empty((2, len(index.ids)))
        for row, column in zip(figures, (name, f"{name}_stderr"), strict=True):
            row[:] = self.new_user[column]
            stored = self.users[column].fill_null(self.new_user[column]).to_numpy()
            row[users[users >= 0]] = stored[users >= 0]
        return figures[0], figures[1]


def open_model(engine: Engine, tables: Mapping[str, Any], progress: Progress) -> Model:
    """Open the `model` among the tables: a destination, or what `learn` returned."""
    edges, place = tables.get("edges"), tables.get("model")
    if place is None:
        return Model(edges)
    if isinstance(place, str | os.PathLike):
        store = engine.store(place)
        name, summaries = str(store), read_summaries(store)
        learnt = {table: _table_at(os.fspath(place), name, table) for table in summaries}
        if not learnt:
            raise InputError(f"--model: there is no model at {name}. Give the --out of `learn`.")
    elif isinstance(getattr(place, "_tables", None), dict):
        name, learnt = "the model", place._tables
        summaries = dict.fromkeys(learnt, place.summary)
    else:
        raise InputError("--model: give the --out of `learn`, or what learn() returned.")
    if edges is None:
        if "edges" not in learnt:
            raise InputError(f"--model: {name} was learnt with no graph. Give --edges.")
        if engine.settings.direction != "influences":
            raise InputError(
                "--direction is for a graph of your own: in a model's edges, `src` influences "
                "`dst`. Leave it out, or give --edges."
            )
        edges = learnt["edges"]
    oldest = min(summary["finished_at"] for summary in summaries.values())
    progress.note(f"Using the model that was learnt on {oldest[:10]}")
    priors = learnt_priors(summaries.get("edges", {}))
    if "users" not in learnt:
        return Model(edges, priors=priors)
    source = engine.open(learnt["users"], Reading(_USERS))  # --columns is not for this table
    users, rates = pa.concat_tables(source.batches()), summaries["users"]["rates"]
    about = {"delta_version": None, **source.about, "rows": len(users)}
    return Model(edges, users, rates["new_user"], priors | rates["priors"], {"model": about})


def _table_at(destination: str, store_name: str, table: str) -> str:
    """Return a table of a destination as a command would be given it."""
    if not re.search(r"[/\\]", store_name):  # only a catalog schema is named by no path
        return f"{destination}.{table}"
    if signed := re.fullmatch(r"(.+://[^?]*?)/*(\?.*)", destination):
        return f"{signed[1]}/{table}{signed[2]}"
    return f"{destination.rstrip('/')}/{table}"


def _per_wave(days: float, rates: np.ndarray, stderrs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Turn the chances of a visit in one day into those in so many days, with their errors."""
    if days == 1:
        return rates, stderrs
    low, middle, high = (1 - (1 - (rates + k * stderrs).clip(0, 1)) ** days for k in (-1, 0, 1))
    # No chance can vary by more than a coin with the same mean does.
    return middle, np.minimum((high - low) / 2, np.sqrt(middle * (1 - middle) / 2))


def _overruled(
    figures: np.ndarray, stderrs: np.ndarray, name: str, given: Checked | None, index: UserIndex
) -> tuple[np.ndarray, np.ndarray]:
    """Put a column of the table of users in place of the model's figures, as exact."""
    if given:
        rows = Checked(given.name, given.rows, Faults())  # its faults have been found
        users, values = index.find(rows.user_ids("user_id")), rows.numbers_or(name, np.nan)
        is_given = (users >= 0) & ~np.isnan(values)
        figures[users[is_given]], stderrs[users[is_given]] = values[is_given], 0
    return figures, stderrs
