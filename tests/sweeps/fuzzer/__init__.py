"""A differential fuzzer: it writes programs as users do, and runs each plain and converted.

A `program` is Python text with blocks of statements that can be left out. A writer such as `layers`
makes one from a seed, out of `statements` that use the names in `toolbox`. A `trial` runs it both
ways and says what differs, and `shrinking` cuts it down. Those two know nothing of what a program
builds, so a writer of other models needs only to be added to `WRITERS`.
"""

from fuzzer import layers

WRITERS = [layers.write]
