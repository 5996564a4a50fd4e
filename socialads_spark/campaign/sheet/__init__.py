"""The table of ads as an ad system exports it, brought to the meaning of our own columns."""
