"""Graphs as the lists of neighbours that the samplers take."""

import torch
from helpers import random_edges


def lists_of(neighbours):
    """From a list of each node's neighbours."""
    ptr = torch.tensor([0, *map(len, neighbours)]).cumsum(0)
    return ptr, torch.tensor([each for own in neighbours for each in own], dtype=torch.long)


def random_lists(nodes, edges):
    """The ptr, and each edge's neighbour and node."""
    col, row = random_edges(nodes, edges)
    row = row.sort().values
    return torch.searchsorted(row, torch.arange(nodes + 1)), col, row


def on_any_threads(set_threads, call):
    """Its tensors, which must follow from the seed alone."""
    found = []
    for seed, threads in ((1, 1), (1, 3), (2, 3)):
        set_threads(threads), torch.manual_seed(seed)
        found.append([each for each in call() if isinstance(each, torch.Tensor)])
    assert all(map(torch.equal, *found[:2])) and not all(map(torch.equal, *found[1:]))
    return found[0]
