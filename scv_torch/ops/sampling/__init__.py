"""Random and combinatorial operations on graphs: mini-batches, walks, matchings and partitions."""
