"""What a call ran, as the records that `summary` prints and tests assert on."""

from collections.abc import Iterable
from enum import Enum
from typing import NamedTuple


class Way(str, Enum):
    """A kind of route. Its value is how `summary` words it."""

    # How a call as a whole runs.
    RULES = "its own code"
    SMALL = "PyG's path: the graph is too small for the kernels to pay"
    PATH = "fused {detail}"
    LAZY = "its own forward, with lazy messages"
    PYG = "PyG's path"
    COMPILER = "PyG's path, left to torch.compile"
    # What runs inside it.
    PRODUCT = "fused messages ({detail})"
    PROGRAM = "fused edge program"
    SPARSE = "fused sparse product ({detail})"
    OWN_PRODUCT = "its own message_and_aggregate, on the SCVTensor"
    SEGMENT = "segment kernel ({detail})"
    DIRECT_SUM = "summed straight from edge_index: the graph is too small to be worth converting"
    DIRECT_SCATTER = "one native pass over the index"
    GATHER = "native gather"
    DENSE = "dense kernels ({detail})"
    STEP = "a faster form of PyG's function"
    SUPPLIED = "the supplied package's kernel"
    # What was left to others.
    IN_FULL = "the messages were computed in full for `{detail}`"
    TORCH_SCATTER = "PyG's scatter, because {reason}"
    TORCH_SPARSE = "PyG's sparse product, because {reason}"
    ASIDE = "{reason}"  # Why a better route was not taken.


class Route(NamedTuple):
    way: Way
    detail: str = ""  # The kernel, the reduction or torch's function.
    format: str = ""  # Of the graph, as in "SCV-Z, height 3".
    reason: str = ""

    def __str__(self) -> str:
        text = self.way.value.format(detail=self.detail, reason=self.reason)
        return f"{text} on {self.format}" if self.format else text


# The ways that reduce no messages.
INCIDENTAL = (Way.DENSE, Way.GATHER, Way.ASIDE)
_SMALL_WITH_DIRECT_SCATTER = (
    "PyG's path, with sums and means in one native pass: the graph is too small to convert"
)


def described(routes: Iterable[Route]) -> str:
    routes = list(routes)
    ways = [each.way for each in routes]
    if Way.DIRECT_SUM in ways:
        parts = [Way.DIRECT_SUM.value]
    elif Way.SMALL in ways:
        parts = [_SMALL_WITH_DIRECT_SCATTER if Way.DIRECT_SCATTER in ways else Way.SMALL.value]
    else:
        parts = [str(each) for each in routes if each.way not in (Way.DENSE, Way.ASIDE)]
    reasons = [each.reason for each in routes if each.way is Way.ASIDE]
    if parts and reasons and not any(reasons[0] in part for part in parts):
        parts[-1] += f": {reasons[0]}"
    if steps := [each.detail for each in routes if each.way is Way.DENSE]:
        parts.append(str(Route(Way.DENSE, ", ".join(steps))))
    return "; ".join(parts) or "not run yet"
