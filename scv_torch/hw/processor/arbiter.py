"""Handing commands to the queues, in the dataflow's order.

Queues hold runs. A run is one command or, with `whole_runs`, a stretch of them for one output row.
"""

from scv_torch.hw.compiled import inlined
from scv_torch.hw.memory.port import NEEDS_COMMANDS, NEVER, Ports, use_matrix
from scv_torch.hw.processor.state import Machine, Rules
from scv_torch.hw.rings import item


@inlined
def arbitrate(rules: Rules, machine: Machine, ports: Ports | None, p: int, t: int) -> int:
    """Queues what it can in cycle t, and returns when to try again."""
    control, commands, now = machine.control[p], machine.commands, t * rules.arbiter_width
    control.is_starved = 0
    while control.cursor < control.fed:
        start = control.cursor
        command = item(commands, p, start)
        if control.run_end == start:
            end, skipped = start + 1, command.skipped
            while rules.whole_runs and end < control.fed:
                following = item(commands, p, end)
                if following.row != command.row or following.waits:
                    break
                end, skipped = end + 1, skipped + following.skipped
            if end == control.fed and not control.is_last:
                return NEEDS_COMMANDS
            control.run_end, control.slot = end, max(control.slot, now) + skipped
        if ports is not None:
            arrival = use_matrix(ports, p, control.run_end, t)
            if arrival > t:
                control.is_starved = 1
                return arrival
        if control.slot >= now + rules.arbiter_width:
            return control.slot // rules.arbiter_width
        if command.waits and (control.outstanding or control.finish > t):
            return NEVER if control.outstanding else control.finish

        target = machine.rows[p, command.row]
        if len(machine.assignment):
            v = machine.assignment[command.row]
        elif rules.fixed_rows:
            v = command.row % rules.vpes
        elif rules.hazard_handling and (target.runs > 0 or target.readable > t):
            v = target.vpe
        else:
            shortest = NEVER
            for other in range(rules.vpes):
                shortest = min(shortest, machine.vpes[p, other].waiting << 8 | other)
            v = shortest & 0xFF
        vpe = machine.vpes[p, v]
        if vpe.waiting >= rules.queue_depth:
            return target.readable if target.readable > t else NEVER

        run = machine.queues[p, v, vpe.tail]
        run.start, run.end = start, control.run_end
        vpe.tail = (vpe.tail + 1) & (machine.queues.shape[2] - 1)
        vpe.waiting += run.end - start
        target.vpe = v
        target.runs += 1
        control.outstanding += 1
        control.cursor, control.slot = run.end, max(control.slot, now) + 1
    return NEVER if control.is_last else NEEDS_COMMANDS
