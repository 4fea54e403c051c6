"""The machine's parameters. The defaults are the paper's wherever it gives one."""

import difflib
import numbers
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, is_dataclass, replace
from typing import Any

from scv_torch.hw.files import open_text
from scv_torch.storage.atomic import FilePath

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

KB = 1024
WORD_BYTES = 4
LINE_BYTES = 64
_LONGEST_FILE = 64 * KB
_MOST_CACHE_BYTES = 1 << 32  # Their tags take an eighth of that in the host.
_ADDRESS_FIELDS = ("row", "bank", "group", "column", "channel")
_CONTROLLER = ("queue_depth", "mapping", "row_hit_cap")  # No preset has a say in these.

# What each DRAM has in place of DRAMConfig's defaults. docs/simulator-reference.md has the sources.
_DRAM_PRESETS: dict[str, dict[str, Any]] = {
    "hbm": {},
    "hbm2": {
        **{"cycle_ns": 1.0, "ccdl": 4, "cl": 14, "rcdr": 14, "rcdw": 12, "rp": 14, "cwl": 5},
        **{"ras": 34, "rc": 48, "rtp": 5, "wtrs": 6, "wtrl": 8, "wr": 16, "rrdl": 4, "faw": 15},
        **{"rfc": 260, "refi": 3900},
    },
    "ddr4": {
        **{"channels": 1, "rows": 32_768, "lines_per_row": 128, "cycle_ns": 1 / 1.2, "bl": 4},
        **{"ccds": 4, "ccdl": 6, "cl": 16, "rcdr": 16, "rcdw": 16, "rp": 16, "cwl": 12, "ras": 39},
        **{"rc": 55, "rtp": 9, "wtrs": 3, "wtrl": 9, "wr": 18, "rrdl": 6, "faw": 26},
        **{"rfc": 312, "refi": 9360},
    },
}


def _number(default: float | None, low: float, high: float, power_of_two: bool = False) -> Any:
    return field(default=default, metadata={"range": (low, high), "power_of_two": power_of_two})


def _cycles(default: int) -> Any:
    return _number(default, 1, 10_000)


def _check_fields(config: Any) -> None:
    for spec in fields(config):
        name, value = spec.name, getattr(config, spec.name)
        if value is None and spec.default is None:
            continue
        if spec.type in (bool, bool | None) and not isinstance(value, bool):
            raise ValueError(f"{name} must be true or false (got {value!r})")
        if is_dataclass(spec.default) and not isinstance(value, part := type(spec.default)):
            hint = "; dram.preset takes a preset's name" * (part is DRAMConfig)
            raise ValueError(
                f"{name} must be {part.__name__}(...) or a [{name}] table (got {value!r}){hint}"
            )
        if "range" not in spec.metadata:
            continue
        low, high = spec.metadata["range"]
        whole = spec.type is not float
        is_number = isinstance(value, numbers.Integral if whole else numbers.Real)
        if isinstance(value, bool) or not is_number or not low <= value <= high:
            kind = "a whole number" if whole else "a number"
            raise ValueError(f"{name} must be {kind} from {low:,} to {high:,} (got {value!r})")
        if spec.metadata["power_of_two"] and value & (value - 1):
            raise ValueError(f"{name} must be a power of two (got {value})")
        object.__setattr__(config, name, int(value) if whole else float(value))


@dataclass(frozen=True, kw_only=True)
class DRAMConfig:
    """4 GB of HBM at 1 Gb/s a pin. Timings have their JEDEC names and are in DRAM cycles."""

    channels: int = _number(8, 1, 64, power_of_two=True)
    bank_groups: int = _number(4, 1, 16, power_of_two=True)
    banks_per_group: int = _number(4, 1, 16, power_of_two=True)
    rows: int = _number(16_384, 1, 1 << 20, power_of_two=True)
    lines_per_row: int = _number(32, 1, 1024, power_of_two=True)
    queue_depth: int = _number(32, 8, 256)
    mapping: str = "-".join(_ADDRESS_FIELDS)  # An address's fields, from its highest bits down.
    row_hit_cap: int = _number(16, 1, 1 << 20)
    cycle_ns: float = _number(2.0, 0.01, 100)
    bl: int = _cycles(2)
    ccds: int = _cycles(2)
    ccdl: int = _cycles(3)
    cl: int = _cycles(7)
    rcdr: int = _cycles(7)
    rcdw: int = _cycles(6)
    rp: int = _cycles(7)
    cwl: int = _cycles(4)
    ras: int = _cycles(17)
    rc: int = _cycles(24)
    rtp: int = _cycles(7)
    wtrs: int = _cycles(2)
    wtrl: int = _cycles(4)
    wr: int = _cycles(8)
    rrds: int = _cycles(4)
    rrdl: int = _cycles(5)
    faw: int = _cycles(20)
    rfc: int = _cycles(130)
    refi: int = _number(1950, 1, 1 << 30)

    def __post_init__(self) -> None:
        _check_fields(self)
        parts = self.mapping.lower().split("-") if isinstance(self.mapping, str) else []
        if sorted(parts) != sorted(_ADDRESS_FIELDS):
            raise ValueError(
                f"mapping must have the parts of '{'-'.join(_ADDRESS_FIELDS)}' in some order, "
                f"from an address's highest bits down (got {self.mapping!r})"
            )
        object.__setattr__(self, "mapping", "-".join(parts))
        # Either would let the controller run for ever without serving a request.
        if self.ras < max(self.rcdr, self.rcdw):
            raise ValueError(f"ras must be at least rcdr and rcdw (got {self.ras})")
        least = 2 * (self.rfc + self.rc + self.ras + self.rp)
        if self.refi < least:
            raise ValueError(f"refi must be at least {least:,}, to leave time between refreshes")

    @classmethod
    def preset(cls, name: str, **changes: Any) -> "DRAMConfig":
        """The paper's "hbm", or "hbm2" or "ddr4", with any settings changed."""
        if not isinstance(name, str) or name.lower() not in _DRAM_PRESETS:
            raise ValueError(f"a preset must be one of {', '.join(_DRAM_PRESETS)} (got {name!r})")
        return updated(cls(**_DRAM_PRESETS[name.lower()]), changes)

    @property
    def lines(self) -> int:
        banks = self.channels * self.bank_groups * self.banks_per_group
        return banks * self.rows * self.lines_per_row

    @property
    def peak_gb_per_second(self) -> float:
        return self.channels * LINE_BYTES / (max(self.bl, self.ccds) * self.cycle_ns)


@dataclass(frozen=True, kw_only=True)
class EnergyConfig:
    """Energy per access, in picojoules. The reference has the sources and how each scales."""

    add_pj: float = _number(0.9, 0, 10**6)  # Of float32, at 45 nm (Horowitz, ISSCC 2014).
    multiply_pj: float = _number(3.7, 0, 10**6)  # The same.
    sram_pj: float = _number(10.0, 0, 10**6)  # 64 bits of an 8 kB memory, from the same.
    dram_pj_per_bit: float = _number(3.9, 0, 10**6)  # HBM2 (O'Connor et al., MICRO 2017).
    static_watts: float = _number(0.0, 0, 10**6)  # Of each processor. We have no figure for it.

    def __post_init__(self) -> None:
        _check_fields(self)


@dataclass(frozen=True, kw_only=True)
class AreaConfig:
    """Areas at 45 nm, in square micrometres. The reference has the sources and how each scales."""

    add_um2: float = _number(4184.0, 0, 10**6)  # Of float32 (Dally, NIPS 2015).
    multiply_um2: float = _number(7700.0, 0, 10**6)  # The same.
    sram_bit_um2: float = _number(0.742, 0, 10**6)  # Intel's test chip: 153 Mbit on 119 mm2.
    register_bit_um2: float = _number(4.522, 0, 10**6)  # NanGate's smallest flip-flop.
    wire_pitch_um: float = _number(0.16, 0, 10**6)  # Mistry et al., IEDM 2007.

    def __post_init__(self) -> None:
        _check_fields(self)


@dataclass(frozen=True, kw_only=True)
class HardwareConfig:
    """The accelerator. docs/simulator-reference.md explains each field. None derives a field from
    the others, or leaves it to the format."""

    processors: int = _number(1, 1, 256)
    vpes: int = _number(8, 1, 256)
    pes: int = _number(64, 1, 4096)
    queue_depth: int = _number(16, 1, 1024)
    queue_whole_runs: bool = False
    arbiter_width: int | None = _number(None, 1, 4096)
    write_latency: int = _number(3, 1, 16)
    hazard_handling: bool = True
    clock_ghz: float = _number(1.0, 0.01, 100)

    height: int = _number(512, 1, 1 << 20)
    tile_width: int = _number(1, 1, 1024)
    z_tile_width: int | None = _number(None, 1, 1 << 20)
    z_tiles_of_stored_vectors: bool = False
    z_slice_width: int | None = _number(None, 1, 1 << 24)
    slice_width: int | None = _number(None, 1, 1 << 24)
    block_size: int = _number(16, 1, 256)
    multipass_rescans: bool = True
    lane_ranges: bool = False
    merge_all_shared_rows: bool = False

    adjacency_pad_bytes: int = _number(64 * KB, LINE_BYTES, 1 << 30)
    feature_pad_bytes: int = _number(64 * KB, WORD_BYTES, 1 << 30)
    partial_sum_pad_bytes: int = _number(256 * KB, WORD_BYTES, 1 << 30)
    banks: int | None = _number(None, 1, 1024, power_of_two=True)
    bank_ports: int = _number(4, 2, 256, power_of_two=True)
    prefetch_rows: int = _number(64, 0, 1 << 16)
    prefetch_features: bool | None = None
    prefetch_partial_sums: bool | None = None

    cache_bytes: int = _number(2048 * KB, 2 * LINE_BYTES, 1 << 30)
    cache_ways: int = _number(16, 1, 64)
    cache_latency: int = _number(10, 1, 10_000)
    cache_bytes_per_cycle: int = _number(512, 1, 1 << 20)
    requests_in_flight: int = _number(256, 1, 4096)
    dram: DRAMConfig = DRAMConfig()
    energy: EnergyConfig = EnergyConfig()
    area: AreaConfig = AreaConfig()

    def __post_init__(self) -> None:
        _check_fields(self)
        if self.processors * self.cache_bytes > _MOST_CACHE_BYTES:
            raise ValueError(f"processors * cache_bytes must be at most {_MOST_CACHE_BYTES:,}")
        for pad, rows in (("partial_sum_pad_bytes", "height"), ("feature_pad_bytes", "tile_width")):
            if getattr(self, pad) < WORD_BYTES * getattr(self, rows):
                raise ValueError(
                    f"{pad} = {getattr(self, pad):,} cannot hold one feature of each of "
                    f"{rows} = {getattr(self, rows):,} rows"
                )

    @property
    def bank_count(self) -> int:
        return self.banks or 1 << (self.vpes - 1).bit_length()

    @classmethod
    def from_toml(cls, path: FilePath) -> "HardwareConfig":
        """Reads `name = value` lines, and the tables `[dram]`, `[energy]` and `[area]`."""
        with open_text(path) as file:
            text = file.read(_LONGEST_FILE + 1)
        try:
            if len(text) > _LONGEST_FILE:
                raise ValueError(f"a configuration is at most {_LONGEST_FILE:,} characters long")
            return updated(cls(), tomllib.loads(text))
        except (ValueError, RecursionError) as error:
            raise ValueError(f"{path}: {error}") from error


def differences(part: Any) -> tuple[str, dict[str, Any]]:
    """The preset or the default that is nearest to this part of a config, and what it changes."""
    bases = {"default": type(part)()}
    if isinstance(part, DRAMConfig):
        bases = {name: DRAMConfig.preset(name) for name in _DRAM_PRESETS}
    changed = {
        name: {key: value for key, value in vars(part).items() if value != getattr(base, key)}
        for name, base in bases.items()
    }
    return min(changed.items(), key=lambda each: len(each[1]))


def updated(config: Any, table: Mapping[str, Any]) -> Any:
    """A config with these settings changed. A table within the table changes one of its parts."""
    names, changes = [spec.name for spec in fields(config)], dict(table)
    if isinstance(config, DRAMConfig) and "preset" in changes:
        preset, own = changes.pop("preset"), differences(config)[1]
        if lost := [name for name in own if name not in (*_CONTROLLER, *changes)]:
            raise ValueError(
                f"dram.preset would replace the machine's dram.{lost[0]} = {own[lost[0]]}; "
                "set that beside the preset, or leave it out of the machine"
            )
        return DRAMConfig.preset(preset, **own | changes)
    for name, value in table.items():
        if name not in names:
            parts = (each for each in names if is_dataclass(getattr(config, each)))
            if owner := next((p for p in parts if hasattr(getattr(config, p), name)), None):
                raise ValueError(f"unknown setting {name!r}; did you mean '{owner}.{name}'?")
            close = difflib.get_close_matches(name.lower(), names, n=1)
            hint = f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(names)}"
            raise ValueError(f"unknown setting {name!r}; {hint}")
        if isinstance(value, dict) and is_dataclass(getattr(config, name)):
            changes[name] = updated(getattr(config, name), value)
    return replace(config, **changes)
