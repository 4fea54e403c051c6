"""An estimate of the chip's area, from the config. docs/simulator-reference.md has the rules."""

from scv_torch.hw.config import LINE_BYTES, WORD_BYTES, HardwareConfig

_WORD_BITS = 8 * WORD_BYTES
_COMMAND_BITS = 3 * _WORD_BITS  # A row, a column and a value.
_TAG_BITS = 32
_REQUEST_BITS = 64
_BUFFER_BYTES = 512  # Of a prefetch buffer: a row of 128 float32 features.
_PE_REGISTERS = 3  # An operand, the accumulator and the output buffer.


def port_factor(ports: int) -> float:
    """A cell's area over that of a cell with one port. Each port adds a wire track to both sides of
    a cell of 3 by 4 (Rixner et al., HPCA 2000)."""
    return (3 + ports) * (4 + ports) / (4 * 5)


def area_breakdown(config: HardwareConfig) -> dict[str, float]:
    """In square millimetres. The DRAM's own dies and its pins are left out."""
    table, dram, ports = config.area, config.dram, config.bank_count * config.bank_ports

    def sram(size: float) -> float:
        return 8 * size * table.sram_bit_um2

    def registers(bits: float) -> float:
        return bits * table.register_bit_um2

    pe = table.add_um2 + table.multiply_um2 + registers(_PE_REGISTERS * _WORD_BITS)
    pads = config.adjacency_pad_bytes + config.feature_pad_bytes + config.partial_sum_pad_bytes
    # A delivers one word, and Z and PS a word for each PE. For each such word, every port has a
    # register, and wires that cross those of every VPE.
    words = 1 + 2 * config.pes
    crossing = (_WORD_BITS * table.wire_pitch_um) ** 2
    commands = config.vpes * config.queue_depth + (config.arbiter_width or 2 * config.vpes)
    cache_bits = (config.cache_ways * _TAG_BITS + 8 * config.cache_bytes_per_cycle) + (
        config.requests_in_flight * _REQUEST_BITS
    )
    each = {
        "arithmetic": config.vpes * config.pes * pe,
        "pads": sram(pads) * port_factor(config.bank_ports),
        "banks": words * ports * (registers(_WORD_BITS) + config.vpes * crossing),
        "queues": registers(commands * _COMMAND_BITS),
        "prefetcher": sram(config.prefetch_rows * _BUFFER_BYTES),
        "cache": sram(config.cache_bytes * (1 + _TAG_BITS / 8 / LINE_BYTES))
        + registers(cache_bits),
    }
    areas = {part: area * config.processors for part, area in each.items()}
    queued = dram.channels * 2 * dram.queue_depth
    areas["dram controller"] = registers(queued * _REQUEST_BITS) + sram(queued * LINE_BYTES)
    return {part: area / 1e6 for part, area in areas.items()}
