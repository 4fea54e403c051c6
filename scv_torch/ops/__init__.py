"""Differentiable operations on the native kernels, registered with torch.library.

Each module holds one operation: the function to call, its kernel, its fake kernel and its gradient.
"""
