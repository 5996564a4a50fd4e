"""Reads CSV files, edge lists and workbooks: unpack -> header or edge_list -> cells -> values."""

from socialads_spark.sources.text.reader import TextParts

__all__ = ["TextParts"]
