"""The columns of the input tables: their names, their types and their checks."""
