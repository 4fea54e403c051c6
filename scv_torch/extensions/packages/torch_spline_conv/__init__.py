"""scv-torch's stand-in for torch-spline-conv, which `scv_torch.install()` supplies."""

import sys

if "torch_geometric" in sys.modules and not hasattr(sys.modules["torch_geometric"], "__version__"):
    raise ImportError("this package needs PyG, and tells it of itself once that has loaded")

from scv_torch.extensions import supply
from scv_torch.extensions.operations import cluster
from torch_spline_conv import conv
from torch_spline_conv.conv import spline_basis, spline_conv, spline_weighting

__version__ = "1.2.2"
__all__ = ["spline_basis", "spline_conv", "spline_weighting"]

supply.add_submodules(__name__, dict.fromkeys(("basis", "weighting"), conv))
cluster.define_splines()
supply.tell_pyg(__name__)
