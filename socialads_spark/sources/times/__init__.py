"""Dates, clocks and zones, as people write them."""
