"""The ads, users, audiences and logs, from the input tables."""
