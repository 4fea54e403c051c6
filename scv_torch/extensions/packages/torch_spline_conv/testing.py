"""The lists over which tests of this package are parametrised."""

import torch
from torch_scatter.testing import devices, tensor

__all__ = ["devices", "dtypes", "tensor"]

dtypes = [torch.float32, torch.float64, torch.bfloat16]
