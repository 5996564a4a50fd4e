"""Which rows of an input table count."""
