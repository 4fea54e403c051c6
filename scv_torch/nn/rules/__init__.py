"""What runs in place of torch's functions while a converted call is watched. See nn/table.py."""

from scv_torch.nn.rules import attention, dense, gathers, indices, messages, scatters, sparse  # noqa: F401
