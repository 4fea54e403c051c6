"""The operations in `torch.ops` that PyG and the supplied packages call."""
