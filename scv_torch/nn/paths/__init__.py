"""Hand-written paths for layers that need more than a fused message.

Each takes the layer and its forward's arguments, and either returns PyG's result or steps aside
before it has had any effect. They cover the common settings only: whatever they decline runs the
layer's own forward, which still fuses its messages.
"""
