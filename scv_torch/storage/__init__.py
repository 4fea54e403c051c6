"""How a sparse matrix is held, planned for and recognised. Knows nothing of autograd or PyG."""
