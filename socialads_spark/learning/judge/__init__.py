"""The third step scores a fit on the later part of the log, and says how far to trust it."""
