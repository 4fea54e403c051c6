// A @ x over row runs: each run is accumulated in registers.
#pragma once

#include "kernels/reduction.h"

namespace scv::SCV_ISA {

template <class T, class Reduction>
class RunProduct : ProductKernel<T> {
  using Base = ProductKernel<T>;
  using Base::output_, Base::slice_, Base::threads_;
  using R = Real<T>;
  static constexpr int L = kLanes<T>;

 public:
  RunProduct(const RunLayout& layout, const Product& product, int threads)
      : Base(product, threads), layout_(layout) {}

  void run() const {
    const int64_t per_worker = layout_.tiled ? layout_.tallest_band * kChunk * L : 0;
    Scratch partials(threads_ * per_worker * sizeof(R)),
        pieces(layout_.pieces * slice_ * sizeof(R));
    this->for_each_slice([&](const Rows<T>& x, int64_t first, int64_t width) {
      parallel_for(layout_.bands.size(), threads_, [&](int64_t b, int worker) {
        const Band& band = layout_.bands[b];
        for (int64_t f = 0; f < width; f += kChunk * L) {
          const int64_t count = smaller(kChunk * L, width - f);
          R* partial = band.piece < 0 ? partials.as<R>() + worker * per_worker
                                      : pieces.as<R>() + band.piece * slice_ + f;
          with_constant<kChunk>(vectors_in<T>(count), [&](auto n) {
            if constexpr (std::is_same_v<T, float> && std::is_same_v<Reduction, Sum>) {
              if (!layout_.tiled && band.piece < 0) {
                return this->product_.prefetch
                           ? sum_whole_rows<n, true>(band, x.from_column(f), first + f, count)
                           : sum_whole_rows<n, false>(band, x.from_column(f), first + f, count);
              }
            }
            sweep_band<n>(band, x.from_column(f), partial, first + f, count);
          });
        }
      });
      for (const Hub& hub : layout_.hubs) {
        R* sums = pieces.as<R>() + hub.first_piece * slice_;
        merge_partials<Reduction>(sums, hub.pieces, slice_, width);
        output_.write(layout_.row_at(hub.place), first, sums, width);
      }
    });
  }

 private:
  // Computes `count` features of the band's rows, from `column` on. Rows that span tiles, and
  // pieces of hubs, leave their sums in `partials`.
  template <int N>
  __attribute__((noinline)) void sweep_band(const Band& band, const Rows<T> x, R* partials,
                                            int64_t column, int64_t count) const {
    const int32_t* col = layout_.col.data();
    const Weights<R> weights = this->weights_;
    const R sign = this->sign_;
    const int64_t ahead = this->product_.prefetch, first_place = band.first_place;
    const uint32_t band_flags = band.piece < 0 ? 0 : uint32_t{Run::kSuspends};
    const bool scattered = ahead && !layout_.order.empty();
    const auto add = [&](Vector<T>(&sum)[N], int64_t k) __attribute__((always_inline)) {
      if (ahead) x.prefetch(col[k + ahead], N * L);
      const T* source = x[col[k]];
      const R weight = weights[k];
      SCV_UNROLL
      for (int v = 0; v < N; ++v) {
        sum[v] = Reduction::update(sum[v], weight, sign, load(source + v * L));
      }
    };
    int64_t k = band.first_nonzero;
    for (const Run *next = band.runs.data(), *last = next + band.runs.size(); next < last; ++next) {
      const Run run = *next;
      if (scattered && last - next > 2 && !(next[2].flags & Run::kSuspends)) {
        output_.prefetch(layout_.row_at(next[2].place), column, N * L);
      }
      if (run.flags & Run::kEmpty) {
        write_empty(run, column, count);
        continue;
      }
      const int64_t partial = (run.place - first_place) * N * L;
      Vector<T> sum[N];
      SCV_UNROLL
      for (int v = 0; v < N; ++v) sum[v] = broadcast(R(Reduction::kIdentity));
      if (run.flags & Run::kResumes) {
        SCV_UNROLL
        for (int v = 0; v < N; ++v) __builtin_prefetch(partials + partial + v * L, 1);
      }
      const int64_t end = k + run.length;
      for (; k < end; ++k) add(sum, k);
      // Merged last, so that the run does not wait for the earlier tiles' sums to arrive.
      if (run.flags & Run::kResumes) {
        SCV_UNROLL
        for (int v = 0; v < N; ++v) {
          sum[v] = Reduction::merge(sum[v], load(partials + partial + v * L));
        }
      }
      if ((run.flags | band_flags) & Run::kSuspends) {
        SCV_UNROLL
        for (int v = 0; v < N; ++v) store(partials + partial + v * L, sum[v]);
      } else {
        output_.write(layout_.row_at(run.place), column, sum, count);
      }
    }
  }

  // The commonest case of sweep_band, with all else left out: on a graph of low degree, what is
  // done per run costs as much as the run.
  template <int N, bool kPrefetch>
  __attribute__((noinline)) void sum_whole_rows(const Band& band, const Rows<T> x, int64_t column,
                                                int64_t count) const {
    const Run *run = band.runs.data(), *const last = run + band.runs.size();
    for (; run < last && run->flags; ++run) write_empty(*run, column, count);

    const int32_t* col = layout_.col.data() + band.first_nonzero;
    const int32_t* const order = layout_.order.empty() ? nullptr : layout_.order.data();
    const int64_t ahead = this->product_.prefetch, weight_step = this->weights_.mask & 1;
    const R* weight = this->weights_.data + band.first_nonzero * weight_step;
    const auto add = [&](Vector<T>(&sum)[N]) __attribute__((always_inline)) {
      if constexpr (kPrefetch) x.prefetch(col[ahead], N * L);
      const T* source = x[*col++];
      SCV_UNROLL
      for (int v = 0; v < N; ++v) sum[v] += *weight * load(source + v * L);
      weight += weight_step;
    };
    for (; run < last; ++run) {
      const int32_t* const end = col + run->length;
      int64_t row = run->place;
      if (order) {
        row = order[row];
        if (kPrefetch && last - run > 2) output_.prefetch(order[run[2].place], column, N * L);
      }
      Vector<T> sum[N] = {};
      // So few sums would each wait for their last addition, so a long run alternates two sets.
      if constexpr (N <= 2) {
        if (end - col >= 8) {
          Vector<T> other[N] = {};
          while (end - col > 2) add(sum), add(other);
          SCV_UNROLL
          for (int v = 0; v < N; ++v) sum[v] += other[v];
        }
      }
      do add(sum);
      while (col != end);
      output_.write(row, column, sum, count);
    }
  }

  void write_empty(Run run, int64_t column, int64_t count) const {
    for (int64_t i = 0; i < run.length; ++i) {
      output_.write(layout_.row_at(run.place + i), column, nullptr, count);
    }
  }

  const RunLayout& layout_;
};

}  // namespace scv::SCV_ISA
