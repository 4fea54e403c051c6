// Point clouds and splines.
#include <algorithm>

#include "python/arrays.h"

namespace scv::python {
namespace {

const int64_t* pointers(const Array& ptr, int64_t total) {
  const int64_t count = ptr.size(), *values = integers<int64_t>(ptr, "ptr", count);
  require(count > 0 && count <= kMaxIndex / 2 && values[0] == 0 && values[count - 1] == total &&
              std::is_sorted(values, values + count),
          "ptr", "must rise from 0 to the number of points");
  return values;
}

Clouds clouds(const Array& points, const Array& ptr) {
  require(points.ndim() == 2, "the points", "must be a matrix");
  const Dense view = dense(points, "the points", points.dtype(), kAny, kAny);
  require(view.width > 0 && view.stride == view.width, "the points", "must be contiguous");
  require(view.rows < kMaxIndex, "the points", "must be fewer than 2^31");
  return {view.data, view.width, real_dtype_of(points) == DType::kFloat64, pointers(ptr, view.rows),
          int64_t(ptr.size()) - 1};
}

Neighbourhoods search(const Array& x, const Array& x_ptr, const Array& y, const Array& y_ptr,
                      int64_t most, double radius, bool skips_self, int threads) {
  const Search args{clouds(x, x_ptr), clouds(y, y_ptr), most, radius, skips_self};
  require(x.dtype() == y.dtype() && args.points.dims == args.queries.dims &&
              args.points.count == args.queries.count,
          "the queries", "must have the points' type, dimensions and clouds");
  require(most >= 0 && radius >= 0, "the count and the radius", "must not be negative");
  return {args, checked(threads)};
}

void sample_farthest(const Array& points, const Array& ptr, const Array& starts, const Array& taken,
                     int threads) {
  const Farthest args{clouds(points, ptr), pointers(starts, taken.size()),
                      integers<int64_t>(taken, "taken", taken.size())};
  require(starts.size() == ptr.size(), "starts", "must be as long as ptr");
  for (int64_t c = 0; c < args.clouds.count; ++c) {
    const int64_t count = args.starts[c + 1] - args.starts[c];
    const int64_t first = count ? args.taken[args.starts[c]] - args.clouds.ptr[c] : 0;
    require(!count || (count <= args.clouds.size(c) && 0 <= first && first < args.clouds.size(c)),
            "a cloud", "lacks the points that are to be taken");
  }
  kernels().sample_farthest(args, checked(threads));
}

void mix_splines(const Array& x, const Array& weights, const Array& basis, const Array& index,
                 const Array& y, int unknown, int threads) {
  require(x.ndim() == 2 && y.ndim() == 2 && basis.ndim() == 2 && weights.ndim() == 2, "the arrays",
          "must be matrices");
  const Dense inputs = dense(x, "x", x.dtype(), kAny, kAny);
  const Dense outputs = dense(y, "y", x.dtype(), inputs.rows, kAny);
  const Dense shares = dense(basis, "basis", x.dtype(), inputs.rows, kAny);
  const int64_t padded =
      (outputs.width + Splines::kPadding - 1) / Splines::kPadding * Splines::kPadding;
  const Dense matrices = dense(weights, "weight", x.dtype(), kAny, padded);
  require(inputs.width > 0 && matrices.rows % inputs.width == 0, "weight", "has the wrong rows");
  require(shares.stride == shares.width, "basis", "must be contiguous");
  require(0 <= unknown && unknown <= 2, "unknown", "is unknown");
  const Splines args{real_dtype_of(x),
                     inputs,
                     outputs,
                     matrices,
                     matrices.rows / inputs.width,
                     shares.width,
                     shares.data,
                     integers<int64_t>(index, "weight_index", shares.rows * shares.width)};
  kernels().mix_splines(args, Splines::Unknown(unknown), checked(threads));
}

}  // namespace

void bind_geometry(nb::module_& module) {
  nb::class_<Neighbourhoods>(module, "Neighbourhoods")
      .def("__len__", &Neighbourhoods::size)
      .def(
          "copy_to",
          [](const Neighbourhoods& self, const Array& queries, const Array& points, int threads) {
            self.copy_to(integers<int64_t>(queries, "queries", self.size()),
                         integers<int64_t>(points, "points", self.size()), checked(threads));
          },
          ReleaseGil());
  module.attr("SPLINE_PADDING") = Splines::kPadding;
  module.def("search", search, ReleaseGil());
  module.def("sample_farthest", sample_farthest, ReleaseGil());
  module.def("mix_splines", mix_splines, ReleaseGil());
}

}  // namespace scv::python
