#!/usr/bin/env bash
# Builds the core with AddressSanitizer and UBSan, and runs the property tests and check_kernels on
# it. Needs cmake, and the test dependencies and nanobind in the active environment.
set -euo pipefail
cd "$(dirname "$0")/../.."
build=$PWD/build/sanitize

cmake -S . -B "$build" -DSCV_SANITIZE=ON -DPython_EXECUTABLE="$(command -v python)" \
  -Dnanobind_DIR="$(python -m nanobind --cmake_dir)"
cmake --build "$build" --target _core check_kernels --parallel 2
"$build/check_kernels" "$@"

# Loaded ahead of the package, so that it stands in for the installed core.
run_tests='import sys, _core, pytest; sys.modules["scv_torch._core"] = _core; sys.exit(pytest.main())'
# Python is not instrumented, so the runtime comes first. It needs libstdc++ to see exceptions.
# The tests of the guard pages expect a process to die of its own SIGSEGV.
LD_PRELOAD="$(c++ -print-file-name=libasan.so) $(c++ -print-file-name=libstdc++.so)" \
  ASAN_OPTIONS=detect_leaks=0:handle_segv=0 PYTHONPATH="$build" \
  python -c "$run_tests" -q --capture=sys tests/ops/test_kernels.py tests/test_tensor.py \
  tests/loader/test_sampling.py tests/ops/test_edge_programs.py tests/nn/test_random_messages.py \
  tests/native/test_large_paths.py tests/ops/test_compiler.py tests/ops/geometry tests/ops/sampling
