#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include "python/arrays.h"
#include "support/machine.h"
#include "support/scratch.h"

namespace {

namespace nb = nanobind;

// An uninitialised array in recycled memory, with a DLPack type code.
nb::ndarray<> empty(const std::vector<size_t>& shape, uint8_t code, uint8_t itemsize) {
  int64_t bytes = itemsize;
  for (const size_t size : shape) {
    if (__builtin_mul_overflow(bytes, size, &bytes)) throw std::bad_alloc();
  }
  auto* block = new scv::Scratch(bytes);
  const nb::capsule owner(block,
                          [](void* own) noexcept { delete static_cast<scv::Scratch*>(own); });
  return nb::ndarray<>(block->as<char>(), shape.size(), shape.data(), owner, nullptr,
                       {code, uint8_t(8 * itemsize), 1}, nb::device::cpu::value);
}

}  // namespace

NB_MODULE(_core, module) {
  using namespace scv;
  // Graphs that are still cached at exit are not leaks.
  nanobind::set_leak_warnings(false);
  module.attr("MAX_INDEX") = kMaxIndex;
  module.attr("MAX_HEIGHT") = VectorLayout::kMaxHeight;
  module.def("cache_bytes", cache_bytes);
  module.def("instruction_sets", instruction_sets);
  module.def("instruction_set", instruction_set);
  module.def("select_instruction_set", select_instruction_set);
  module.def("empty", empty);
  module.def("release_idle_memory", Scratch::release_idle);
  python::bind_format(module);
  python::bind_kernels(module);
}
