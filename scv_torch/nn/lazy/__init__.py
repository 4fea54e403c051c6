"""Values of every edge that have not been computed yet.

PyG hands `message` the tensor `x_j = x[source]`, one row per edge. Here it gets a `message` that
only remembers `x` and `source`. An operation that treats each edge alone gives another, by a rule
of the modules below, and a `reduction` runs them all in one kernel. Anything else computes it and
carries on as PyG would, so no layer can tell the difference. Autograd cannot either: each `value`
has the place in the graph that its `history` gives it.
"""

from scv_torch.nn.lazy import (  # noqa: F401  # Their rules.
    elementwise,
    grouped,
    linear,
    reduction,
    shapes,
    views,
)
from scv_torch.nn.lazy.message import LazyMessage, gathered

__all__ = ["LazyMessage", "gathered"]
