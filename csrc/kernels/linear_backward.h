// gradient^T @ x: each thread sums the transpose over its share of the rows, and the shares are
// added.
#pragma once

#include "kernels/linear.h"
#include "kernels/reduction.h"

namespace scv::SCV_ISA {

class WeightGradientKernel {
  // A non-zero loads and stores a row of sums, which the dense product keeps in registers.
  static constexpr double kSparseBelow = 0.15;
  static constexpr int64_t kBlockRows = 96, kLine = 64 / sizeof(float);

 public:
  WeightGradientKernel(const Dense& x, const Dense& gradient)
      : rows_(x.rows),
        inputs_(x.width),
        width_(padded<float>(gradient.width)),
        outputs_(gradient.width),
        x_(x),
        gradient_(gradient) {}

  void run(const Dense& out, int threads) const {
    const int64_t parts = smaller(threads, rows_ / (4 * kBlockRows) + 1);
    // Spare rows let the last tile of inputs be whole.
    const int64_t part_size = (inputs_ + kTileRows) * width_;
    Scratch sums(parts * part_size * sizeof(float));
    parallel_for(parts, threads, [&](int64_t part, int) {
      accumulate(rows_ * part / parts, rows_ * (part + 1) / parts,
                 sums.as<float>() + part * part_size, part_size);
    });
    parallel_ranges(inputs_, 256, threads, [&](int64_t begin, int64_t end) {
      float* total = sums.as<float>();
      merge_partials<Sum>(total + begin * width_, parts, part_size, (end - begin) * width_);
      for (int64_t output = 0; output < outputs_; output += kFloats) {
        for (int64_t input = begin; input < end; input += kFloats) {
          transpose_square(
              end - input, outputs_ - output,
              [&](int i) { return load(total + (input + i) * width_ + output); },
              [&](int j, Floats lanes) {
                store(out.row<float>(output + j) + input, lanes, end - input);
              });
        }
      }
    });
  }

 private:
  void accumulate(int64_t first, int64_t last, float* sums, int64_t size) const {
    std::memset(sums, 0, size * sizeof(float));
    Scratch memory(SparseRow::bytes(inputs_)), packed(kBlockRows * width_ * sizeof(float));
    SparseRow sparse(memory.as<char>(), inputs_);
    for (int64_t begin = first; begin < last; begin += kBlockRows) {
      const int64_t rows = smaller(kBlockRows, last - begin);
      float* block = packed.as<float>();
      for (int64_t row = 0; row < rows; ++row) {
        for (int64_t f = 0; f < width_; f += kFloats) {
          const Floats lanes = load(gradient_[begin + row] + f);
          store(at(block, row, f), keep_first<float>(lanes, outputs_ - f));
        }
      }
      if (sparse.density(x_, begin, begin + rows) < kSparseBelow && is_finite(block, rows)) {
        for (int64_t row = 0; row < rows; ++row) add_sparse(begin + row, block, row, sparse, sums);
        continue;
      }
      for (int64_t f = 0; f < width_; f += kPanel) {
        with_constant<kTileVectors>((width_ - f) / kFloats, [&](auto n) {
          add_dense<n>(begin, rows, at(block, 0, f), sums + f, f == 0);
        });
      }
    }
  }

  // A block of the gradient is packed in panels, each of which stays in the first-level cache.
  float* at(float* block, int64_t row, int64_t f) const {
    const int64_t first = f / kPanel * kPanel;
    return block + first * kBlockRows + row * smaller(kPanel, width_ - first) + (f - first);
  }

  bool is_finite(float* block, int64_t rows) const {
    for (int64_t f = 0; f < width_; f += kPanel) {
      if (!all_finite(at(block, 0, f), rows * smaller(kPanel, width_ - f))) return false;
    }
    return true;
  }

  void add_sparse(int64_t row, float* block, int64_t block_row, SparseRow& sparse,
                  float* sums) const {
    const int64_t count = sparse.read(x_[row]);
    for (int64_t f = 0; f < width_; f += kPanel) {
      const float* gradient = at(block, block_row, f);
      const int64_t width = smaller(kPanel, width_ - f);
      for (int64_t i = 0; i < count; ++i) {
        float* to = sums + sparse.positions[i] * width_ + f;
        const float value = sparse.values[i];
        for (int64_t v = 0; v < width; v += kFloats) {
          store(to + v, load(to + v) + value * load(gradient + v));
        }
      }
    }
  }

  template <int N>
  __attribute__((noinline)) void add_dense(int64_t begin, int64_t rows, const float* panel,
                                           float* sums, bool prefetch) const {
    const float* block = x_.data + begin * x_.stride;
    for (int64_t input = 0; input < inputs_; input += kTileRows) {
      if (prefetch) prefetch_share(begin + kBlockRows, input);
      const float* a[kTileRows];
      SCV_UNROLL
      for (int m = 0; m < kTileRows; ++m) a[m] = block + smaller(input + m, inputs_ - 1);
      Floats sum[kTileRows][N] = {};
      multiply_tile(a, x_.stride, panel, N * kFloats, rows, sum);
      SCV_UNROLL
      for (int m = 0; m < kTileRows; ++m) {
        float* to = sums + (input + m) * width_;
        SCV_UNROLL
        for (int v = 0; v < N; ++v) store(to + v * kFloats, load(to + v * kFloats) + sum[m][v]);
      }
    }
  }

  // The hardware cannot foresee a walk down columns, nor the jump between rows that lie apart, as
  // one head's do. So each tile fetches its share of the next block, which starts at row `first`.
  // That may lie past the matrix, which does a prefetch no harm.
  SCV_INLINE void prefetch_share(int64_t first, int64_t input) const {
    const auto fetch = [](const float* from, int64_t count) SCV_INLINE_LAMBDA {
      for (int64_t i = 0; i < count; i += kLine) __builtin_prefetch(from + i, 0, 2);
    };
    const auto fetch_rows = [&](const Rows<float>& matrix, int64_t width) SCV_INLINE_LAMBDA {
      const int64_t end = first + kBlockRows * smaller(input + kTileRows, inputs_) / inputs_;
      for (int64_t row = first + kBlockRows * input / inputs_; row < end; ++row) {
        fetch(matrix.data + row * matrix.stride, width + kLine - 1);  // It may start inside a line.
      }
    };
    if (gradient_.stride > outputs_) fetch_rows(gradient_, outputs_);
    if (x_.stride > inputs_) {
      fetch_rows(x_, inputs_);
    } else {
      fetch(x_.data + first * x_.stride + kBlockRows * input, kBlockRows * kTileRows);
    }
  }

  const int64_t rows_, inputs_, width_, outputs_;
  const Readable<float> x_, gradient_;
};

inline void linear_weight_gradient(const Dense& x, const Dense& gradient, const Dense& out,
                                   int threads) {
  WeightGradientKernel(x, gradient).run(out, threads);
}

}  // namespace scv::SCV_ISA
