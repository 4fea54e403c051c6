// Kernels that only the gradients of a product need.
#pragma once

#include "kernels/reduction.h"

namespace scv::SCV_ISA {

// Calls body(band, worker) such that no two threads hold the same row: the pieces of hubs run
// last, one after another.
template <class Body>
void for_each_band_alone(const RunLayout& layout, int threads, const Body& body) {
  parallel_for(layout.bands.size(), threads, [&](int64_t b, int worker) {
    if (layout.bands[b].piece < 0) body(layout.bands[b], worker);
  });
  for (const Band& band : layout.bands) {
    if (band.piece >= 0) body(band, 0);
  }
}

// Calls body(row, col, k) for each of the band's non-zeros, and prefetches the columns' rows.
template <class T, class Body>
SCV_INLINE void for_each_nonzero(const RunLayout& layout, const Band& band, const Rows<T>& gathered,
                                 int64_t width, const Body& body) {
  const int64_t hinted = smaller(width, 128);
  for_each_run(layout, band, [&](int64_t row, int64_t begin, int64_t end) {
    for (int64_t k = begin; k < end; ++k) {
      gathered.prefetch(layout.col[k + 8], hinted);
      body(row, int64_t{layout.col[k]}, k);
    }
  });
}

inline void sampled_product(const RunLayout& layout, const SampledProduct& args, int threads) {
  with_real_type(args.dtype, [&](auto element) {
    using T = decltype(element);
    const Readable<T> left(args.left), right(args.right);
    const int64_t width = args.left.width;
    parallel_for(layout.bands.size(), threads, [&](int64_t b, int) {
      for_each_nonzero(layout, layout.bands[b], right, width, [&](auto row, auto col, auto k) {
        *args.out.row<T>(layout.edge[k]) = dot(left[row], right[col], width);
      });
    });
  });
}

// One in the lanes where a non-zero attains the result, zero in the others.
template <class T>
SCV_INLINE Vector<T> wins(T weight, const T* x, const T* result) {
  return weight * load(x) == load(result) ? broadcast(T{1}) : Vector<T>{};
}

// Adds the first `count` lanes to memory that must not be read past them.
template <class T>
SCV_INLINE void add_to(T* to, Vector<T> values, int64_t count) {
  if (count >= kLanes<T>) return store(to, load(to) + values);
  for (int lane = 0; lane < count; ++lane) to[lane] += values[lane];
}

// Calls body(row, feature, edge, wins) for every vector of features of every non-zero.
template <class T, class Body>
void compare_with_result(const RunLayout& layout, const Winners& args, int threads,
                         const Body& body) {
  const Readable<T> x(args.x), result(args.result);
  const Weights<T> weights(args.values);
  const int64_t width = args.x.width;
  for_each_band_alone(layout, threads, [&](const Band& band, int) {
    for_each_nonzero(layout, band, x, width, [&](auto row, auto col, auto k) {
      for (int64_t f = 0; f < width; f += kLanes<T>) {
        body(row, f, layout.edge[k], wins(weights[k], x[col] + f, result[row] + f));
      }
    });
  });
}

inline void count_winners(const RunLayout& layout, const Winners& args, const Dense& count,
                          int threads) {
  with_real_type(args.dtype, [&](auto element) {
    using T = decltype(element);
    compare_with_result<T>(layout, args, threads, [&](auto row, auto f, auto, auto won) {
      add_to(count.row<T>(row) + f, won, count.width - f);
    });
  });
}

inline void first_winners(const RunLayout& layout, const Winners& args, const Dense& first,
                          int threads) {
  with_real_type(args.dtype, [&](auto element) {
    using T = decltype(element);
    compare_with_result<T>(layout, args, threads, [&](auto row, auto f, int64_t edge, auto won) {
      int64_t* to = first.row<int64_t>(row) + f;
      for (int64_t lane = 0, count = smaller(kLanes<T>, first.width - f); lane < count; ++lane) {
        to[lane] = smaller(to[lane], won[lane] != 0 ? edge : INT64_MAX);
      }
    });
  });
}

inline void pay_winners(const RunLayout& transposed, const Winners& args, const Dense& shares,
                        const Dense& x_gradient, const Dense& value_gradient, int threads) {
  with_real_type(args.dtype, [&](auto element) {
    using T = decltype(element);
    const Readable<T> x(args.x), result(args.result), share(shares);
    const Weights<T> weights(args.values);
    const int64_t width = args.x.width;
    for_each_band_alone(transposed, threads, [&](const Band& band, int) {
      for_each_nonzero(transposed, band, result, width, [&](auto source, auto target, auto k) {
        share.prefetch(transposed.col[k + 8], smaller(width, 128));
        Vector<T> to_value{};
        for (int64_t f = 0; f < width; f += kLanes<T>) {
          // Multiplied, not selected, so that a NaN result gives a NaN gradient as in torch.
          const Vector<T> paid =
              wins(weights[k], x[source] + f, result[target] + f) * load(share[target] + f);
          add_to(x_gradient.row<T>(source) + f, weights[k] * paid, width - f);
          to_value += keep_first<T>(paid * load(x[source] + f), width - f);
        }
        if (value_gradient.data)
          *value_gradient.row<T>(transposed.edge[k]) = add_lanes<T>(&to_value);
      });
    });
  });
}

}  // namespace scv::SCV_ISA
