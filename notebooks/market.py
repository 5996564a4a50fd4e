# Databricks notebook source
# MAGIC %md
# MAGIC # Run a market, a day at a time
# MAGIC Ads start and end on their own days, most users do not visit, and nobody knows which post
# MAGIC will catch on. Each day is the same call with another `now`. This notebook first plays a
# MAGIC made-up market to its end, beside two other pacers, then plans its first day, and
# MAGIC last bills that day.
# MAGIC
# MAGIC First add the `socialads-spark` wheel to this notebook's environment, or to the cluster's
# MAGIC libraries. Nothing is saved.

# COMMAND ----------

import numpy as np
import pandas as pd
from databricks.sdk.runtime import dbutils, display

from socialads_spark import allocate, demo_tables, review, simulate

dbutils.widgets.text("days", "7", "Days to play")
dbutils.widgets.text("plays", "4", "Plays of the market")
dbutils.widgets.text("attention", "2", "Most ads for a user in a day")
dbutils.widgets.text("staging", "", "Staging folder in a volume")

given = {name: value for name, value in dbutils.widgets.getAll().items() if value}
today = pd.Timestamp("2026-04-01")
playing = {"until": today + pd.Timedelta(days=int(given.pop("days"))), "plays": given.pop("plays")}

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
# MAGIC ## Your own pacer
# MAGIC A pacer is a function that takes a day's tables and returns the pairs to serve. This one
# MAGIC gives each ad that has money left its turn at the users who have room, and is blind to risk.

# COMMAND ----------


def first_come(day):
    ads, users, shown = (day[name].to_pandas() for name in ("ads", "users", "shown"))
    members = day["audiences"].to_pandas().groupby("audience").user_id
    pairs = []
    for ad in ads[ads.waves_left > 0].itertuples():
        is_free = (users.room > 0) & ~users.user_id.isin(shown[shown.ad_id == ad.ad_id].user_id)
        if ad.audience:
            is_free &= users.user_id.isin(members.get_group(ad.audience))
        clicks = (ad.budget - ad.spent) / ad.cpe / ad.waves_left
        chosen = is_free & ((ad.ctr * users.visit_rate * is_free).cumsum() < clicks)
        users.loc[chosen, "room"] -= 1
        pairs += [(ad.ad_id, user) for user in users.user_id[chosen]]
    return pairs


# COMMAND ----------

# MAGIC %md
# MAGIC ## Play the market
# MAGIC Each post has an appeal that no planner is told. All planners meet the same luck.

# COMMAND ----------

market = {"audiences": audiences, "attention_window": "1d", "appeal_deviation": 0.3, **given}
rivals = ["followers", {"first come": first_come}]
simulate(edges, ads, users, now=today, against=rivals, **playing, **market)

# COMMAND ----------

# MAGIC %md
# MAGIC ## Plan today
# MAGIC The same settings plan the real day. From tomorrow on, also give the ad server's logs as
# MAGIC `shown` and `engaged`.

# COMMAND ----------

result = allocate(edges, ads, users, now=today, **market)
columns = ["ad_id", "status", "behind_because", "budget", "seeds", "forecast_billing"]
display(result.ad_results.select(*columns).toPandas())

# COMMAND ----------

# MAGIC %md
# MAGIC ## Review the day
# MAGIC Give `review` your ad server's two logs. These are made up: the seeds who visit are shown
# MAGIC their ads at noon, and some of them click.

# COMMAND ----------

pairs = result.allocations.toPandas().merge(users).merge(ads[["ad_id", "ctr"]])
shown = pairs[rng.random(len(pairs)) < pairs.visit_rate].assign(time=today + pd.Timedelta(hours=12))
engaged = shown[rng.random(len(shown)) < shown.ctr]
logs = {"shown": shown, "engaged": engaged}
review(edges, ads, users, now=today + pd.Timedelta(days=1), by="audience", **logs, **market)
