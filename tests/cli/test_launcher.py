import signal
import subprocess
import sys

# Stands in for the slow import of torch.
LAUNCH = """
import os, signal, sys

class Finder:
    def find_spec(self, name, *_):
        if name == "scv_torch":
            {action}

sys.meta_path.insert(0, Finder())
signal.signal(signal.SIGINT, signal.default_int_handler)
import _scv_torch_launcher
_scv_torch_launcher.main()
"""


def launch(action):
    code = LAUNCH.format(action=action)
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)


def test_ctrl_c_during_start_up_leaves_no_traceback():
    result = launch("os.kill(os.getpid(), signal.SIGINT)")
    assert (result.returncode, result.stderr) == (-signal.SIGINT, "")


def test_a_broken_installation_is_one_line():
    result = launch("raise ImportError('no core')")
    assert (result.returncode, result.stderr) == (1, "scv-torch: error: no core\n")
