#include <nanobind/stl/map.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include "python/arrays.h"
#include "support/limits.h"
#include "support/system.h"

NB_MODULE(_core, module) {
  using namespace scv;
  // Graphs that are still cached at exit are not leaks.
  nanobind::set_leak_warnings(false);
  module.attr("MAX_INDEX") = kMaxIndex;
  module.attr("MAX_HEIGHT") = VectorLayout::kMaxHeight;
  module.def("cache_bytes", cache_bytes);
  module.def("register_bytes", [] { return kernels().register_bytes; });
  module.def("instruction_sets", instruction_sets);
  module.def("instruction_set", instruction_set);
  module.def("select_instruction_set", select_instruction_set);
  module.def("is_intel", is_intel);
  module.def("prefer_huge_pages", prefer_huge_pages);
  module.def("limits", limits);
  module.def("set_limit", set_limit);
  module.def("take_exceeded_limits", take_exceeded_limits);
  python::bind_dense(module);
  python::bind_format(module);
  python::bind_edges(module);
  python::bind_geometry(module);
  python::bind_kernels(module);
  python::bind_sampling(module);
}
