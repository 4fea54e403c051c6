"""A fast sparse back end for PyTorch Geometric on CPUs.

Importing this package adds one method, ``to_scv``, to ``torch.nn.Module``.
"""

import pkgutil

# Run from a checkout, Python finds this source folder first. The compiled core is then taken from
# the installed copy.
__path__ = pkgutil.extend_path(__path__, __name__)

import torch

from scv_torch.nn.aggregation import SCVAggregation
from scv_torch.nn.convert import from_scv, to_scv
from scv_torch.nn.summary import summary
from scv_torch.tensor import SCVTensor

__version__ = "0.1.0"

__all__ = [
    "SCVAggregation",
    "SCVTensor",
    "from_scv",
    "summary",
    "to_scv",
]

torch.nn.Module.to_scv = to_scv  # type: ignore[attr-defined]
