// The compiled kernels of edge programs, and the walks that they run over.
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include <map>

#include "edges/kernel.h"
#include "python/arrays.h"

namespace scv::python {
namespace {

// role, is_output, rows, width.
using ArrayArgs = std::tuple<std::string, bool, int64_t, int64_t>;
// segment, kind, array, first, second.
using ProductArgs = std::tuple<int64_t, std::string, int64_t, int64_t, int64_t>;

void make_kernel(EdgeKernel* self, const std::vector<uintptr_t>& addresses,
                 const std::vector<ArrayArgs>& arrays, const std::vector<ProductArgs>& products,
                 int64_t itemsize, int64_t shared, int64_t record) {
  static const std::map<std::string, Role> roles{
      {"own", Role::kOwn}, {"other", Role::kOther}, {"edge", Role::kEdge}, {"fixed", Role::kFixed}};
  static const std::map<std::string, EdgeProduct::Kind> kinds{
      {"linear", EdgeProduct::kLinear},
      {"linear_back", EdgeProduct::kLinearBack},
      {"outer", EdgeProduct::kOuter}};
  EdgeKernel kernel{{}, {}, {}, itemsize, shared, record};
  for (const uintptr_t address : addresses) {
    require(address != 0, "an edge kernel", "lacks some of its code");
    kernel.code.push_back(reinterpret_cast<EdgeCode>(address));
  }
  for (const auto& [role, is_output, rows, width] : arrays) {
    kernel.arrays.push_back({roles.at(role), is_output, rows, width});
  }
  for (const auto& [segment, kind, array, first, second] : products) {
    kernel.products.push_back({segment, kinds.at(kind), array, first, second});
  }
  new (self) EdgeKernel(std::move(kernel));
}

// `shape` has the own end for its rows.
EdgePass checked_pass(const EdgeKernel& kernel, const std::vector<Array>& given,
                      const Array& scratch, Shape shape, int64_t parts) {
  require(parts > 0 && parts <= 1 << 16, "the number of parts", "is out of range");
  require(given.size() == kernel.arrays.size(), "an edge kernel", "takes other arrays");
  const ElementType type = kernel.itemsize == 4 ? nb::dtype<float>() : nb::dtype<double>();
  std::vector<Dense> arrays;
  for (const EdgeArray& array : kernel.arrays) {
    const int64_t by_role[] = {shape.rows, shape.cols, shape.nnz, array.rows};
    const int64_t rows = by_role[int(array.role)] * (array.has_copies() ? parts : 1);
    arrays.push_back(dense(given[arrays.size()], "an edge kernel's array", type, rows, array.width));
  }
  const Dense rows = dense(scratch, "scratch", type, kAny, kernel.scratch_size());
  checked(rows.rows);
  return {arrays, rows, parts};
}

void on_layout(const EdgeKernel& kernel, const GroupedLayout& layout,
               const std::vector<Array>& arrays, const Array& scratch, int64_t parts) {
  require(kernel.code.size() == 1 && !layout.tiled, "an edge kernel", "is for another layout");
  edge_pass(kernel, layout, checked_pass(kernel, arrays, scratch, layout.shape, parts));
}

void on_walk(const EdgeKernel& kernel, const EdgeWalk& walk, const std::vector<Array>& arrays,
             const Array& scratch, int64_t parts) {
  require(kernel.code.size() > 2, "an edge kernel", "is for another layout");
  Shape shape = walk.shape;
  if (walk.sorted_by == Side::kCol) std::swap(shape.rows, shape.cols);
  edge_pass(kernel, walk, checked_pass(kernel, arrays, scratch, shape, parts));
}

}  // namespace

void bind_edges(nb::module_& module) {
  nb::enum_<Side>(module, "Side")
      .value("neither", Side::kNeither)
      .value("row", Side::kRow)
      .value("col", Side::kCol);
  nb::class_<EdgeWalk>(module, "EdgeWalk")
      .def(nb::init<const EdgeList&, Side, int>(), ReleaseGil())
      .def_prop_ro("nbytes", &EdgeWalk::bytes);
  nb::class_<EdgeKernel>(module, "EdgeKernel")
      .def("__init__", make_kernel)
      .def_prop_ro("scratch_size", &EdgeKernel::scratch_size);
  module.def("edge_pass", on_layout, ReleaseGil());
  module.def("edge_pass", on_walk, ReleaseGil());
}

}  // namespace scv::python
