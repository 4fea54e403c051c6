"""Graphs for benchmarks and examples: real ones by name, users' files and generated ones."""

from scv_torch.datasets.catalog import load, stand_in
from scv_torch.datasets.files import read_graph
from scv_torch.datasets.generate import community_graph

__all__ = ["community_graph", "load", "read_graph", "stand_in"]
