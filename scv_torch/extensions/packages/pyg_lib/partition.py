from scv_torch.ops.sampling.partition import metis

__all__ = ["metis"]
