import dataclasses

import numpy as np
import pytest

from scv_torch.hw import DRAMConfig, HardwareConfig

TEXT = "vpes = 4\nclock_ghz = 2\nhazard_handling = false\n\n[dram]\nchannels = 16\n"


def test_it_is_frozen_and_takes_numpy_numbers():
    config = HardwareConfig(vpes=np.int64(4))
    assert type(config.vpes) is int
    with pytest.raises(dataclasses.FrozenInstanceError):
        config.vpes = 2


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_toml(tmp_path, encoding, newline):
    (tmp_path / "a.toml").write_text(TEXT, encoding, newline=newline)
    assert HardwareConfig.from_toml(tmp_path / "a.toml") == HardwareConfig(
        vpes=4, clock_ghz=2.0, hazard_handling=False, dram=DRAMConfig(channels=16)
    )


def test_a_preset_can_be_changed(tmp_path):
    (tmp_path / "a.toml").write_text("[dram]\nchannels = 4\npreset = 'DDR4'")
    dram = HardwareConfig.from_toml(tmp_path / "a.toml").dram
    assert dram == DRAMConfig.preset("ddr4", channels=4) and dram.cl == 16
    assert DRAMConfig.preset("hbm") == DRAMConfig()
    peaks = [DRAMConfig.preset(name).peak_gb_per_second for name in ("hbm", "hbm2", "ddr4")]
    assert peaks == pytest.approx([128, 256, 19.2])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("vpe = 4", "did you mean 'vpes'"),
        ("[dram]\nCL = 4", "did you mean 'cl'"),
        ("vpes = 0", "vpes must be a whole number from 1 to 256"),
        ("vpes = 4.0", "whole number"),
        ("vpes = true", "whole number"),
        ("vpes = '4'", "whole number"),
        ("clock_ghz = nan", "clock_ghz must be a number"),
        ("hazard_handling = 1", "true or false"),
        ("banks = 6", "power of two"),
        ("height = 100_000", "cannot hold one feature"),
        ("processors = 256\ncache_bytes = 1073741824", "at most 4,294,967,296"),
        ("dram = 3", "table"),
        ("dram = 'hbm2'", "dram.preset takes"),
        ("dram.preset = 'gddr5'", "one of hbm, hbm2, ddr4"),
        ("dram.mapping = 'row-bank-column'", "in some order"),
        ("dram.mapping = 3", "in some order"),
        ("requests_in_flight = 0", "from 1 to"),
        ("area.add_um2 = -1", "must be a number"),
        ("dram.refi = 100", "between refreshes"),
        ("dram.ras = 2", "at least rcdr"),
        ("vpes: 4", "line 1"),
        pytest.param("a = " + "[" * 5000, "a.toml", id="deep"),
        pytest.param("#" * 100_000, "at most", id="long"),
    ],
)
def test_a_bad_file_is_refused_by_name(tmp_path, text, message):
    (tmp_path / "a.toml").write_text(text)
    with pytest.raises(ValueError, match=message):
        HardwareConfig.from_toml(tmp_path / "a.toml")
