// A @ x over grouped rows. A strip's partial sums stay in registers, and each of its vectors loads
// one row of x for all the rows that it touches.
#pragma once

#include "kernels/reduction.h"
#include "kernels/strips.h"

namespace scv::SCV_ISA {

template <class T, class Reduction>
class GroupedProduct : ProductKernel<T> {
  using Base = ProductKernel<T>;
  using Base::output_, Base::slice_, Base::threads_;
  using R = Real<T>;
  static constexpr int L = kLanes<T>;
  static constexpr bool kLoadsWholeLines = kVectorBytes == 64;

 public:
  GroupedProduct(const GroupedLayout& layout, const Product& product, int threads)
      : Base(product, threads, layout.reordered ? Writes::kScattered : Writes::kInOrder),
        layout_(layout) {}

  void run() const {
    const int64_t per_group = layout_.height * slice_;
    const int64_t per_worker = layout_.tiled ? layout_.most_groups * per_group : 0;
    Scratch partials(threads_ * per_worker * sizeof(R));
    Scratch pieces(layout_.pieces * per_group * sizeof(R));
    this->for_each_slice([&](const Rows<T>& x, int64_t first, int64_t width) {
      const Sweep sweep = sweep_for(vectors_in<T>(width));
      const Sweep whole_rows = sweep_for_whole_rows(vectors_in<T>(width), x);
      parallel_for(layout_.bands.size(), threads_, [&](int64_t b, int worker) {
        const Band& band = layout_.bands[b];
        for (const Gap gap : band.gaps) output_.write_empty(gap.first, gap.count, first, width);
        R* sums = band.piece < 0 ? partials.as<R>() + worker * per_worker
                                 : pieces.as<R>() + band.piece * per_group;
        (this->*(band.piece < 0 ? whole_rows : sweep))(band, x, sums, first, width);
      });
      for (const Hub& hub : layout_.hubs) {
        R* sums = pieces.as<R>() + hub.first_piece * per_group;
        merge_partials<Reduction>(sums, hub.pieces, per_group, width);
        output_.write(hub.row, first, sums, width);
      }
    });
  }

 private:
  using Sweep = void (GroupedProduct::*)(const Band&, Rows<T>, R*, int64_t, int64_t) const;

  // Rows too wide for the registers take the fewest passes that fit, all of one size.
  static int64_t per_pass(int64_t vectors, int64_t most) {
    const int64_t passes = (vectors - 1) / most + 1;
    return (vectors - 1) / passes + 1;
  }

  Sweep sweep_for(int64_t vectors) const {
    Sweep sweep = nullptr;
    with_height<T>(layout_, [&](auto h) {
      constexpr int H = decltype(h)::value, kMost = chunk_at(H);
      with_constant<kMost>(per_pass(vectors, kMost), [&](auto n) {
        constexpr int N = decltype(n)::value;
        sweep = &GroupedProduct::sweep_band<H, N, (2 * N > kMost)>;
      });
    });
    return sweep;
  }

  // For the bands that are not pieces of a hub.
  Sweep sweep_for_whole_rows(int64_t vectors, const Rows<T>& x) const {
    Sweep sweep = sweep_for(vectors);
    if constexpr (std::is_same_v<T, float>) {
      if (layout_.height > 1 || layout_.tiled) return sweep;
      // sweep_band prefetches more, which crowds out the loads unless each takes a whole line.
      if (kLoadsWholeLines && (x.distant || x.ragged)) return sweep;
      // Passes over ragged rows meet inside cache lines, which they then fetch twice.
      constexpr int kMost = kLoadsWholeLines ? kChunk : 14;
      const int most = x.ragged || vectors <= kMost ? kMost : kChunk;
      with_constant<kMost>(per_pass(vectors, most), [&](auto n) {
        sweep = &GroupedProduct::sweep_lone_rows<decltype(n)::value>;
      });
    }
    return sweep;
  }

  // As sweep_band, for whole rows of height 1. They are often two or three non-zeros long, and then
  // every branch around them shows.
  template <int N>
  void sweep_lone_rows(const Band& band, const Rows<T> x, R*, int64_t first, int64_t width) const {
    constexpr int kAhead = kLoadsWholeLines || N > 4 ? 8 : N > 2 ? 16 : 32;
    const int64_t last_pass = padded<T>(width) - N * L, weight_step = this->weights_.step();
    const int32_t* const end = band.strips.data() + band.strips.size();
    const R sign = this->sign_;
    for (int64_t done = 0; done < last_pass + N * L; done += N * L) {
      const int64_t f = smaller(done, last_pass);
      const Rows<T> part = x.from_column(f);
      Cursor at{layout_.col.data() + band.first, this->weights_.from(band.first)};
      for (const int32_t* word = band.strips.data(); word < end; word += Strip::words(1)) {
        const Strip strip{word, 1};
        Vector<T> sum[N];
        SCV_UNROLL
        for (int v = 0; v < N; ++v) sum[v] = broadcast(R(Reduction::kIdentity));
        for (const int32_t* const last = at.col + strip.vectors(1); at.col != last; ++at.col) {
          // Every other line, since the CPU fetches the one between.
          const T* later = part.data + at.col[kAhead] * part.stride;
          SCV_UNROLL
          for (int i = 0; i < N * L; i += 128 / sizeof(T)) __builtin_prefetch(later + i, 0, 3);
          const T* source = part[*at.col];
          SCV_UNROLL
          for (int v = 0; v < N; ++v) {
            sum[v] = Reduction::update(sum[v], *at.weight, sign, load(source + v * L));
          }
          at.weight += weight_step;
        }
        output_.write(strip.row(0), first + f, sum, width - f);
      }
    }
  }

  // Computes `width` features of the band's rows, from `first` on. Groups that span tiles, and
  // pieces of hubs, leave their sums in `partials`.
  template <int H, int N, bool kManyPasses>
  void sweep_band(const Band& band, const Rows<T> x, R* partials, int64_t first,
                  int64_t width) const {
    constexpr int kWords = Strip::words(H);
    const int64_t last_pass = kManyPasses ? padded<T>(width) - N * L : 0;
    const bool scattered = (x.distant || x.ragged) && layout_.reordered;
    Cursor at{layout_.col.data() + band.first, this->weights_.from(band.first)};
    const int32_t *word = band.strips.data(), *const end = word + band.strips.size();
    const int32_t* unprepared = scattered && output_.needs_pages_prefetched() ? word : end;
    for (; word < end; word += kWords) {
      const Strip strip{word, H};
      if (word == unprepared) unprepared = prefetch_pages(strip, end, first);
      if (scattered && end - word > 2 * kWords) prefetch_rows({word + 2 * kWords, H}, first, width);
      R* const partial = partials + strip.group() * H * slice_;
      // The last pass moves back to end with the row, so it may overlap the one before.
      for (int64_t done = 0;; done += N * L) {
        const int64_t f = smaller(done, last_pass);
        const Cursor next =
            accumulate<H, N>(strip, at, x.from_column(f), [&](int i, auto& sum) SCV_INLINE_LAMBDA {
              finish(strip, i, sum, partial + i * slice_ + f, (done - f) / L, first + f, width - f);
            });
        if (f == last_pass) {
          at = next;
          break;
        }
      }
    }
  }

  struct Cursor {
    const int32_t* col;
    const R* weight;
  };

  // Calls done(i, sums) for each row of the group.
  template <int H, int N, class Done>
  SCV_INLINE Cursor accumulate(Strip strip, Cursor at, const Rows<T> x, const Done& done) const {
    Vector<T> sum[H][N];
    // It takes about 8 kB under way to hide the wait for memory, and far less for the caches.
    constexpr int kBytes = N * L * sizeof(T);
    const int64_t ahead = kBytes < 128 || (kBytes <= 256 && x.distant) ? 32 : 16;
    const int64_t weight_step = this->weights_.step();
    const R sign = this->sign_;
    SCV_UNROLL
    for (int i = 0; i < H; ++i) {
      SCV_UNROLL
      for (int v = 0; v < N; ++v) sum[i][v] = broadcast(R(Reduction::kIdentity));
    }
    const auto add = [&](auto mask, const int32_t* col) SCV_INLINE_LAMBDA {
      // The CPU itself runs far enough ahead of a loop that reads one line from the caches.
      if (kBytes > 64 || x.distant) x.prefetch(col[ahead], N * L);
      const T* source = x[*col];
      SCV_UNROLL
      for (int v = 0; v < N; ++v) {
        Vector<T> part = load(source + v * L);
        if (size_of(mask) > 1) keep_in_register(part);
        for_each_row(mask, [&](int i, int j) SCV_INLINE_LAMBDA {
          sum[i][v] = Reduction::update(sum[i][v], at.weight[j], sign, part);
        });
      }
      at.weight += size_of(mask) * weight_step;
    };
    at.col = for_each_vector<H, Strip::masks(H) - H>(strip, at.col, add);
    // Most vectors touch one row. They share one loop, each row's sums moving up to it in turn,
    // because the CPU's own prefetcher works far better on one loop than on several.
    _Pragma("GCC unroll 1") for (int i = 0; i < H; ++i) {
      for (const int32_t* const end = at.col + strip.vectors(1 << i); at.col != end; ++at.col) {
        add(Constant<1>{}, at.col);
      }
      done(i, sum[0]);
      SCV_UNROLL
      for (int v = 0; v < (H - 1) * N; ++v) sum[v / N][v % N] = sum[v / N + 1][v % N];
    }
    return at;
  }

  // Stores the sums of the group's row i, in the result or for a later strip. An earlier pass has
  // already merged the first `merged` vectors with the partial sums.
  template <int N>
  SCV_INLINE void finish(Strip strip, int i, Vector<T> (&sum)[N], R* partial, int64_t merged,
                         int64_t column, int64_t count) const {
    if (i > 0 && strip.row(i) == Strip::kNoRow) return;
    if (__builtin_expect(strip.resumes(), false)) {
      SCV_UNROLL
      for (int v = 0; v < N; ++v) sum[v] = Reduction::merge(sum[v], load(partial + v * L));
    }
    if (__builtin_expect(!strip.suspends(), true))
      return output_.write(strip.row(i), column, sum, count);
    SCV_UNROLL
    for (int v = 0; v < N; ++v) {
      if (v >= merged) store(partial + v * L, sum[v]);
    }
  }

  void prefetch_rows(Strip strip, int64_t column, int64_t count) const {
    for (int i = 0; strip.finishes(i); ++i) output_.prefetch(strip.row(i), column, count);
  }

  // For several strips at once, so that the waits overlap. Returns the strip that follows them.
  const int32_t* prefetch_pages(Strip strip, const int32_t* end, int64_t column) const {
    constexpr int kRows = 16;
    for (int rows = 0; rows < kRows && strip.word < end; rows += strip.height) {
      for (int i = 0; strip.finishes(i); ++i) output_.prefetch_page(strip.row(i), column);
      strip.word += Strip::words(strip.height);
    }
    return strip.word;
  }

  const GroupedLayout& layout_;
};

}  // namespace scv::SCV_ISA
