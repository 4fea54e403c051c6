"""A differential fuzzer: it writes programs as users do, and runs each plain and converted.

A `program` is Python text with blocks of statements that can be left out. A writer such as `layers`
or `models` makes one from a seed: its own classes in a `script`, with `statements` that use the
names in `toolbox`. A `trial` runs it both ways and says what differs, and `shrinking` cuts it down.
Those two know nothing of what a program builds, so a new writer needs only to be in `WRITERS`.
"""

from fuzzer import layers, models

WRITERS = [layers.write, models.write]
