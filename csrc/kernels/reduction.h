// The reductions of a product, and the weights that they apply.
#pragma once

#include "kernels/dense.h"

namespace scv::SCV_ISA {

// A mean is a sum with a row scale.
struct Sum {
  static constexpr double kIdentity = 0;
  template <class V, class R>
  static SCV_INLINE V update(V sum, R weight, R, V x) {
    return sum + weight * x;
  }
  template <class V>
  static SCV_INLINE V merge(V a, V b) {
    return a + b;
  }
};

// A minimum is the maximum of the negated terms, negated again by Output.
struct Max {
  static constexpr double kIdentity = -__builtin_inf();
  template <class V, class R>
  static SCV_INLINE V update(V largest, R weight, R sign, V x) {
    return maximum(largest, (weight * sign) * x);
  }
  template <class V>
  static SCV_INLINE V merge(V a, V b) {
    return maximum(a, b);
  }
};

// The value of each non-zero. A matrix without values reads the same 1 again and again, which
// costs no more than adding, and halves the number of kernels.
template <class R>
struct Weights {
  explicit Weights(const void* values)
      : data(values ? static_cast<const R*>(values) : kOnes), mask(values ? -1 : 0) {}
  SCV_INLINE R operator[](int64_t k) const { return data[k & mask]; }
  // For walking them: where non-zero k's is, with room for a vector's, and how far each moves it.
  SCV_INLINE const R* from(int64_t k) const { return data + (k & mask); }
  SCV_INLINE int64_t step() const { return mask & 1; }

  static constexpr R kOnes[GroupedLayout::kMaxHeight] = {1, 1, 1, 1};
  const R* data;
  int64_t mask;
};

// Merges `count` features of partial results that lie `stride` apart into the first.
template <class Reduction, class R>
void merge_partials(R* first, int64_t partials, int64_t stride, int64_t count) {
  for (int64_t p = 1; p < partials; ++p) {
    for (int64_t f = 0; f < count; f += kLanes<R>) {
      store(first + f, Reduction::merge(load(first + f), load(first + p * stride + f)));
    }
  }
}

// Runs Kernel<T, Reduction> for the product's element type and reduction.
template <template <class, class> class Kernel, class Layout>
void dispatch_product(const Layout& layout, const Product& product, int threads) {
  with_type(product.dtype, [&](auto element) {
    using T = decltype(element);
    if (product.reduce == Reduce::kSum) return Kernel<T, Sum>(layout, product, threads).run();
    Kernel<T, Max>(layout, product, threads).run();
  });
}

// What the kernels of both layouts share: operands, and sweeping one slice of features at a time.
template <class T>
class ProductKernel {
 protected:
  using R = Real<T>;

  ProductKernel(const Product& product, int threads, Writes writes = Writes::kInOrder)
      : product_(product),
        threads_(threads),
        slice_(padded<T>(smaller(product.slice, product.x.width))),
        sign_(product.reduce == Reduce::kMin ? -1 : 1),
        weights_(product.values),
        output_(product.out, product.epilogue, writes, sign_) {}

  // Calls sweep(x, first, width), where x holds features [first, first + width).
  template <class Sweep>
  void for_each_slice(const Sweep& sweep) const {
    const Readable<T> x(product_.x, true);
    Scratch packed(product_.pack ? product_.x.rows * slice_ * sizeof(T) : 0);
    for (int64_t first = 0; first < product_.x.width; first += slice_) {
      const int64_t width = smaller(slice_, product_.x.width - first);
      sweep(slice_of(x, product_.x.rows, first, width, packed.as<T>(), threads_), first, width);
    }
  }

  const Product product_;
  const int threads_;
  const int64_t slice_;
  const R sign_;
  const Weights<R> weights_;
  const Output<T> output_;
};

}  // namespace scv::SCV_ISA
