// Farthest-point sampling.
#include "kernels/kernels.h"
#include "kernels/simd.h"
#include "support/parallel.h"

namespace scv::SCV_ISA {
namespace {

// A cloud, in groups of one vector of points: their distances from the nearest point that is
// taken, and then each of their coordinates. Taken points and padding have the distance -1.
template <class R>
class Cloud {
 public:
  struct Best {
    R distance;
    int64_t point;
  };

  Cloud(const R* points, int64_t count, int64_t dims)
      : points_(points), dims_(dims), numbers_(padded<R>(count) * (dims + 1)) {
    for (int64_t i = 0; i < padded<R>(count); ++i) {
      R* own = &distance_of(i);
      *own = i < count ? R(__builtin_inf()) : -1;
      for (int64_t d = 0; d < dims; ++d) own[(d + 1) * L] = i < count ? points[i * dims + d] : 0;
    }
  }

  R& distance_of(int64_t point) { return numbers_[point / L * L * (dims_ + 1) + point % L]; }

  // The first of the farthest in these groups, now that `taken` is.
  template <int kDims>
  Best farthest(int64_t taken, int64_t begin, int64_t end) {
    const int64_t dims = kDims ? kDims : dims_;
    const R* from = points_ + taken * dims;
    Vector<R> known[kDims + 1], most = broadcast(R(-1));
    for (int d = 0; d < kDims; ++d) known[d] = broadcast(from[d]);
    Integers<R> where{}, here = Integers<R>{} + int32_t(begin);
    R* group = &numbers_[begin * L * (dims + 1)];
    for (int64_t g = begin; g < end; ++g, group += L * (dims + 1), here += 1) {
      Vector<R> sum{};
      _Pragma("GCC unroll 3") for (int64_t d = 0; d < dims; ++d) {
        const Vector<R> gap = load(group + (d + 1) * L) - (kDims ? known[d] : broadcast(from[d]));
        sum += gap * gap;
      }
      const Vector<R> before = load(group), now = sum < before ? sum : before;
      store(group, now);
      where = now > most ? here : where, most = now > most ? now : most;
    }
    Best best{-1, 0};
    for (int lane = 0; lane < L; ++lane) {
      const int64_t point = int64_t(where[lane]) * L + lane;
      const bool wins =
          (most[lane] > best.distance) | ((most[lane] == best.distance) & (point < best.point));
      best = wins ? Best{most[lane], point} : best;
    }
    return best;
  }

 private:
  static constexpr int L = kLanes<R>;
  const R* points_;
  int64_t dims_;
  Buffer<R> numbers_;
};

template <class R>
void sample_cloud(const Farthest& args, int64_t c, int threads) {
  const int64_t first = args.clouds.ptr[c], size = args.clouds.size(c), dims = args.clouds.dims;
  if (args.starts[c + 1] - args.starts[c] < 2) return;
  Cloud<R> cloud(static_cast<const R*>(args.clouds.points) + first * dims, size, dims);
  const auto farthest =
      dims == 3 ? &Cloud<R>::template farthest<3> : &Cloud<R>::template farthest<0>;
  Buffer<typename Cloud<R>::Best> bests(threads);
  for (int64_t at = args.starts[c] + 1; at < args.starts[c + 1]; ++at) {
    const int64_t last = args.taken[at - 1] - first, groups = vectors_in<R>(size);
    cloud.distance_of(last) = -1;
    const auto part = [&](int64_t p, int) {
      bests[p] = (cloud.*farthest)(last, groups * p / threads, groups * (p + 1) / threads);
    };
    threads > 1 ? parallel_for(threads, threads, part) : part(0, 0);
    for (int p = 1; p < threads; ++p) {
      if (bests[p].distance > bests[0].distance) bests[0] = bests[p];
    }
    args.taken[at] = first + bests[0].point;
  }
}

}  // namespace

// The threads share out the clouds, or the points of one that is large enough for every step.
void sample_farthest(const Farthest& args, int threads) {
  const auto sample = args.clouds.is_double ? sample_cloud<double> : sample_cloud<float>;
  const auto is_shared = [&](int64_t c) {
    return args.clouds.count < 2 * threads &&
           args.clouds.size(c) > threads * light_grain(args.clouds.dims) * 2;
  };
  parallel_for(args.clouds.count, threads, [&](int64_t c, int) {
    if (!is_shared(c)) sample(args, c, 1);
  });
  for (int64_t c = 0; c < args.clouds.count; ++c) {
    if (is_shared(c)) sample(args, c, threads);
  }
}

}  // namespace scv::SCV_ISA
