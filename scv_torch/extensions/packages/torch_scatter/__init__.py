"""scv-torch's stand-in for torch-scatter, which `scv_torch.install()` supplies."""

import sys

if "torch_geometric" in sys.modules and not hasattr(sys.modules["torch_geometric"], "__version__"):
    raise ImportError("this package needs PyG, and tells it of itself once that has loaded")

import scv_torch
from scv_torch.extensions import supply
from torch_scatter import utils

__version__ = "2.1.2"
__all__ = [name for name in scv_torch.__all__ if name.startswith(("scatter", "segment", "gather"))]

globals().update({name: getattr(scv_torch, name) for name in __all__})
_MODULES = ["scatter", "segment_coo", "segment_csr", "composite"]
_MODULES += [f"composite.{name}" for name in ("logsumexp", "softmax", "std")]
composite = sys.modules[__name__]
supply.add_submodules(__name__, dict.fromkeys(_MODULES, composite))
supply.tell_pyg(__name__)
