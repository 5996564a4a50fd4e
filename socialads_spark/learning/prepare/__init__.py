"""The first step turns the two input tables into shards of pairs of friends who acted alike."""
