#!/usr/bin/env bash
# Cross-compiles the kernels for 64-bit ARM and checks them under emulation.
# Needs cmake, and Debian's g++-aarch64-linux-gnu and qemu-user.
set -euo pipefail
cd "$(dirname "$0")/../.."

cmake -S . -B build/neon -DCMAKE_BUILD_TYPE=Release -DSCV_PYTHON=OFF \
  -DCMAKE_SYSTEM_NAME=Linux -DCMAKE_SYSTEM_PROCESSOR=aarch64 \
  -DCMAKE_CXX_COMPILER=aarch64-linux-gnu-g++
cmake --build build/neon --target check_kernels --parallel 2
qemu-aarch64 -L /usr/aarch64-linux-gnu build/neon/check_kernels "$@"
