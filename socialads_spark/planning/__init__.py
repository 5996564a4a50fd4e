"""The planner: believe, aim, rate, select and check."""
