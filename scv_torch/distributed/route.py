"""Moving rows between the ranks that own nodes and the ranks whose edges touch them."""

import torch
from torch import Tensor

from scv_torch.distributed.channel import Channel
from scv_torch.ops import kernels
from scv_torch.storage.matrix import Matrix
from scv_torch.storage.pattern import Pattern


def owned_range(num_nodes: int, rank: int, ranks: int) -> range:
    return range(num_nodes * rank // ranks, num_nodes * (rank + 1) // ranks)


class Route:
    """Joins the nodes that this rank touches to their owners. Building one is a collective.

    A tensor has a row for each touched node, for each own node, or for each request: a request is
    an own node that some rank touches, and they are listed rank by rank.
    """

    def __init__(self, channel: Channel, touched: Tensor, num_nodes: int) -> None:
        """`touched` holds ascending node numbers, as int32."""
        self.channel, self.touched, self.num_nodes = channel, touched, num_nodes
        self.owned = owned_range(num_nodes, channel.rank, channel.size)
        ends = [owned_range(num_nodes, rank, channel.size).stop for rank in range(channel.size)]
        asked = torch.searchsorted(touched, touched.new_tensor([0, *ends])).diff()
        one_each = [1] * channel.size
        self._asked = asked.tolist()
        self._served = channel.exchange(asked, one_each, one_each).tolist()
        self.requests = channel.exchange(touched, self._asked, self._served) - self.owned.start
        # Merging is itself a sparse product, with one non-zero for each request.
        numbers = torch.arange(len(self.requests), dtype=torch.int32)
        shape = (len(self.owned), len(numbers))
        self._merger = Matrix(Pattern.from_indices(self.requests, numbers, shape))

    def fetch(self, own: Tensor) -> Tensor:
        """From own nodes to touched nodes."""
        return self.channel.exchange(own.index_select(0, self.requests), self._served, self._asked)

    def deliver(self, partial: Tensor) -> Tensor:
        """From touched nodes to requests."""
        return self.channel.exchange(partial, self._asked, self._served)

    def merge(self, delivered: Tensor, reduce: str = "sum", weight: Tensor | None = None) -> Tensor:
        """From requests to own nodes, without any message. A node with no request gets zero."""
        return kernels.product(self._merger, delivered, weight, reduce)

    def collect(self, partial: Tensor, reduce: str = "sum") -> Tensor:
        """From touched nodes to own nodes."""
        return self.merge(self.deliver(partial), reduce)
