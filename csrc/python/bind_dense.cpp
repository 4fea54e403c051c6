// The kernels that take no layout of a graph.
#include <algorithm>

#include "python/arrays.h"

namespace scv::python {
namespace {

Dense floats(const Array& array, const char* name, int64_t rows, int64_t width) {
  const Dense view = dense(array, name, nb::dtype<float>(), rows, width);
  require(view.width > 0 && view.width <= kMaxIndex, name, "is empty or too wide");
  return view;
}

void linear(const Array& x, const Array& weight, bool transposed, const Array& out,
            const EpilogueArgs& epilogue, int threads) {
  const Dense input = floats(x, "x", kAny, kAny);
  const Dense weights = transposed ? floats(weight, "weight", input.width, kAny)
                                   : floats(weight, "weight", kAny, input.width);
  const Dense output = floats(out, "out", input.rows, transposed ? weights.width : weights.rows);
  kernels().linear({input, weights, output, epilogue_for(out, output, epilogue), transposed},
                   checked(threads));
}

void linear_weight_gradient(const Array& x, const Array& gradient, const Array& out, int threads) {
  const Dense input = floats(x, "x", kAny, kAny);
  const Dense output = floats(gradient, "gradient", input.rows, kAny);
  kernels().linear_weight_gradient(input, output, floats(out, "out", output.width, input.width),
                                   checked(threads));
}

template <class T>
T* vector_of(const Array& array, const char* name, int64_t count) {
  return static_cast<T*>(dense(array, name, nb::dtype<T>(), 1, count).data);
}

uint16_t* mask_for(const Array& mask, int64_t count) {
  return reinterpret_cast<uint16_t*>(vector_of<int16_t>(mask, "the mask", (count + 15) / 16));
}

// `words` holds the generator's state, one word in each 64 bits, and is advanced in place. Returns
// how many of the new state's words have been drawn.
int64_t draw_mask(const Array& words, int64_t used, double keep, int64_t count, const Array& mask) {
  require(used >= 0 && used <= Twister::kWords, "the generator", "is in an unknown state");
  require(keep >= 0 && keep <= 1 && count >= 0, "the probability or the count", "is out of range");
  int64_t* stored = vector_of<int64_t>(words, "the generator's state", Twister::kWords);
  Twister twister{{}, used};
  std::copy_n(stored, Twister::kWords, twister.word);
  kernels().draw_mask(twister, keep, count, mask_for(mask, count));
  std::copy_n(twister.word, Twister::kWords, stored);
  return twister.used;
}

void apply_mask(const Array& mask, float scale, const MaybeArray& x, const Array& out,
                int threads) {
  const int64_t count = out.size();
  kernels().apply_mask(mask_for(mask, count), scale, x ? vector_of<float>(*x, "x", count) : nullptr,
                       vector_of<float>(out, "out", count), count, checked(threads));
}

void sum_columns(const Array& a, const MaybeArray& b, const Array& centre, const Array& out,
                 int threads) {
  const Dense first = floats(a, "a", kAny, kAny);
  const Dense sums = dense(out, "out", nb::dtype<double>(), 2, first.width);
  kernels().sum_columns(
      {first, dense(b, "b", a.dtype(), first.rows, first.width),
       vector_of<float>(centre, "centre", first.width), sums.row<double>(0), sums.row<double>(1)},
      checked(threads));
}

// `factors` holds the centre, a's scale, b's scale and the shift, a row each.
void map_columns(const Array& a, const MaybeArray& b, const Array& factors, const Array& out,
                 int threads) {
  const Dense first = floats(a, "a", kAny, kAny), rows = floats(factors, "factors", 4, first.width);
  kernels().map_columns({first, dense(b, "b", a.dtype(), first.rows, first.width),
                         floats(out, "out", first.rows, first.width), rows.row<float>(0),
                         rows.row<float>(1), rows.row<float>(2), rows.row<float>(3)},
                        checked(threads));
}

// `edge_index` has both ends of each edge, or only the targets of the rows of x.
void direct_sum(const Array& edge_index, const MaybeArray& weight, const Array& x, const Array& out,
                bool mean, bool transposed, int threads) {
  const bool has_sources = edge_index.ndim() == 2;
  require(has_sources || !transposed, "edge_index", "has no sources");
  const Dense edges =
      dense(edge_index, "edge_index", nb::dtype<int64_t>(), has_sources ? 2 : 1, kAny);
  const Dense input = dense(x, "x", x.dtype(), has_sources ? kAny : edges.width, kAny);
  require(input.width > 0, "x", "has no features");
  const int64_t* source = has_sources ? edges.row<int64_t>(0) : nullptr;
  const int64_t* target = edges.row<int64_t>(edges.rows - 1);
  kernels().direct_sum({real_dtype_of(x), edges.width, source, target,
                        dense(weight, "weight", x.dtype(), 1, edges.width).data, input,
                        dense(out, "out", x.dtype(), kAny, input.width), mean, transposed},
                       checked(threads));
}

}  // namespace

void bind_dense(nb::module_& module) {
  module.def("linear", linear, ReleaseGil());
  module.def("linear_weight_gradient", linear_weight_gradient, ReleaseGil());
  // With the GIL held, so that no other Python thread starts to draw meanwhile.
  module.def("draw_mask", draw_mask);
  const auto arg = nb::arg();
  module.def("apply_mask", apply_mask, arg, arg, nb::arg().none(), arg, arg, ReleaseGil());
  module.def("sum_columns", sum_columns, arg, nb::arg().none(), arg, arg, arg, ReleaseGil());
  module.def("map_columns", map_columns, arg, nb::arg().none(), arg, arg, arg, ReleaseGil());
  module.def("direct_sum", direct_sum, arg, nb::arg().none(), arg, arg, arg, arg, arg,
             ReleaseGil());
}

}  // namespace scv::python
