#include <nanobind/stl/pair.h>

#include "format/morton.h"
#include "grouping/grouping.h"
#include "python/arrays.h"
#include "support/parallel.h"

namespace scv::python {
namespace {

IndexView indices(const Array& array, int64_t count) {
  const bool wide = array.dtype() == nb::dtype<int64_t>();
  require(wide || array.dtype() == nb::dtype<int32_t>(), "an index", "must be int32 or int64");
  require(array.ndim() == 1 && int64_t(array.shape(0)) == count, "an index", "has the wrong shape");
  require(count == 0 || array.data(), "an index", "has no data");
  return {array.data(), array.stride(0), wide};
}

// Exposes a member as a NumPy array that shares its memory and keeps its owner alive.
template <class Owner, class T>
void def_array(nb::class_<Owner>& type, const char* name, Buffer<T> Owner::* member) {
  type.def_prop_ro(name, [member](Owner& owner) {
    return nb::ndarray<nb::numpy, T>((owner.*member).data(), {size_t((owner.*member).size())});
  });
}

template <class T>
void permute(const Buffer<int32_t>& edge, const Dense& values, const Dense& out, bool to_layout,
             int threads) {
  const T* from = values.row<T>(0);
  T* to = out.row<T>(0);
  parallel_ranges(out.width, light_grain(), threads, [&](int64_t begin, int64_t end) {
    const int32_t* place = edge.data();
    constexpr int64_t kAhead = 64;
    for (int64_t k = begin; k < end && to_layout; ++k) {
      if (k + kAhead < end) __builtin_prefetch(from + place[k + kAhead]);
      to[k] = from[place[k]];
    }
    for (int64_t k = begin; k < end && !to_layout; ++k) to[place[k]] = from[k];
  });
}

template <class Layout>
nb::class_<Layout> bind_layout(nb::module_& module, const char* name) {
  return nb::class_<Layout>(module, name, nb::is_weak_referenceable())
      .def_prop_ro("nbytes", &Layout::bytes)
      .def("to_edges", &Layout::to_edges, ReleaseGil())
      .def(
          "permute",
          [](const Layout& layout, const Array& values, const Array& out, bool to_layout,
             int threads) {
            const bool wide = real_dtype_of(values) == DType::kFloat64;
            (wide ? permute<double>
                  : permute<float>)(layout.edge,
                                    dense(values, "values", values.dtype(), 1, layout.shape.nnz),
                                    dense(out, "out", values.dtype(), 1, layout.shape.nnz),
                                    to_layout, threads);
          },
          ReleaseGil());
}

// The hashes of equal pieces of some memory, one after another, by a function like XXH3_128bits.
nb::bytes hash_pieces(uintptr_t function, uintptr_t data, int64_t size, int64_t piece, int threads) {
  struct Hash {
    uint64_t low, high;
  };
  require(function && data && size > 0 && piece > 0, "the memory to hash", "is empty");
  std::vector<Hash> hashes((size - 1) / piece + 1);
  {
    const nb::gil_scoped_release release;
    parallel_ranges(size, piece, checked(threads), [&](int64_t begin, int64_t end) {
      hashes[begin / piece] = reinterpret_cast<Hash (*)(const void*, size_t)>(function)(
          reinterpret_cast<const char*>(data) + begin, end - begin);
    });
  }
  return nb::bytes(hashes.data(), hashes.size() * sizeof(Hash));
}

}  // namespace

void bind_format(nb::module_& module) {
  module.def("hash_pieces", hash_pieces);
  auto edges = nb::class_<EdgeList>(module, "EdgeList")
                   .def_prop_ro("rows", [](const EdgeList& self) { return self.shape.rows; })
                   .def_prop_ro("cols", [](const EdgeList& self) { return self.shape.cols; })
                   .def_prop_ro("nnz", [](const EdgeList& self) { return self.shape.nnz; })
                   .def("transpose", transpose, ReleaseGil())
                   .def("replace_self_loops", replace_self_loops, ReleaseGil());
  def_array(edges, "row", &EdgeList::row);
  def_array(edges, "col", &EdgeList::col);
  module.def(
      "copy_edges",
      [](const Array& row, const Array& col, int64_t rows, int64_t cols, int threads) {
        const int64_t nnz = row.size();
        return copy_edges(indices(row, nnz), indices(col, nnz), {rows, cols, nnz}, threads);
      },
      ReleaseGil());

  module.def(
      "z_ranks",
      [](const Array& row, const Array& col, const Array& out) {
        const int64_t count = out.size();
        const auto wide = [&](const Array& array, const char* name) {
          return dense(array, name, nb::dtype<int64_t>(), 1, count).row<int64_t>(0);
        };
        const int64_t *rows = wide(row, "row"), *cols = wide(col, "col");
        int64_t* ranks = wide(out, "out");
        for (int64_t k = 0; k < count; ++k) ranks[k] = z_rank(rows[k], cols[k]);
      },
      ReleaseGil());

  nb::class_<RowOrder>(module, "RowOrder").def_prop_ro("nbytes", [](const RowOrder& self) {
    return self.at.size() * sizeof(int32_t);
  });
  nb::class_<RowSorted>(module, "RowSorted")
      .def("__init__",
           [](RowSorted* self, const EdgeList& edges, int threads) {
             const nb::gil_scoped_release release;
             new (self) RowSorted(sort_by_row(edges, threads));
           })
      .def("is_capped", is_capped, ReleaseGil())
      .def(
          "sample_sharing",
          [](const RowSorted& self) {
            const Sharing sharing = sample_sharing(self);
            return std::pair(sharing.related, sharing.chance);
          },
          ReleaseGil())
      .def("order_rows", order_rows, ReleaseGil())
      .def("own_order", own_order, ReleaseGil())
      .def("sample_gain", sample_gain, ReleaseGil())
      .def(
          "group_rows",
          [](const RowSorted& self, const RowOrder& order, int height, int threads) {
            RowGroups groups = group_rows(self, order, height, threads);
            return std::pair(std::move(groups.order), groups.fill);
          },
          ReleaseGil());

  bind_layout<GroupedLayout>(module, "GroupedLayout")
      .def(
          "__init__",
          [](GroupedLayout* self, const RowSorted& rows, const RowOrder* order, int64_t height,
             int64_t tile_size, bool z_order, int64_t bands, int threads) {
            const nb::gil_scoped_release release;
            new (self) GroupedLayout(rows, order, {height, tile_size, z_order, bands}, threads);
          },
          nb::arg(), nb::arg().none(), nb::arg(), nb::arg(), nb::arg(), nb::arg(), nb::arg())
      .def_ro("height", &GroupedLayout::height)
      .def_ro("vectors", &GroupedLayout::vectors)
      .def_prop_ro("tasks", [](const GroupedLayout& self) { return self.bands.size(); });

  auto vectors = bind_layout<VectorLayout>(module, "VectorLayout")
                     .def(nb::init<const EdgeList&, int64_t, bool, int>(), ReleaseGil())
                     .def_prop_ro("vectors", &VectorLayout::vectors);
  def_array(vectors, "blk_id", &VectorLayout::blk_id);
  def_array(vectors, "blk_col", &VectorLayout::blk_col);
  def_array(vectors, "blk_ptr", &VectorLayout::blk_ptr);
  def_array(vectors, "edge", &VectorLayout::edge);
  def_array(vectors, "tile_row", &VectorLayout::tile_row);
  def_array(vectors, "tile_ptr", &VectorLayout::tile_ptr);
}

}  // namespace scv::python
