"""The second step fits the rate of every edge to the shards."""
