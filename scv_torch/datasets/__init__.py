"""Graphs for benchmarks and examples: real ones by name, and generated ones."""

from scv_torch.datasets.catalog import load, stand_in
from scv_torch.datasets.generate import community_graph

__all__ = ["community_graph", "load", "stand_in"]
