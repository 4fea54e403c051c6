// Tensors arrive by DLPack. Each is checked here against the shape that its kernel will assume, so
// that no mistake on the Python side can reach memory out of bounds.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/tuple.h>

#include <stdexcept>
#include <string>

#include "kernels/kernels.h"

namespace scv::python {

namespace nb = nanobind;
using Array = nb::ndarray<nb::device::cpu>;
using MaybeArray = std::optional<Array>;
using ElementType = nb::dlpack::dtype;
using ReleaseGil = nb::call_guard<nb::gil_scoped_release>;

constexpr int64_t kAny = -1;

inline void require(bool condition, const char* name, const char* problem) {
  if (!condition) throw std::invalid_argument(std::string(name) + " " + problem);
}

inline DType dtype_of(const Array& array) {
  using Code = nb::dlpack::dtype_code;
  const ElementType type = array.dtype();
  if (type == nb::dtype<float>()) return DType::kFloat32;
  if (type == nb::dtype<double>()) return DType::kFloat64;
  if (type == ElementType{uint8_t(Code::Bfloat), 16, 1}) return DType::kBFloat16;
  require(type == ElementType{uint8_t(Code::Float), 16, 1}, "x", "must be floating point");
  return DType::kFloat16;
}

inline DType real_dtype_of(const Array& array) {
  require(array.itemsize() > 2, "x", "must be float32 or float64");
  return dtype_of(array);
}

inline ElementType accumulator_of(DType dtype) {
  return dtype == DType::kFloat64 ? nb::dtype<double>() : nb::dtype<float>();
}

// A matrix, or a vector taken as one row.
inline Dense dense(const Array& array, const char* name, ElementType type, int64_t rows,
                   int64_t width) {
  require(array.dtype() == type, name, "has the wrong element type");
  require(array.ndim() == 1 || array.ndim() == 2, name, "must have one or two dimensions");
  const size_t last = array.ndim() - 1;
  Dense view{array.data(), last ? int64_t(array.shape(0)) : 1, int64_t(array.shape(last))};
  require(rows == kAny || view.rows == rows, name, "has the wrong number of rows");
  require(width == kAny || view.width == width, name, "has the wrong width");
  const bool empty = view.rows == 0 || view.width == 0;
  view.stride = view.rows > 1 && !empty ? array.stride(0) : view.width;
  require(empty || (view.data && view.stride >= view.width &&
                    (view.width == 1 || array.stride(last) == 1)),
          name, "must have contiguous rows that do not overlap");
  return view;
}

inline Dense dense(const MaybeArray& array, const char* name, ElementType type, int64_t rows,
                   int64_t width) {
  return array ? dense(*array, name, type, rows, width) : Dense{};
}

template <class T>
T* integers(const Array& array, const char* name, int64_t count) {
  return static_cast<T*>(dense(array, name, nb::dtype<T>(), 1, count).data);
}

inline int checked(int threads) {
  require(threads > 0, "threads", "must be positive");
  return threads;
}

// addend, addend_scale, bias, relu.
using EpilogueArgs = std::tuple<MaybeArray, double, MaybeArray, bool>;

inline Epilogue epilogue_for(const Array& out, const Dense& view, const EpilogueArgs& args) {
  const auto& [addend, addend_scale, bias, relu] = args;
  return {nullptr, dense(addend, "addend", out.dtype(), view.rows, view.width),
          dense(bias, "bias", out.dtype(), 1, view.width), addend_scale, relu};
}

void bind_dense(nb::module_& module);
void bind_edges(nb::module_& module);
void bind_format(nb::module_& module);
void bind_geometry(nb::module_& module);
void bind_kernels(nb::module_& module);
void bind_sampling(nb::module_& module);

}  // namespace scv::python
