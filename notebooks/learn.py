# Databricks notebook source
# MAGIC %md
# MAGIC # Learn a model
# MAGIC Turn a follower graph and your logs into the chances and rates that a plan needs, and see
# MAGIC how far they can be trusted.
# MAGIC
# MAGIC First add the `socialads-spark` wheel to this notebook's environment, or to the cluster's
# MAGIC libraries. Leave all tables empty to use a made-up log of posts.

# COMMAND ----------

from databricks.sdk.runtime import dbutils, display

from socialads_spark import demo_tables, learn

dbutils.widgets.text("edges", "", "Graph table: src, dst")
dbutils.widgets.text("actions", "", "Log table: user_id, item_id, time, topic")
dbutils.widgets.text("visits", "", "Visits: user_id, time")
dbutils.widgets.text("shown", "", "Impressions: ad_id, user_id, time")
dbutils.widgets.text("engaged", "", "Engagements: ad_id, user_id, time")
dbutils.widgets.text("ads", "", "Past ads: ad_id, topic")
dbutils.widgets.text("direction", "influences", "What src does to dst: influences, follows, both")
dbutils.widgets.text("window", "", "Longest response, such as 36h (empty: from the log)")
dbutils.widgets.text("staging", "", "Staging folder in a volume")
dbutils.widgets.text("out", "", "Schema for the model (empty: do not save)")

# COMMAND ----------

given = {name: value for name, value in dbutils.widgets.getAll().items() if value}
if not given.keys() & {"edges", "actions", "visits", "shown", "engaged"}:
    given |= demo_tables(history=True)

# COMMAND ----------

# MAGIC %md
# MAGIC ## Learn
# MAGIC The model is fitted on the earlier part of the log, scored on the rest, and then fitted on
# MAGIC all of it. Read any findings at the top of the report before you plan with it.

# COMMAND ----------

model = learn(**given, engine="spark")
model  # noqa: B018 (a cell displays its last value, here the report)

# COMMAND ----------

# MAGIC %md
# MAGIC ## Use it
# MAGIC Give `model`, or the schema `out`, as `model=` to `allocate`. If the posts have topics,
# MAGIC each ad names its own in a `topic` column.

# COMMAND ----------

display((model.users or model.edges).limit(1000))
