#include <nanobind/stl/tuple.h>

#include "python/arrays.h"

namespace scv::python {
namespace {

// row_scale, addend, addend_scale, bias, relu.
using EpilogueArgs = std::tuple<MaybeArray, MaybeArray, double, MaybeArray, bool>;
// x, source, target, keep, slope.
using AttentionArgs = std::tuple<Array, Array, Array, MaybeArray, double>;
// values, x, result.
using WinnerArgs = std::tuple<MaybeArray, Array, Array>;

int checked(int threads) {
  require(threads > 0, "threads", "must be positive");
  return threads;
}

const void* reals(const MaybeArray& array, const char* name, DType dtype, int64_t count) {
  return dense(array, name, accumulator_of(dtype), 1, count).data;
}

Epilogue epilogue_for(const Array& out, const Dense& view, const EpilogueArgs& args) {
  const auto& [row_scale, addend, addend_scale, bias, relu] = args;
  return {reals(row_scale, "row_scale", dtype_of(out), view.rows),
          dense(addend, "addend", out.dtype(), view.rows, view.width),
          dense(bias, "bias", out.dtype(), 1, view.width), addend_scale, relu};
}

template <class Layout, auto kKernel>
void product(const Layout& layout, const Array& x, const Array& out, const EpilogueArgs& epilogue,
             const std::tuple<MaybeArray, Reduce>& terms, std::tuple<int64_t, bool, int64_t> sweep,
             int threads) {
  const auto [slice, pack, prefetch] = sweep;
  require(slice > 0 && prefetch >= 0 && prefetch < Layout::kPadding, "the plan", "is out of range");
  const DType dtype = dtype_of(x);
  const Dense input = dense(x, "x", x.dtype(), layout.shape.cols, kAny);
  const Dense output = dense(out, "out", x.dtype(), layout.shape.rows, input.width);
  const void* values = reals(std::get<0>(terms), "values", dtype, layout.shape.nnz);
  if (output.rows == 0 || output.width == 0) return;
  (kernels().*kKernel)(layout,
                       {dtype, std::get<1>(terms), values, input, output,
                        epilogue_for(out, output, epilogue), slice, pack, prefetch},
                       checked(threads));
}

void sampled_product(const RunLayout& layout, const Array& left, const Array& right,
                     const Array& out, int threads) {
  const ElementType type = left.dtype();
  const Dense rows = dense(left, "left", type, layout.shape.rows, kAny);
  kernels().sampled_product(
      layout,
      {real_dtype_of(left), rows, dense(right, "right", type, layout.shape.cols, rows.width),
       dense(out, "out", type, layout.shape.nnz, 1)},
      checked(threads));
}

Winners winners(const WinnerArgs& args, Shape shape) {
  const auto& [values, x, result] = args;
  const DType dtype = real_dtype_of(x);
  const Dense input = dense(x, "x", x.dtype(), shape.cols, kAny);
  return {dtype, reals(values, "values", dtype, shape.nnz), input,
          dense(result, "result", x.dtype(), shape.rows, input.width)};
}

void count_winners(const RunLayout& layout, const WinnerArgs& args, const Array& out, int threads) {
  const Winners w = winners(args, layout.shape);
  const Dense count = dense(out, "out", accumulator_of(w.dtype), w.result.rows, w.result.width);
  kernels().count_winners(layout, w, count, checked(threads));
}

void first_winners(const RunLayout& layout, const WinnerArgs& args, const Array& out, int threads) {
  const Winners w = winners(args, layout.shape);
  const Dense first = dense(out, "out", nb::dtype<int64_t>(), w.result.rows, w.result.width);
  kernels().first_winners(layout, w, first, checked(threads));
}

void pay_winners(const RunLayout& transposed, const WinnerArgs& args,
                 const std::tuple<Array, Array, MaybeArray>& gradients, int threads) {
  const auto [cols, rows, nnz] = transposed.shape;
  const auto& [share, x, values] = gradients;
  const Winners w = winners(args, {rows, cols, nnz});
  const ElementType type = accumulator_of(w.dtype);
  kernels().pay_winners(transposed, w, dense(share, "share", type, rows, w.x.width),
                        dense(x, "x's gradient", type, cols, w.x.width),
                        dense(values, "the values' gradient", type, nnz, 1), checked(threads));
}

Attention attention_for(const RunLayout& layout, const AttentionArgs& args,
                        const MaybeArray& statistics, const Array& out) {
  const auto [rows, cols, nnz] = layout.shape;
  const auto& [x, source, target, keep, slope] = args;
  const ElementType type = x.dtype();
  const Dense input = dense(x, "x", type, cols, kAny);
  const Dense sources = dense(source, "source", type, cols, kAny);
  const Dense output = dense(out, "out", type, rows, kAny);
  const int64_t heads = sources.width;
  require(!layout.tiled, "attention", "needs whole rows");
  require(heads > 0 && input.width > 0 && input.width % heads == 0, "x", "must hold whole heads");
  require(output.width == input.width || output.width * heads == input.width, "out",
          "must be as wide as all heads, or as one for their average");
  return {real_dtype_of(x),
          heads,
          slope,
          input,
          sources,
          dense(target, "target", type, rows, heads),
          dense(keep, "keep", type, nnz, heads),
          dense(statistics, "statistics", type, rows, 2 * heads),
          output};
}

void attention(const RunLayout& layout, const AttentionArgs& args,
               const std::tuple<Array, MaybeArray>& results, const EpilogueArgs& epilogue,
               int threads) {
  const auto& [out, statistics] = results;
  const Attention a = attention_for(layout, args, statistics, out);
  kernels().attention(layout, a, epilogue_for(out, a.out, epilogue), checked(threads));
}

void attention_backward(const RunLayout& layout, const RunLayout& transposed,
                        const AttentionArgs& args, const std::tuple<Array, Array>& results,
                        const std::tuple<Array, Array, Array, Array>& gradients, int threads) {
  const auto [rows, cols, nnz] = layout.shape;
  const Attention a = attention_for(layout, args, std::get<1>(results), std::get<0>(results));
  require(!transposed.tiled && transposed.shape.rows == cols && transposed.shape.cols == rows &&
              transposed.shape.nnz == nnz,
          "the transpose", "does not match");
  require(a.out.width == a.x.width, "out", "must hold every head");
  const auto& [out, x, source, target] = gradients;
  const ElementType type = accumulator_of(a.dtype);
  kernels().attention_backward(layout, transposed, a,
                               {dense(out, "out's gradient", type, rows, a.x.width),
                                dense(x, "x's gradient", type, cols, a.x.width),
                                dense(source, "source's gradient", type, cols, a.heads),
                                dense(target, "target's gradient", type, rows, a.heads)},
                               checked(threads));
}

Dense floats(const Array& array, const char* name, int64_t rows, int64_t width) {
  const Dense view = dense(array, name, nb::dtype<float>(), rows, width);
  require(view.width > 0 && view.width <= kMaxIndex, name, "is empty or too wide");
  return view;
}

void linear(const Array& x, const Array& weight, const Array& out, const EpilogueArgs& epilogue,
            int threads) {
  const Dense input = floats(x, "x", kAny, kAny);
  const Dense weights = floats(weight, "weight", kAny, input.width);
  const Dense output = floats(out, "out", input.rows, weights.rows);
  kernels().linear({input, weights, output, epilogue_for(out, output, epilogue)}, checked(threads));
}

void linear_weight_gradient(const Array& x, const Array& gradient, const Array& out, int threads) {
  const Dense input = floats(x, "x", kAny, kAny);
  const Dense output = floats(gradient, "gradient", input.rows, kAny);
  kernels().linear_weight_gradient(input, output, floats(out, "out", input.width, output.width),
                                   checked(threads));
}

}  // namespace

void bind_kernels(nb::module_& module) {
  nb::enum_<Reduce>(module, "Reduce")
      .value("sum", Reduce::kSum)
      .value("max", Reduce::kMax)
      .value("min", Reduce::kMin);
  module.def("product", product<RunLayout, &Kernels::run_product>, ReleaseGil());
  module.def("product", product<VectorLayout, &Kernels::vector_product>, ReleaseGil());
  module.def("sampled_product", sampled_product, ReleaseGil());
  module.def("count_winners", count_winners, ReleaseGil());
  module.def("first_winners", first_winners, ReleaseGil());
  module.def("pay_winners", pay_winners, ReleaseGil());
  module.def("attention", attention, ReleaseGil());
  module.def("attention_backward", attention_backward, ReleaseGil());
  module.def("linear", linear, ReleaseGil());
  module.def("linear_weight_gradient", linear_weight_gradient, ReleaseGil());
}

}  // namespace scv::python
