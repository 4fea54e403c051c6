// gradient^T @ x: each task sums the transpose over its share of the rows, and the shares are
// added. Where the rows are few, the threads share out x's columns instead.
#pragma once

#include "kernels/linear.h"
#include "kernels/reduction.h"

namespace scv::SCV_ISA {

class WeightGradientKernel {
  // A non-zero loads and stores a row of sums, which the dense product keeps in registers.
  static constexpr double kSparseBelow = 0.15;
  static constexpr int64_t kBlockRows = 96, kLongPart = 2048, kBand = 256, kLine = 64 / sizeof(float);

 public:
  WeightGradientKernel(const Dense& x, const Dense& gradient)
      : rows_(x.rows),
        inputs_(x.width),
        width_(padded<float>(gradient.width)),
        outputs_(gradient.width),
        x_(x),
        gradient_(gradient) {}

  void run(const Dense& out, int threads) const {
    // Several parts for each thread let one that is held up be helped, if their sums cost little.
    const int64_t each = threads == 1 ? 1 : smaller(rows_ / (kLongPart * threads) + 1, 4);
    const int64_t parts = smaller(threads * each, rows_ / (4 * kBlockRows) + 1);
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
      add_dense(begin, rows, block, sums);
    }
  }

  // A block of the gradient is packed in panels, each of which is read from start to end.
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

  // A tile of x stays in the first-level cache while a band of the block passes by from the second.
  // Rows a power of two apart would evict each other, so the tile is copied if enough panels pass
  // by to pay for that.
  void add_dense(int64_t begin, int64_t rows, float* block, float* sums) const {
    float copy[kBlockRows * kTileRows] = {};
    const bool copies = width_ > 2 * kPanel;
    for (int64_t band = 0; band < width_; band += kBand) {
      for (int64_t input = 0; input < inputs_; input += kTileRows) {
        if (band == 0) prefetch_share(begin + kBlockRows, input);
        const float* tile = x_.data + begin * x_.stride + input;
        const int64_t columns = inputs_ - input;
        if (copies) copy_tile(tile, rows, columns, copy);
        for (int64_t f = band; f < smaller(band + kBand, width_); f += kPanel) {
          float* to = sums + input * width_ + f;
          with_constant<kTileVectors>((width_ - f) / kFloats, [&](auto n) {
            if (copies) return add_tile<n, true>(copy, rows, columns, at(block, 0, f), to);
            add_tile<n, false>(tile, rows, columns, at(block, 0, f), to);
          });
        }
      }
    }
  }

  void copy_tile(const float* tile, int64_t rows, int64_t columns, float* to) const {
    with_constant<kTileRows>(columns, [&](auto count) {
      for (int64_t row = 0; row < rows; ++row) {
        std::memcpy(to + row * kTileRows, tile + row * x_.stride, count * sizeof(float));
      }
    });
  }

  template <int N, bool kCopied>
  __attribute__((noinline)) void add_tile(const float* tile, int64_t rows, int64_t columns,
                                          const float* panel, float* sums) const {
    const float* a[kTileRows];
    SCV_UNROLL
    for (int m = 0; m < kTileRows; ++m) a[m] = tile + (kCopied ? m : smaller(m, columns - 1));
    Floats sum[kTileRows][N] = {};
    multiply_tile(a, kCopied ? kTileRows : x_.stride, panel, N * kFloats, rows, sum);
    SCV_UNROLL
    for (int m = 0; m < kTileRows; ++m) {
      float* to = sums + m * width_;
      SCV_UNROLL
      for (int v = 0; v < N; ++v) store(to + v * kFloats, load(to + v * kFloats) + sum[m][v]);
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
  // Sharing out rows gives every thread all the sums, and sharing out columns the whole gradient.
  const int64_t tiles = x.width / kTileRows;
  if (x.rows >= 4 * x.width || tiles < 8 * threads) {
    return WeightGradientKernel(x, gradient).run(out, threads);
  }
  parallel_for(threads, threads, [&](int64_t part, int) {
    const int64_t first = tiles * part / threads * kTileRows;
    const int64_t end = part + 1 == threads ? x.width : tiles * (part + 1) / threads * kTileRows;
    const auto columns = [&](const Dense& matrix) {
      return Dense{matrix.row<float>(0) + first, matrix.rows, end - first, matrix.stride};
    };
    WeightGradientKernel(columns(x), gradient).run(columns(out), 1);
  });
}

}  // namespace scv::SCV_ISA
