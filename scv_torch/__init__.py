"""A fast sparse back end for PyTorch Geometric on CPUs.

Importing this package adds one method, ``to_scv``, to ``torch.nn.Module``.
"""

import importlib
import pkgutil
from types import ModuleType

# Run from a checkout, Python finds this source folder first. The compiled core is then taken from
# the installed copy.
__path__ = pkgutil.extend_path(__path__, __name__)

import torch

from scv_torch import transforms
from scv_torch.extensions.installing import install, load_ipython_extension  # noqa: F401
from scv_torch.nn.aggregation import SCVAggregation
from scv_torch.nn.check import check
from scv_torch.nn.convert import from_scv, to_scv
from scv_torch.nn.summary import summary
from scv_torch.ops.scatter.composite import (
    scatter_log_softmax,
    scatter_logsumexp,
    scatter_softmax,
    scatter_std,
)
from scv_torch.ops.scatter.indexed import (
    scatter,
    scatter_add,
    scatter_max,
    scatter_mean,
    scatter_min,
    scatter_mul,
    scatter_sum,
)
from scv_torch.ops.scatter.segments import (
    gather_coo,
    gather_csr,
    segment_add_coo,
    segment_add_csr,
    segment_coo,
    segment_csr,
    segment_max_coo,
    segment_max_csr,
    segment_mean_coo,
    segment_mean_csr,
    segment_min_coo,
    segment_min_csr,
    segment_sum_coo,
    segment_sum_csr,
)
from scv_torch.tensor import SCVTensor

__version__ = "0.1.0"

__all__ = [
    "SCVAggregation",
    "SCVTensor",
    "check",
    "from_scv",
    "gather_coo",
    "gather_csr",
    "install",
    "scatter",
    "scatter_add",
    "scatter_log_softmax",
    "scatter_logsumexp",
    "scatter_max",
    "scatter_mean",
    "scatter_min",
    "scatter_mul",
    "scatter_softmax",
    "scatter_std",
    "scatter_sum",
    "segment_add_coo",
    "segment_add_csr",
    "segment_coo",
    "segment_csr",
    "segment_max_coo",
    "segment_max_csr",
    "segment_mean_coo",
    "segment_mean_csr",
    "segment_min_coo",
    "segment_min_csr",
    "segment_sum_coo",
    "segment_sum_csr",
    "summary",
    "to_scv",
    "transforms",
]

torch.nn.Module.to_scv = to_scv  # type: ignore[attr-defined]


def __getattr__(name: str) -> ModuleType:
    # Imported on first use, since they bring in heavy packages.
    if name in ("datasets", "distributed", "hw", "loader"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
