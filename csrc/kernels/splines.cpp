// The products of a spline convolution, in which each edge mixes a few of many matrices. A *term*
// is one edge with one matrix. Terms are sorted by matrix, so that several share each load.
#include <stdexcept>

#include "kernels/kernels.h"
#include "kernels/simd.h"
#include "support/parallel.h"

namespace scv::SCV_ISA {
namespace {

constexpr int kRows = 4, kVectors = 2;

// The terms of the edges [begin, end). Those of matrix m are at [starts[m], starts[m + 1]).
struct Terms {
  Terms(const Splines& args, int64_t begin, int64_t end)
      : starts(args.matrices + 2), terms((end - begin) * args.terms), edges(terms.size()) {
    std::memset(starts.data(), 0, starts.bytes());
    for (int64_t t = begin * args.terms; t < end * args.terms; ++t) {
      if (uint64_t(args.index[t]) >= uint64_t(args.matrices)) {
        throw std::out_of_range("weight_index names a matrix that weight does not have");
      }
      ++starts[args.index[t] + 2];
    }
    for (int64_t m = 0; m < args.matrices; ++m) starts[m + 2] += starts[m + 1];
    for (int64_t edge = begin, t = begin * args.terms; edge < end; ++edge) {
      for (int64_t s = 0; s < args.terms; ++s, ++t) {
        const int64_t at = starts[args.index[t] + 1]++;
        terms[at] = t, edges[at] = edge;
      }
    }
  }

  Buffer<int64_t> starts, terms, edges;
};

// Calls finish(term, edge, first output, products) for each term and vector of outputs.
template <class R, class Finish>
void for_products(const Splines& args, const Dense& weights, int64_t begin, int64_t end,
                  const Finish& finish) {
  constexpr int L = kLanes<R>;
  const Terms sorted(args, begin, end);
  const int64_t inputs = args.x.width, outputs = args.y.width;
  for (int64_t m = 0; m < args.matrices; ++m) {
    for (int64_t at = sorted.starts[m], last = sorted.starts[m + 1]; at < last; at += kRows) {
      const R* x[kRows];
      for (int r = 0; r < kRows; ++r) x[r] = args.x.row<R>(sorted.edges[smaller(at + r, last - 1)]);
      for (int64_t f = 0; f < outputs; f += kVectors * L) {
        Vector<R> sums[kRows][kVectors] = {};
        const R* row = weights.row<R>(m * inputs) + f;
        for (int64_t i = 0; i < inputs; ++i, row += weights.stride) {
          SCV_UNROLL
          for (int k = 0; k < kRows * kVectors; ++k) {
            sums[k / kVectors][k % kVectors] += load(row + k % kVectors * L) * x[k / kVectors][i];
          }
        }
        SCV_UNROLL
        for (int k = 0; k < kRows * kVectors; ++k) {
          const int64_t own = at + k / kVectors, first = f + k % kVectors * L;
          if (own < last && first < outputs) {
            finish(sorted.terms[own], sorted.edges[own], first, sums[k / kVectors][k % kVectors]);
          }
        }
      }
    }
  }
}

template <class R>
void multiply(const Splines& args, const Dense& weights, bool finds_basis, int threads) {
  R* basis = static_cast<R*>(args.basis);
  const int64_t outputs = args.y.width;
  // The edges of a task stay in the cache, but have to be enough for each matrix.
  const int64_t grain = light_grain(32) + 4 * args.matrices / (args.terms + 1);
  parallel_ranges(args.x.rows, grain, threads, [&](int64_t begin, int64_t end) {
    for_products<R>(args, weights, begin, end,
                    [&](int64_t term, int64_t edge, int64_t f, Vector<R> products) {
                      R* y = args.y.row<R>(edge) + f;
                      if (!finds_basis)
                        return store(y, load(y, outputs - f) + products * basis[term], outputs - f);
                      products = keep_first<R>(products, outputs - f) * load(y, outputs - f);
                      basis[term] += add_lanes<R>(&products);
                    });
  });
}

template <class R>
void sum_weight_gradients(const Splines& args, const Dense& weights, int threads) {
  constexpr int L = kLanes<R>, kAtOnce = 48;
  const Terms sorted(args, 0, args.x.rows);
  const R* basis = static_cast<const R*>(args.basis);
  const int64_t inputs = args.x.width, outputs = args.y.width, tiles = (inputs + kRows - 1) / kRows;
  // With few matrices, the threads also share out each one's rows.
  const int64_t parts = smaller(tiles, 4 * threads / (args.matrices + 1) + 1);
  parallel_for(args.matrices * parts, threads, [&](int64_t task, int) {
    const int64_t m = task / parts, part = task % parts, last = sorted.starts[m + 1];
    for (int64_t begin = sorted.starts[m]; begin < last; begin += kAtOnce) {
      const int64_t end = smaller(begin + kAtOnce, last);
      for (int64_t tile = tiles * part / parts; tile < tiles * (part + 1) / parts; ++tile) {
        int64_t input[kRows];
        for (int r = 0; r < kRows; ++r) input[r] = smaller(tile * kRows + r, inputs - 1);
        for (int64_t f = 0; f < outputs; f += kVectors * L) {
          Vector<R> sums[kRows][kVectors] = {}, y[kVectors];
          for (int64_t at = begin; at < end; ++at) {
            const R *x = args.x.row<R>(sorted.edges[at]), *own = args.y.row<R>(sorted.edges[at]);
            SCV_UNROLL
            for (int v = 0; v < kVectors; ++v) {
              const int64_t first = smaller(f + v * L, outputs);
              y[v] = load(own + first, outputs - first) * basis[sorted.terms[at]];
            }
            SCV_UNROLL
            for (int k = 0; k < kRows * kVectors; ++k) {
              sums[k / kVectors][k % kVectors] += y[k % kVectors] * x[input[k / kVectors]];
            }
          }
          SCV_UNROLL
          for (int k = 0; k < kRows * kVectors; ++k) {
            if (tile * kRows + k / kVectors >= inputs) break;
            R* to = weights.row<R>(m * inputs + input[k / kVectors]) + f + k % kVectors * L;
            store(to, load(to) + sums[k / kVectors][k % kVectors]);
          }
        }
      }
    }
  });
}

template <class R>
void run(const Splines& args, Splines::Unknown unknown, int threads) {
  static_assert(Splines::kPadding % (kVectors * kLanes<R>) == 0);
  if (unknown == Splines::Unknown::kWeights)
    return sum_weight_gradients<R>(args, args.weights, threads);
  multiply<R>(args, args.weights, unknown == Splines::Unknown::kBasis, threads);
}

}  // namespace

void mix_splines(const Splines& args, Splines::Unknown unknown, int threads) {
  (args.dtype == DType::kFloat64 ? run<double> : run<float>)(args, unknown, threads);
}

}  // namespace scv::SCV_ISA
