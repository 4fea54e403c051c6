"""The sizes from which each route pays. nn/route.py chooses by them.

*Work* is edges times features, *numbers* are a tensor's elements. Tests lower these, so read them
as `limits.NAME` when they are needed.
"""

from torch import Tensor

# Converting a graph. This is about where a training step on a new one breaks even.
GRAPH_WORK = 5 << 17
# A layer's own kernel does so sooner, and soonest where PyG spends most on preparing the graph.
PATH_WORK = {
    "GCNConv": 1 << 17,
    "GATConv": 1 << 16,
    "SAGEConv": 1 << 18,
    "GINConv": 3 << 17,
    "NNConv": 1 << 16,
    "FastRGCNConv": 1 << 18,
}
# With more relations, PyG's loop over them costs more than the own kernel on any graph.
MOST_RELATIONS = 8
# torch is slow at a product with a COO matrix, and at the gradient of any sparse product.
SPARSE_WORK = 3 << 16

# Messages that exist in full: sorting their index for the segment kernel, or one direct pass.
SEGMENT_NUMBERS, SEGMENT_FEATURES = 1 << 20, 16
# With fewer, calling a backward pass that is written in Python costs more than the pass saves.
DIRECT_NUMBERS = 1 << 17
DIRECT_FEATURES = 4  # torch's scalar loop is quicker than part of a vector.

# Plain torch's gathers and scatters of whole rows. torch is quick at most, until their results are
# so large that they come in fresh pages.
FRESH_NUMBERS = 1 << 22
# It is slow at the gradients of `x[index]` and of scatter_reduce, and at a scatter whose
# index is repeated and not expanded.
SLOW_GATHER_NUMBERS, SLOW_SCATTER_NUMBERS = 1 << 17, 1 << 19
MASKED_NUMBERS = 1 << 15  # Of the mask in `edge_index[:, mask]`.
# A gather may be fused from this much work on, and from twice as much without a gradient.
LAZY_WORK, LAZY_FEATURES = 1 << 20, 8

# Dense steps.
MULTIPLY_ADDS, AVX2_MULTIPLY_ADDS = 1 << 23, 1 << 26
# A weight's gradient leaves out the rows whose own is zero. Finding them takes a pass over both.
SKIPPING_ADDS, SKIPPING_WIDTH = 1 << 25, 64
DROPOUT_NUMBERS = 1 << 13  # With fewer, moving the generator's state takes longer than the draws.
NORM_NUMBERS = SLICE_NUMBERS = 1 << 18
HUGE_PAGE_NUMBERS = 1 << 21
# Beside a BLAS that is tuned for the CPU, ours gains only where a product skips zeros, or is so
# short that reusing the result's memory matters.
MOST_DENSITY, MOST_SHORT_INPUTS = 0.25, 256
# Under autocast, a product in bfloat16 takes about half the time. That pays for converting both
# ends once it has so many multiply-adds for each number that is converted.
NARROWED_WIDTH = 128

# Looking at torch's calls costs a microsecond or two each, so it needs a call with an input of so
# many numbers, or with enough rows for one of the steps above.
WATCHED_NUMBERS = 1 << 17
# A method that is given no tensor has its data elsewhere, and only its weights hint at the size.
WATCHED_WEIGHTS = 1 << 10

# Lazy values. From this many numbers on, copying an operand in case it is overwritten costs as
# much as a pass.
BORROWED_NUMBERS = 1 << 18
# With this many inputs, a linear map on the edges takes longer to compute again than to keep.
# In training, the forward pass therefore keeps it for the gradient.
KEPT_INPUTS = 72
# Fewer inputs are mapped on the edges as quickly as on the nodes.
MOVED_INPUTS = 8
# More weights would not stay in the cache from one block of edges to the next.
MOST_EDGE_WEIGHTS = 1 << 16
# A value that so many passes have computed is kept, or a long message would take quadratic time.
MOST_PASSES = 6
# A value of up to this many numbers an edge, such as a score for each head, is cheap to hold. It
# is kept if each of them sums so many features.
WIDEST_SCORE, LEAST_NARROWING = 16, 4


def is_worth_sorting(messages: Tensor, dim: int) -> bool:
    """Whether the segment kernel beats torch's scatter even if the index is new."""
    features = messages.shape[dim + 1 :].numel()
    return features >= SEGMENT_FEATURES and messages.numel() >= SEGMENT_NUMBERS
