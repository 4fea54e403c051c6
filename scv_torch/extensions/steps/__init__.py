"""Faster forms of the steps around a model, which give PyG's results under the same seed."""

from scv_torch.extensions.steps import batches, edges, negatives


def begin() -> None:
    for module in (batches, edges, negatives):
        module.begin()
