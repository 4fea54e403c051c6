"""Section V of the SCV-GNN paper, rerun on the simulator. `scv-torch reproduce` is its interface.

`workloads` records the models, and `runs` simulates each of the `variants` on them. `headline`,
`claims`, `experiments` and `outputs` turn the counters into tables and plots. `designs` is a sweep.
"""
