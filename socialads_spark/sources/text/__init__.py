"""Reads CSV files, edge lists and workbooks: unpack -> header or edge_list -> cells -> values."""
