"""Playing a market beforehand: a hidden world, its ad server, and the pacers that are compared."""
