"""Planning a wave of a market by prices. `programme.py` states the objective."""
