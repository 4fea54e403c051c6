// Reading and writing rows of dense matrices, a whole vector at a time.
#pragma once

#include "kernels/kernels.h"
#include "kernels/simd.h"
#include "support/limits.h"
#include "support/parallel.h"

namespace scv::SCV_ISA {

// The most vectors of one row that a kernel accumulates at once.
constexpr int kChunk = 8;

// Rows that may be read up to a vector past their end, so that any width runs the same loop. The
// surplus lanes hold the next row's data and are never stored. The last few rows, where that
// would leave the matrix, are served from a padded copy.
template <class T>
struct Rows {
  const T *data, *copy;
  int64_t stride, first_copied;
  bool distant;  // Whether there are so many that a read is likely to go to memory.
  bool ragged;   // Whether they may start inside a cache line, and so touch one more.

  SCV_INLINE const T* operator[](int64_t row) const {
    if (__builtin_expect(row < first_copied, true)) return data + row * stride;
    return copy + (row - first_copied) * stride;
  }
  SCV_INLINE Rows from_column(int64_t column) const {
    return {data + column, copy + column, stride, first_copied, distant, ragged};
  }
  // For hints only: the address may lie where it must not be read.
  SCV_INLINE void prefetch(int64_t row, int64_t width) const {
    const char* address = reinterpret_cast<const char*>(data + row * stride);
    const int64_t bytes = width * sizeof(T);
    if (ragged) __builtin_prefetch(address + bytes - 1, 0, 3);
    // Into L1 even from memory: stopping at L2 makes a product a fifth slower on Zen 5.
    SCV_UNROLL
    for (int64_t byte = 0; byte < bytes; byte += 64) __builtin_prefetch(address + byte, 0, 3);
  }
};

inline bool is_ragged(int64_t row_bytes) { return row_bytes % 64 != 0 && 64 % row_bytes != 0; }

inline bool is_distant(int64_t bytes) { return exceeds(bytes, Limit::kDistantBytes); }

// Rows over a matrix, together with the copy that they need.
template <class T>
class Readable : public Rows<T> {
 public:
  // No copy is needed if reads start only at whole vectors, and a row is made of them.
  explicit Readable(const Dense& matrix, bool by_whole_vectors = false)
      : Rows<T>{matrix.row<T>(0),
                matrix.row<T>(0),
                matrix.stride,
                0,
                is_distant(matrix.rows * matrix.width * sizeof(T)),
                is_ragged(matrix.stride * sizeof(T))} {
    if (!matrix.data || matrix.rows == 0 || matrix.width == 0) return;
    this->first_copied = matrix.rows;
    if (by_whole_vectors && matrix.width % kLanes<T> == 0) return;
    const int64_t copied = smaller(matrix.rows, (kLanes<T> + matrix.stride - 1) / matrix.stride);
    storage_ = Buffer<T>((copied - 1) * matrix.stride + matrix.width + kLanes<T>);
    std::memset(storage_.data(), 0, storage_.bytes());
    this->first_copied = matrix.rows - copied;
    this->copy = storage_.data();
    std::memcpy(storage_.data(), matrix.row<T>(this->first_copied),
                (storage_.size() - kLanes<T>)*sizeof(T));
  }

 private:
  Buffer<T> storage_;
};

// Columns [first, first + width) of x: in place, or copied together so that they are aligned and
// take the least room in the cache.
template <class T>
Rows<T> slice_of(const Rows<T>& x, int64_t rows, int64_t first, int64_t width, T* packed,
                 int threads) {
  if (!packed) return x.from_column(first);
  const int64_t stride = padded<T>(width);
  constexpr int kBytes = kLanes<T> * sizeof(T);
  parallel_ranges(rows, light_grain(stride), threads, [&](int64_t begin, int64_t end) {
    for (int64_t row = begin; row < end; ++row) {
      if (row + 16 < end) x.from_column(first).prefetch(row + 16, width);
      const T* from = x[row] + first;
      for (int64_t f = 0; f < stride; f += kLanes<T>) {
        std::memcpy(packed + row * stride + f, from + f, kBytes);
      }
    }
  });
  return {packed, packed, stride, rows, is_distant(rows * stride * sizeof(T)), false};
}

// How a kernel writes its result.
enum class Writes {
  kInOrder,
  kScattered,  // The rows come out of order.
  kUneven,     // A write may start or end inside a vector of the row, which no streaming store can.
};

// Applies an epilogue to finished sums and stores them.
template <class T>
class Output {
 public:
  using R = Real<T>;

  // `sign` undoes the negation by which a minimum is computed as a maximum.
  Output(const Dense& out, const Epilogue& epilogue, Writes writes = Writes::kInOrder, R sign = 1)
      : out_(out),
        addend_(epilogue.addend),
        bias_(epilogue.bias),
        row_scale_(static_cast<const R*>(epilogue.row_scale)),
        sign_(sign),
        addend_scale_(R(epilogue.addend_scale)),
        relu_(epilogue.relu),
        plain_(sign == 1 && !row_scale_ && !addend_.data && !bias_.data && !relu_),
        streamed_(kCanStream<T> && is_worth_streaming(out, writes)),
        needs_pages_prefetched_(
            streamed_ && writes == Writes::kScattered &&
            exceeds(out.rows * out.stride * sizeof(T), Limit::kPageTableBytes)) {}

  // Writes `count` <= N * kLanes features of a row, from `column` on.
  template <int N>
  SCV_INLINE void write(int64_t row, int64_t column, Vector<T> (&sum)[N], int64_t count) const {
    if (!plain_) apply_epilogue(row, column, sum);
    T* to = out_.row<T>(row) + column;
    if constexpr (kCanStream<T>) {
      if (streamed_) {
        SCV_UNROLL
        for (int v = 0; v < N; ++v) stream(to + v * kLanes<T>, sum[v]);
        return;
      }
    }
    SCV_UNROLL
    for (int v = 0; v < N - 1; ++v) store(to + v * kLanes<T>, sum[v]);
    store(to + (N - 1) * kLanes<T>, sum[N - 1], count - (N - 1) * kLanes<T>);
  }

  // Fetches what writing there will touch, for rows that are not written in order.
  SCV_INLINE void prefetch(int64_t row, int64_t column, int64_t count) const {
    if (addend_.data) addend_.from_column(column).prefetch(row, count);
    if (streamed_) return;
    const T* to = out_.row<T>(row) + column;
    SCV_UNROLL
    for (int64_t f = 0; f < count; f += 64 / sizeof(T)) __builtin_prefetch(to + f, 1);
  }

  // Whether the result is so large that its page table comes from memory too. A streaming store
  // then holds up all that follows it, unless its page was looked up before.
  bool needs_pages_prefetched() const { return needs_pages_prefetched_; }
  SCV_INLINE void prefetch_page(int64_t row, int64_t column) const {
    __builtin_prefetch(out_.row<T>(row) + column, 0, 0);
  }

  // Writes from memory. Without `sums`, writes what a row with no non-zeros gets.
  void write(int64_t row, int64_t column, const R* sums, int64_t count) const {
    for (int64_t f = 0; f < count; f += kLanes<T>) {
      Vector<T> sum[1] = {sums ? load(sums + f) : broadcast(sign_ * 0)};
      write(row, column + f, sum, count - f);
    }
  }

  void write_empty(int64_t first_row, int64_t rows, int64_t column, int64_t count) const {
    for (int64_t i = 0; i < rows; ++i) write(first_row + i, column, nullptr, count);
  }

 private:
  // All of a result is streamed or none, since a line that gets both kinds of store is slow.
  static bool is_worth_streaming(const Dense& out, Writes writes) {
    const Limit large =
        writes == Writes::kScattered ? Limit::kScatteredBytes : Limit::kStreamedBytes;
    const int64_t row_bytes = out.width * sizeof(T);
    const bool whole_lines = (uintptr_t(out.data) | row_bytes | out.stride * sizeof(T)) % 64 == 0;
    return whole_lines && writes != Writes::kUneven && exceeds(out.rows * row_bytes, large);
  }

  template <int N>
  SCV_INLINE void apply_epilogue(int64_t row, int64_t column, Vector<T> (&sum)[N]) const {
    const R scale = row_scale_ ? sign_ * row_scale_[row] : sign_;
    SCV_UNROLL
    for (int v = 0; v < N; ++v) sum[v] *= scale;
    if (addend_.data) {
      const T* addend = addend_[row] + column;
      SCV_UNROLL
      for (int v = 0; v < N; ++v) sum[v] += addend_scale_ * load(addend + v * kLanes<T>);
    }
    if (bias_.data) {
      const T* bias = bias_[0] + column;
      SCV_UNROLL
      for (int v = 0; v < N; ++v) sum[v] += load(bias + v * kLanes<T>);
    }
    if (relu_) {
      SCV_UNROLL
      for (int v = 0; v < N; ++v) sum[v] = sum[v] < 0 ? Vector<T>{} : sum[v];
    }
  }

  Dense out_;
  Readable<T> addend_, bias_;
  const R* row_scale_;
  R sign_, addend_scale_;
  bool relu_, plain_, streamed_, needs_pages_prefetched_;
};

// The dot product of two rows that may be read past their end.
template <class A, class B>
SCV_INLINE Real<A> dot(const A* a, const B* b, int64_t width) {
  Vector<A> sum{};
  int64_t f = 0;
  for (; f + kLanes<A> <= width; f += kLanes<A>) sum += load(a + f) * load(b + f);
  if (f < width) sum += keep_first<A>(load(a + f) * load(b + f), width - f);
  return add_lanes<Real<A>>(&sum);
}

// Calls body(T{}) with the element type. Only products take the half types.
template <class Body>
void with_real_type(DType dtype, const Body& body) {
  dtype == DType::kFloat64 ? body(double{}) : body(float{});
}

template <class Body>
void with_type(DType dtype, const Body& body) {
  if (dtype == DType::kBFloat16) return body(BFloat16{});
  if (dtype == DType::kFloat16) return body(Float16{});
  with_real_type(dtype, body);
}

}  // namespace scv::SCV_ISA
