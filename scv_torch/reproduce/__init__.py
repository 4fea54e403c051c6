"""Section V of the SCV-GNN paper, rerun on the simulator. `scv-torch reproduce` is its interface.

`workloads` records the models, `runs` simulates each of `experiments`' variants on them, and
`claims` and `outputs` turn the counters into tables and plots.
"""
