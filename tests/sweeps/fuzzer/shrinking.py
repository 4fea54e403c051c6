"""Cuts a failing program down to the statements that its failure needs."""

import dataclasses

from fuzzer.program import Statement


def shrunk(program, fails):
    """A program for which `fails` still holds, and from which no single statement can go."""
    while smaller := next(filter(fails, _smaller(program)), None):
        program = smaller
    return program


def _smaller(program):
    for name, block in program.blocks.items():
        for at, statement in reversed(list(enumerate(block))):
            for instead in [(), *[(Statement(statement.simpler),)] * bool(statement.simpler)]:
                blocks = program.blocks | {name: (*block[:at], *instead, *block[at + 1 :])}
                yield dataclasses.replace(program, blocks=blocks)
