"""scv-torch's stand-in for torch-sparse, which `scv_torch.install()` supplies."""

import sys

if "torch_geometric" in sys.modules and not hasattr(sys.modules["torch_geometric"], "__version__"):
    raise ImportError("this package needs PyG, and tells it of itself once that has loaded")

from scv_torch.extensions import supply
from scv_torch.extensions.operations import sparse
from torch_sparse import arithmetic, as_torch_csr, graphs, pairs, products, selecting, stacking
from torch_sparse.arithmetic import (
    add,
    add_,
    add_nnz,
    add_nnz_,
    max,
    mean,
    min,
    mul,
    mul_,
    mul_nnz,
    mul_nnz_,
    sum,
)
from torch_sparse.graphs import (
    partition,
    random_walk,
    reverse_cuthill_mckee,
    saint_subgraph,
    sample,
    sample_adj,
)
from torch_sparse.pairs import (
    coalesce,
    eye,
    from_scipy,
    from_torch_sparse,
    spadd,
    spmm,
    spspmm,
    to_scipy,
    to_torch_sparse,
    transpose,
)
from torch_sparse.products import matmul
from torch_sparse.selecting import (
    __narrow_diag__,
    fill_diag,
    get_diag,
    index_select,
    index_select_nnz,
    masked_select,
    masked_select_nnz,
    narrow,
    permute,
    remove_diag,
    select,
    set_diag,
    t,
)
from torch_sparse.stacking import cat
from torch_sparse.storage import SparseStorage
from torch_sparse.tensor import SparseTensor

__version__ = "0.6.18"
__all__ = [name for name, each in list(globals().items()) if callable(each)]

# Scripts also import from the modules of the real package.
_MODULES = {
    selecting: "diag index_select masked_select narrow permute select",
    arithmetic: "add mul reduce",
    products: "matmul",
    stacking: "cat",
    pairs: "coalesce convert eye spadd spmm spspmm",
    graphs: "bandwidth metis rw saint sample",
    sys.modules[__name__]: "transpose",
}
supply.add_submodules(
    __name__, {x: home for home, names in _MODULES.items() for x in names.split()}
)
sparse.define()
supply.tell_pyg(__name__)
