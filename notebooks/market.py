# Databricks notebook source
# MAGIC %md
# MAGIC # Run a market, a day at a time
# MAGIC Ads start and end on their own days, most users do not visit, and nobody knows which post
# MAGIC will catch on. Each day is the same call with another `now`. This notebook plays the ad
# MAGIC server too, on a made-up graph.
# MAGIC
# MAGIC First add the `socialads-spark` wheel to this notebook's environment, or to the cluster's
# MAGIC libraries. Nothing is saved.

# COMMAND ----------

import numpy as np
import pandas as pd
import plotly.express as px
from databricks.sdk.runtime import dbutils, display

from socialads_spark import allocate, demo_tables

dbutils.widgets.text("days", "7", "Days to play")
dbutils.widgets.text("attention", "2", "Most ads for a user in a day")
dbutils.widgets.text("staging", "", "Staging folder in a volume")

given = {name: value for name, value in dbutils.widgets.getAll().items() if value}
days = pd.date_range("2026-04-01", periods=int(given.pop("days")))

# COMMAND ----------

# MAGIC %md
# MAGIC ## The platform's tables

# COMMAND ----------

rng = np.random.default_rng(0)
edges = demo_tables()["edges"].to_pandas().query("ad_id == 'city-break'").drop(columns="ad_id")
users = pd.DataFrame({"user_id": np.union1d(edges.src, edges.dst)})
users["visit_rate"] = rng.beta(2, 3, len(users))
audiences = users.sample(frac=0.3, random_state=0)[["user_id"]].assign(audience="runners")
ads = pd.DataFrame(
    [
        ("city-break", 1600.0, 4.0, 0.04, "2026-04-01", "2026-04-07", None),
        ("flash-sale", 200.0, 2.0, 0.06, "2026-04-01", "2026-04-02", None),
        ("running-shoes", 240.0, 3.0, 0.06, "2026-04-02", "2026-04-06", "runners"),
        ("sourdough-kit", 500.0, 2.5, 0.05, "2026-04-04", "2026-04-07", None),
    ],
    columns=["ad_id", "budget", "cpe", "ctr", "start", "end", "audience"],
)
display(ads)

# COMMAND ----------

# MAGIC %md
# MAGIC ## A stand-in for the ad server
# MAGIC Each post has an appeal that the planner is not told. A planned pair is served only if its
# MAGIC user visits, and a post takes three hours to pass from a user to a follower.

# COMMAND ----------

appeals = dict(zip(ads.ad_id, [1.3, 1.0, 0.7, 1.0], strict=True))
live = pd.concat(
    edges[rng.random(len(edges)) < 1 - (1 - edges.p) ** appeal].assign(ad_id=ad_id)
    for ad_id, appeal in appeals.items()
).rename(columns={"src": "user_id"})
PAIR, LOG = ["ad_id", "user_id"], ["ad_id", "user_id", "time"]


def serve(day, planned):
    visitors = users[rng.random(len(users)) < users.visit_rate]
    visitors = visitors.assign(
        time=day + pd.to_timedelta(rng.integers(24, size=len(visitors)), "h")
    )
    served = planned.merge(visitors).merge(ads).sort_values(PAIR)
    return served[LOG], served[rng.random(len(served)) < served.ctr][LOG]


def spread(clicks):
    engaged = fresh = clicks
    while len(fresh):
        reached = fresh.merge(live).assign(user_id=lambda rows: rows.dst)[LOG]
        reached["time"] += pd.Timedelta(hours=3)
        known = len(engaged)
        engaged = pd.concat([engaged, reached]).drop_duplicates(PAIR)
        fresh = engaged[known:]
    return engaged


# COMMAND ----------

# MAGIC %md
# MAGIC ## Play
# MAGIC A day's call needs nothing but that day's tables. It ignores the rows from `now` on.

# COMMAND ----------

market = {"audiences": audiences, "attention_window": "1d", "appeal_deviation": 0.3, **given}
shown = clicks = engaged = None
for day in days:
    result = allocate(edges, ads, users, now=day, shown=shown, engaged=engaged, **market)
    served, clicked = serve(day, result.allocations.select(*PAIR).toPandas())
    shown, clicks = pd.concat([shown, served]), pd.concat([clicks, clicked])
    engaged = spread(clicks)

# COMMAND ----------

# MAGIC %md
# MAGIC ## Spend against budget

# COMMAND ----------

spend = engaged.merge(ads).sort_values("time")
spend["share"] = (spend.groupby("ad_id").cumcount() + 1) * spend.cpe / spend.budget
labels = {"time": "Day", "share": "Spent, as a share of the budget", "ad_id": "Ad"}
lines = px.line(spend, x="time", y="share", color="ad_id", labels=labels)
lines.add_hline(1, line_dash="dash", annotation_text="Budget").update_yaxes(tickformat=".0%").show()

# COMMAND ----------

# MAGIC %md
# MAGIC ## The last day's view of each ad

# COMMAND ----------

columns = ["ad_id", "status", "behind_because", "budget", "spent", "forecast_billing"]
display(result.ad_results.select(*columns).toPandas())
