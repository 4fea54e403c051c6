"""scv-torch's stand-in for pyg-lib, which `scv_torch.install()` supplies."""

import sys

if "torch_geometric" in sys.modules and not hasattr(sys.modules["torch_geometric"], "__version__"):
    raise ImportError("this package needs PyG, and tells it of itself once that has loaded")

from pyg_lib import ops, partition, sampler
from scv_torch.extensions import guards, supply
from scv_torch.extensions.operations import pyg

__version__ = "0.6.0"

pyg.define()
guards.begin()
supply.tell_pyg(__name__)
