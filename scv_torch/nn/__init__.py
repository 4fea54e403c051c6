"""The PyTorch Geometric integration: converting models, and running their layers on the ops."""
