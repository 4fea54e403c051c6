// A @ x in the paper's order: a band's partial sums stay in the cache while its column vectors
// pass from left to right, and the vector list tells which rows of x to prefetch.
#pragma once

#include "kernels/reduction.h"

namespace scv::SCV_ISA {

template <class T, class Reduction>
class VectorProduct : ProductKernel<T> {
  using Base = ProductKernel<T>;
  using Base::output_, Base::slice_, Base::threads_;
  using R = Real<T>;
  static constexpr int L = kLanes<T>;
  static constexpr bool kIsSum = std::is_same_v<Reduction, Sum>;

 public:
  VectorProduct(const VectorLayout& layout, const Product& product, int threads)
      : Base(narrowed(product), threads),
        layout_(layout),
        height_(smaller(layout.height, layout.shape.rows)),
        sums_(threads * height_ * slice_ * sizeof(R)),
        reached_(threads * height_) {}

  void run() {
    const int64_t bands = layout_.band_ptr.size() - 1;
    this->for_each_slice([&](const Rows<T>& x, int64_t first, int64_t width) {
      parallel_for(bands, threads_, [&](int64_t band, int worker) {
        if (is_heavy(band)) return;
        accumulate(band, 0, 1, x, width, worker);
        write_rows(band, 0, rows_in(band), worker, first, width);
      });
      for (int64_t band = 0; band < bands; ++band) {
        if (is_heavy(band)) share_band(band, x, first, width);
      }
      write_empty_bands(first, width);
    });
  }

 private:
  static Product narrowed(Product product) {
    product.slice = smaller(product.slice, kChunk * L);
    return product;
  }

  int64_t first_row(int64_t band) const {
    return layout_.tile_row[layout_.band_tiles[layout_.band_ptr[band]]] * layout_.height;
  }
  int64_t rows_in(int64_t band) const {
    return smaller(height_, layout_.shape.rows - first_row(band));
  }
  int64_t first_nonzero(int64_t tile) const { return layout_.blk_ptr[layout_.tile_ptr[tile]]; }
  int64_t nonzeros_in(int64_t band) const {
    int64_t total = 0;
    for (int64_t i = layout_.band_ptr[band]; i < layout_.band_ptr[band + 1]; ++i) {
      total += first_nonzero(layout_.band_tiles[i] + 1) - first_nonzero(layout_.band_tiles[i]);
    }
    return total;
  }
  // Too much of the work to leave to one thread.
  bool is_heavy(int64_t band) const {
    if (threads_ == 1) return false;
    const int64_t nonzeros = nonzeros_in(band);
    return nonzeros > layout_.shape.nnz / (2 * threads_) && nonzeros > 8 * threads_ * height_;
  }

  // Every thread takes an equal share of the band's non-zeros, and their sums are merged.
  void share_band(int64_t band, const Rows<T>& x, int64_t first, int64_t width) {
    parallel_for(threads_, threads_,
                 [&](int64_t part, int) { accumulate(band, part, threads_, x, width, part); });
    parallel_ranges(rows_in(band), 64, threads_, [&](int64_t begin, int64_t end) {
      merge_partials<Reduction>(sums_.as<R>() + begin * slice_, threads_, height_ * slice_,
                                (end - begin) * slice_);
      char* reached = reached_.as<char>();
      for (int64_t part = 1; part < threads_; ++part) {
        for (int64_t i = begin; i < end; ++i) reached[i] |= reached[part * height_ + i];
      }
      write_rows(band, begin, end, 0, first, width);
    });
  }

  // Reduces the tiles that start in the given part of the band's non-zeros into one buffer.
  void accumulate(int64_t band, int64_t part, int64_t parts, const Rows<T>& x, int64_t width,
                  int64_t buffer) {
    R* sums = sums_.as<R>() + buffer * height_ * slice_;
    char* reached = reached_.as<char>() + buffer * height_;
    for (int64_t i = 0; i < height_ * slice_; i += L) {
      store(sums + i, broadcast(R(Reduction::kIdentity)));
    }
    std::memset(reached, kIsSum, height_);
    const int64_t total = parts > 1 ? nonzeros_in(band) : layout_.shape.nnz;
    int64_t before = 0;
    for (int64_t i = layout_.band_ptr[band]; i < layout_.band_ptr[band + 1]; ++i) {
      const int64_t tile = layout_.band_tiles[i];
      if (before * parts / total == part) {
        with_constant<kChunk>(vectors_in<T>(width),
                              [&](auto n) { sweep_tile<n>(tile, x, sums, reached); });
      }
      before += first_nonzero(tile + 1) - first_nonzero(tile);
    }
  }

  // One flat loop over non-zeros: most vectors hold only one, so a loop for each would mispredict.
  template <int N>
  __attribute__((noinline)) void sweep_tile(int64_t tile, const Rows<T> x, R* sums,
                                            char* reached) const {
    const int32_t *blk_col = layout_.blk_col.data(), *blk_ptr = layout_.blk_ptr.data();
    const uint16_t* blk_id = layout_.blk_id.data();
    const Weights<R> weights = this->weights_;
    const R sign = this->sign_;
    const int64_t ahead = this->product_.prefetch, stride = slice_;
    int64_t vector = layout_.tile_ptr[tile];
    for (int64_t k = first_nonzero(tile), end = first_nonzero(tile + 1); k < end; ++k) {
      if (ahead) x.prefetch(blk_col[vector + ahead], N * L);
      const T* source = x[blk_col[vector]];
      const R weight = weights[k];
      R* sum = sums + blk_id[k] * stride;
      if constexpr (!kIsSum) reached[blk_id[k]] = 1;
      vector += k + 1 == blk_ptr[vector + 1];
      SCV_UNROLL
      for (int v = 0; v < N * L; v += L) {
        store(sum + v, Reduction::update(load(sum + v), weight, sign, load(source + v)));
      }
    }
  }

  void write_rows(int64_t band, int64_t begin, int64_t end, int64_t buffer, int64_t first,
                  int64_t width) {
    const int64_t base = first_row(band);
    for (int64_t i = begin; i < end; ++i) {
      const int64_t slot = buffer * height_ + i;
      const R* sums = reached_.as<char>()[slot] ? sums_.as<R>() + slot * slice_ : nullptr;
      output_.write(base + i, first, sums, width);
    }
  }

  void write_empty_bands(int64_t first, int64_t width) const {
    const int64_t bands = layout_.band_ptr.size() - 1;
    for (int64_t band = 0, from = 0; band <= bands; ++band) {
      const int64_t to = band < bands ? first_row(band) : layout_.shape.rows;
      parallel_ranges(to - from, 1024, threads_, [&](int64_t begin, int64_t end) {
        for (int64_t i = begin; i < end; ++i) output_.write(from + i, first, nullptr, width);
      });
      if (band < bands) from = to + rows_in(band);
    }
  }

  const VectorLayout& layout_;
  const int64_t height_;
  Scratch sums_, reached_;
};

}  // namespace scv::SCV_ISA
