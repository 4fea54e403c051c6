"""The memory hierarchy. Requests flow from the pads to the cache, and from there to DRAM.

`traffic` finds what is moved, in the dataflow's order. `port` and `link` find when it arrives, and
`meter` finds the paper's mean access time.

Above DRAM, a request moves one block, usually a row of the slice, and is coded as
`block << 3 | operand << 1 | is_write`. The operands are numbered as in `OPERANDS`.
"""

OPERANDS = ("adjacency", "feature", "partial_sum")
