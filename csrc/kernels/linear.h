// The combination step, x @ weight^T, and its weight gradient. Each block of rows is multiplied
// densely, or as a sparse product if most of it is zero, as bag-of-words features are.
#pragma once

#include "kernels/dense.h"

namespace scv::SCV_ISA {

constexpr int kFloats = kLanes<float>;
// The dense kernels hold kTileRows x kTileVectors sums in registers.
constexpr int kTileRows = 6, kTileVectors = kRegisters / 8, kPanel = kTileVectors * kFloats;

// sum[m] += a[m][k * a_step] * b[k * b_stride ...], over k < depth.
template <class T, class V, int N>
SCV_INLINE void multiply_tile(const T* const (&a)[kTileRows], int64_t a_step, const T* b,
                              int64_t b_stride, int64_t depth, V (&sum)[kTileRows][N]) {
#pragma GCC unroll 4
  for (int64_t k = 0; k < depth; ++k, b += b_stride) {
    V row[N];
    SCV_UNROLL
    for (int v = 0; v < N; ++v) row[v] = load(b + v * kLanes<T>);
    SCV_UNROLL
    for (int m = 0; m < kTileRows; ++m) {
      const T factor = a[m][k * a_step];
      SCV_UNROLL
      for (int v = 0; v < N; ++v) sum[m][v] += factor * row[v];
    }
  }
}

// Calls write(j, column) for each of the first `cols` columns of a square whose first `rows` rows
// are read(i), and whose others are zero.
template <class Read, class Write>
SCV_INLINE void transpose_square(int64_t rows, int64_t cols, const Read& read, const Write& write) {
  Floats square[kFloats];
  SCV_UNROLL
  for (int i = 0; i < kFloats; ++i) square[i] = i < rows ? read(i) : Floats{};
  // Each round moves one bit of every element's column into its row.
  SCV_UNROLL
  for (int round = 1; round < kFloats; round *= 2) {
    Floats next[kFloats];
    SCV_UNROLL
    for (int i = 0; i < kFloats / 2; ++i) {
      next[i] = alternate_lanes<0>(square[2 * i], square[2 * i + 1]);
      next[i + kFloats / 2] = alternate_lanes<1>(square[2 * i], square[2 * i + 1]);
    }
    SCV_UNROLL
    for (int i = 0; i < kFloats; ++i) square[i] = next[i];
  }
  SCV_UNROLL
  for (int j = 0; j < kFloats; ++j) {
    if (j < cols) write(j, square[j]);
  }
}

// The non-zeros of one row of x at a time.
class SparseRow {
 public:
  static int64_t bytes(int64_t width) { return 2 * (padded<float>(width) + kFloats) * 4; }

  SparseRow(char* memory, int64_t width)
      : values(reinterpret_cast<float*>(memory)),
        positions(reinterpret_cast<int32_t*>(memory + bytes(width) / 2)),
        width_(width) {}

  // Returns how many there are.
  int64_t read(const float* row) {
    int64_t count = 0, f = 0;
    for (; f + kFloats <= width_; f += kFloats) {
      // Far ahead and into L2 only, so that the next row arrives while this one is multiplied.
      __builtin_prefetch(row + f + 4096, 0, 2);
      count += append_nonzeros(load(row + f), f, values + count, positions + count);
    }
    if (f == width_) return count;
    const Floats last = keep_first<float>(load(row + f), width_ - f);
    return count + append_nonzeros(last, f, values + count, positions + count);
  }

  // The share of non-zeros in rows [begin, end), judged from the first and the middle one.
  double density(const Rows<float>& x, int64_t begin, int64_t end) {
    return double(read(x[begin]) + read(x[(begin + end) / 2])) / (2 * width_);
  }

  float* const values;
  int32_t* const positions;

 private:
  const int64_t width_;
};

// Skipping a zero is only right if what it would have multiplied is finite.
inline bool all_finite(const float* values, int64_t count) {
  Floats poison{};
  for (int64_t i = 0; i < count; i += kFloats) poison += load(values + i) * 0.f;
  return nonzero_lanes(poison) == 0;
}

class LinearKernel {
  // Per element of x, the sparse product loads a row of weights where the dense one loads a sixth.
  static constexpr double kSparseBelow = 0.3;
  static constexpr int64_t kBlockRows = 8 * kTileRows;

 public:
  LinearKernel(const Linear& args, int threads)
      : args_(args),
        threads_(threads),
        depth_(args.x.width),
        outputs_(args.out.width),
        stride_(smaller(kPanel, padded<float>(outputs_))),
        x_(args.x),
        output_(args.out, args.epilogue),
        panels_((outputs_ + stride_ - 1) / stride_ * stride_ * depth_ * sizeof(float)) {}

  void run() {
    const bool may_skip = pack_weights();
    // With few outputs, finding the non-zeros costs more than it saves.
    const double limit = kSparseBelow * double(smaller(outputs_, 64)) / 64;
    Scratch sparse_rows(threads_ * SparseRow::bytes(depth_));
    const int64_t blocks = (args_.x.rows + kBlockRows - 1) / kBlockRows;
    parallel_for(blocks, threads_, [&](int64_t b, int worker) {
      const int64_t begin = b * kBlockRows, end = smaller(begin + kBlockRows, args_.x.rows);
      SparseRow sparse(sparse_rows.as<char>() + worker * SparseRow::bytes(depth_), depth_);
      const double density = may_skip ? sparse.density(x_, begin, end) : 1;
      if (density >= limit) return dense_block(begin, end);
      for (int64_t row = begin; row < end; ++row) sparse_row(row, sparse);
    });
  }

 private:
  // The weights of kPanel outputs from `first` on, transposed: one row per input, stride_ apart.
  float* panel(int64_t first) { return panels_.as<float>() + first * depth_; }

  // Returns whether every weight is finite.
  bool pack_weights() {
    bool finite = true;
    const Readable<float> weight(args_.weight);
    parallel_ranges(depth_, 64, threads_, [&](int64_t begin, int64_t end) {
      for (int64_t first = 0; first < outputs_; first += kPanel) {
        for (int64_t j = 0; j < stride_; j += kFloats) {
          pack_outputs(weight, first + j, begin, end, panel(first) + j);
        }
        const float* to = panel(first) + begin * stride_;
        if (all_finite(to, (end - begin) * stride_)) continue;
        __atomic_store_n(&finite, false, __ATOMIC_RELAXED);
      }
    });
    return finite;
  }

  // Copies inputs [begin, end) of one vector of outputs. Outputs past the last get zeros.
  void pack_outputs(const Rows<float>& weight, int64_t output, int64_t begin, int64_t end,
                    float* to) const {
    const int64_t real = outputs_ - output;
    if (args_.transposed) {
      for (int64_t k = begin; k < end; ++k) {
        store(to + k * stride_,
              real > 0 ? keep_first<float>(load(weight[k] + output), real) : Floats{});
      }
      return;
    }
    for (int64_t k = begin; k < end; k += kFloats) {
      transpose_square(
          real, end - k, [&](int i) { return load(weight[output + i] + k); },
          [&](int i, Floats lanes) { store(to + (k + i) * stride_, lanes); });
    }
  }

  void dense_block(int64_t begin, int64_t end) {
    for (int64_t first = 0; first < outputs_; first += kPanel) {
      with_constant<kTileVectors>(vectors_in<float>(outputs_ - first), [&](auto n) {
        for (int64_t row = begin; row < end; row += kTileRows) dense_tile<n>(row, end, first);
      });
    }
  }

  template <int N>
  __attribute__((noinline)) void dense_tile(int64_t row, int64_t end, int64_t first) {
    const float* a[kTileRows];
    SCV_UNROLL
    for (int m = 0; m < kTileRows; ++m) a[m] = x_[smaller(row + m, end - 1)];
    Floats sum[kTileRows][N] = {};
    // In steps of a cache line, each of which fetches a line of the next tile's rows.
    for (int64_t k = 0; k < depth_; k += 16) {
      SCV_UNROLL
      for (int m = 0; m < kTileRows; ++m) __builtin_prefetch(a[m] + kTileRows * x_.stride, 0, 2);
      const int64_t step = smaller(16, depth_ - k);
      multiply_tile(a, 1, panel(first) + k * stride_, stride_, step, sum);
      SCV_UNROLL
      for (int m = 0; m < kTileRows; ++m) a[m] += step;
    }
    SCV_UNROLL
    for (int m = 0; m < kTileRows; ++m) {
      if (row + m < end) output_.write(row + m, first, sum[m], outputs_ - first);
    }
  }

  void sparse_row(int64_t row, SparseRow& sparse) {
    const int64_t count = sparse.read(x_[row]), stride = stride_, next_panel = kPanel * depth_;
    for (int64_t first = 0; first < outputs_; first += kChunk * kFloats) {
      with_constant<kChunk>(vectors_in<float>(outputs_ - first), [&](auto n) {
        constexpr int N = n;
        const float* weights = panel(first);
        Floats sum[N] = {};
        for (int64_t i = 0; i < count; ++i) {
          const float* from = weights + sparse.positions[i] * stride;
          SCV_UNROLL
          for (int v = 0; v < N; ++v) {
            sum[v] += sparse.values[i] *
                      load(from + v / kTileVectors * next_panel + v % kTileVectors * kFloats);
          }
        }
        output_.write(row, first, sum, outputs_ - first);
      });
    }
  }

  const Linear& args_;
  const int threads_;
  const int64_t depth_, outputs_, stride_;
  const Readable<float> x_;
  const Output<float> output_;
  Scratch panels_;
};

inline void linear(const Linear& args, int threads) { LinearKernel(args, threads).run(); }

}  // namespace scv::SCV_ISA
