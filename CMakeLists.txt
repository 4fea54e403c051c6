cmake_minimum_required(VERSION 3.18...3.31)
project(scv_torch LANGUAGES CXX)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)

if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang")
  message(FATAL_ERROR "scv-torch needs GCC or Clang: its kernels use their vector extensions.")
endif()

option(SCV_PYTHON "Build the Python extension" ON)
option(SCV_SANITIZE "Build with AddressSanitizer and UBSan" OFF)
if(SCV_SANITIZE)
  add_compile_options(-O1 -g1 -fsanitize=address,undefined -fno-sanitize-recover=all)
  add_link_options(-fsanitize=address,undefined)
endif()

# No OpenMP: csrc/support/team.cpp finds torch's at run time.
set(THREADS_PREFER_PTHREAD_FLAG ON)
find_package(Threads REQUIRED)

add_library(scv STATIC
  csrc/support/buffer.cpp
  csrc/support/limits.cpp
  csrc/support/parallel.cpp
  csrc/support/system.cpp
  csrc/support/team.cpp
  csrc/edges/kernel.cpp
  csrc/format/edge_list.cpp
  csrc/format/edge_walk.cpp
  csrc/format/grouped_layout.cpp
  csrc/format/row_sort.cpp
  csrc/format/vector_layout.cpp
  csrc/geometry/points.cpp
  csrc/grouping/groups.cpp
  csrc/grouping/order.cpp
  csrc/grouping/sample.cpp
  csrc/sampling/lists.cpp
  csrc/sampling/neighbours.cpp
  csrc/sampling/node_set.cpp
  csrc/sampling/walks.cpp
  csrc/kernels/dispatch.cpp)
target_include_directories(scv PUBLIC csrc)
target_compile_options(scv PRIVATE -Wall -Wextra -fno-math-errno)
target_link_libraries(scv PUBLIC Threads::Threads ${CMAKE_DL_LIBS})

# The same kernel source is compiled once per instruction set, each into its own namespace.
function(add_kernels name)
  add_library(kernels_${name} OBJECT
    csrc/kernels/kernels.cpp
    csrc/kernels/attention_backward.cpp
    csrc/kernels/attention_forward.cpp
    csrc/kernels/block_products.cpp
    csrc/kernels/columns.cpp
    csrc/kernels/direct_sum.cpp
    csrc/kernels/dropout.cpp
    csrc/kernels/farthest.cpp
    csrc/kernels/search.cpp
    csrc/kernels/splines.cpp)
  target_include_directories(kernels_${name} PRIVATE csrc)
  target_compile_definitions(kernels_${name} PRIVATE SCV_ISA=${name})
  target_compile_options(kernels_${name} PRIVATE -Wall -Wextra -ffp-contract=fast ${ARGN})
  if(NOT SCV_SANITIZE)
    # The loops are vectorised by hand; -O3 only doubles the build time.
    target_compile_options(kernels_${name} PRIVATE -O2)
  endif()
  target_sources(scv PRIVATE $<TARGET_OBJECTS:kernels_${name}>)
endfunction()

if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  add_kernels(baseline)
  add_kernels(avx2 -mavx2 -mfma -mf16c)
  add_kernels(avx512 -mavx512f -mavx512bw -mavx512dq -mavx512vl -mfma -mf16c)
elseif(CMAKE_SYSTEM_PROCESSOR MATCHES "aarch64|arm64")
  add_kernels(neon)
else()
  add_kernels(baseline)
endif()

if(SCV_PYTHON)
  find_package(Python 3.10 REQUIRED COMPONENTS Interpreter Development.Module)
  find_package(nanobind CONFIG REQUIRED)
  nanobind_add_module(_core NB_DOMAIN scv_torch
    csrc/python/module.cpp
    csrc/python/bind_dense.cpp
    csrc/python/bind_edges.cpp
    csrc/python/bind_format.cpp
    csrc/python/bind_geometry.cpp
    csrc/python/bind_kernels.cpp
    csrc/python/bind_sampling.cpp)
  target_link_libraries(_core PRIVATE scv)
  install(TARGETS _core LIBRARY DESTINATION scv_torch)
endif()

add_executable(check_kernels EXCLUDE_FROM_ALL tests/native/check_kernels.cpp)
target_link_libraries(check_kernels PRIVATE scv)
