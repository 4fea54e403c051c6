"""How an SCVTensor passes through code that was written for an edge_index.

This is released behaviour. It is kept apart so that nothing else has to know of it.
"""
