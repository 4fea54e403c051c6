// Products of matrices on one block of edges, while its values are in the cache.
#include "kernels/linear.h"

namespace scv::SCV_ISA {
namespace {

static_assert(kTileRows == kBlockTileRows && kBlockAlignment % kFloats == 0);

// Calls body(first feature, Constant<vectors>) for pieces of the width that fit a tile.
template <class T, class Body>
SCV_INLINE void for_each_panel(int64_t width, const Body& body) {
  for (int64_t f = 0; f < width; f += kTileVectors * kLanes<T>) {
    with_constant<kTileVectors>(vectors_in<T>(width - f), [&](auto vectors) { body(f, vectors); });
  }
}

template <class T>
void multiply(const Dense a, const Dense weights, const Dense out) {
  for_each_panel<T>(out.width, [&](int64_t f, auto vectors) {
    constexpr int N = decltype(vectors)::value;
    for (int64_t e = 0; e < a.rows; e += kTileRows) {
      const T* rows[kTileRows];
      SCV_UNROLL
      for (int m = 0; m < kTileRows; ++m) rows[m] = a.row<T>(e + m);
      Vector<T> sum[kTileRows][N] = {};
      multiply_tile(rows, 1, weights.row<T>(0) + f, weights.stride, a.width, sum);
      SCV_UNROLL
      for (int i = 0; i < kTileRows * N; ++i) {
        store(out.row<T>(e + i / N) + f + i % N * kLanes<T>, sum[i / N][i % N]);
      }
    }
  });
}

template <class T>
void add_products(const Dense a, const Dense to, const Dense b) {
  for_each_panel<T>(b.width, [&](int64_t f, auto vectors) {
    constexpr int N = decltype(vectors)::value;
    for (int64_t first = 0; first < a.width; first += kTileRows) {
      const T* columns[kTileRows];
      SCV_UNROLL
      for (int m = 0; m < kTileRows; ++m) columns[m] = a.row<T>(0) + smaller(first + m, a.width - 1);
      Vector<T> sum[kTileRows][N] = {};
      multiply_tile(columns, a.stride, b.row<T>(0) + f, b.stride, a.rows, sum);
      SCV_UNROLL
      for (int i = 0; i < kTileRows * N; ++i) {
        if (first + i / N >= a.width) continue;
        const int64_t column = f + i % N * kLanes<T>, left = b.width - column;
        T* out = to.row<T>(first + i / N) + column;
        store(out, load(out, left) + sum[i / N][i % N], left);
      }
    }
  });
}

}  // namespace

void multiply_block(DType dtype, const Dense& a, const Dense& weights, const Dense& out) {
  with_real_type(dtype, [&](auto element) { multiply<decltype(element)>(a, weights, out); });
}

void add_outer_products(DType dtype, const Dense& a, const Dense& to, const Dense& b) {
  with_real_type(dtype, [&](auto element) { add_products<decltype(element)>(a, to, b); });
}

}  // namespace scv::SCV_ISA
