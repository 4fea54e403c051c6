// Finding points near queries, with one query in each lane of a vector.
//
// A distance is the sum of the squared differences. Taking it from products would save a
// subtraction, but cancel for points that are far from the origin.
#include <algorithm>

#include "kernels/kernels.h"
#include "kernels/simd.h"
#include "support/parallel.h"

namespace scv::SCV_ISA {
namespace {

// A vector's squared distances, as the integers that their bits are, and their points' numbers.
template <class R>
struct Candidates {
  Integers<R> distance, point;

  // True is -1, so a lower number decides a tie.
  SCV_INLINE Integers<R> precede(const Candidates& other) const {
    return distance < other.distance - (point < other.point);
  }
};

template <class R>
SCV_INLINE uint32_t true_lanes(Integers<R> mask) {
  return nonzero_lanes(Floats(mask)) & (sizeof(R) == 4 ? ~0u : 0x55555555u);
}

template <class R>
Candidates<R> first_bound(const Search& search) {
  const R squared = R(search.radius * search.radius);
  return {Integers<R>(broadcast(squared)),
          Integers<R>{} + (search.radius < __builtin_inf() ? -1 : INT32_MAX)};
}

// The few nearest so far, in order. All lanes take a candidate in without a branch.
template <class R>
class Ranking {
 public:
  static constexpr int kMost = 96;

  void begin(const Search& search, int64_t most) {
    most_ = int(most);
    for (int j = 0; j < most_; ++j) best_[j] = first_bound<R>(search);
  }
  const Candidates<R>& bound() const { return best_[most_ - 1]; }

  void take(const Candidates<R> next, Integers<R> goes_here) {
    int j = most_ - 1;
    Candidates<R> here = best_[j];
    for (; j > 0 && (j % 8 != 0 || true_lanes<R>(goes_here)); --j) {
      const Candidates<R> above = best_[j - 1];
      const Integers<R> goes_above = next.precede(above);
      best_[j] = chosen(goes_above, above, chosen(goes_here, next, here));
      goes_here = goes_above, here = above;
    }
    best_[j] = chosen(goes_here, next, here);
  }

  int32_t finish(int lane) const {
    int32_t count = most_;
    while (count && best_[count - 1].point[lane] == INT32_MAX) --count;
    return count;
  }
  int32_t point(int lane, int32_t j) const { return int32_t(best_[j].point[lane]); }

 private:
  static SCV_INLINE Candidates<R> chosen(Integers<R> mask, Candidates<R> a, Candidates<R> b) {
    return {mask < 0 ? a.distance : b.distance, mask < 0 ? a.point : b.point};
  }

  Candidates<R> best_[kMost];
  int most_;
};

// Each lane's candidates as they come. When there are twice too many, the farther half goes.
template <class R>
class Lists {
 public:
  void begin(const Search& search, int64_t most) {
    most_ = most, sorts_ = !(search.radius < __builtin_inf()), bound_ = first_bound<R>(search);
    for (auto& list : lists_) list.clear();
  }
  const Candidates<R>& bound() const { return bound_; }

  void take(const Candidates<R> next, Integers<R> is_near) {
    for (uint32_t lanes = true_lanes<R>(is_near); lanes; lanes &= lanes - 1) {
      const int lane = __builtin_ctz(lanes) / (sizeof(R) / 4);
      lists_[lane].push_back({next.distance[lane], next.point[lane]});
      if (lists_[lane].size() >= 2 * most_) shorten(lane);
    }
  }

  int32_t finish(int lane) {
    if (lists_[lane].size() > most_) shorten(lane);
    if (sorts_) std::sort(lists_[lane].begin(), lists_[lane].end());
    return int32_t(lists_[lane].size());
  }
  int32_t point(int lane, int32_t j) const { return int32_t(lists_[lane][j].point); }

 private:
  struct Hit {
    std::decay_t<decltype(Integers<R>{}[0])> distance, point;
    bool operator<(const Hit& other) const {
      return distance < other.distance + (point < other.point);
    }
  };

  void shorten(int lane) {
    std::vector<Hit>& list = lists_[lane];
    std::nth_element(list.begin(), list.begin() + (most_ - 1), list.end());
    list.resize(most_);
    bound_.distance[lane] = list.back().distance, bound_.point[lane] = list.back().point;
  }

  Candidates<R> bound_;
  std::vector<Hit> lists_[kLanes<R>];
  size_t most_;
  bool sorts_;
};

// One thread's work on a block.
template <class R, class Keeper>
class Searcher {
 public:
  void run(const Search& search, const Block& block, Found& found) {
    points_ = static_cast<const R*>(search.points.points), dims_ = search.points.dims;
    block_ = block;
    const Cell root = block.cells[block.root];
    const int64_t most = smaller(search.most, root.end - root.begin);
    if (!most) return void(std::memset(found.counts, 0, sizeof found.counts));
    const int groups = (block.count + L - 1) / L;
    if (coordinates_.size() < kGroups * dims_) coordinates_ = Buffer<Coordinate>(kGroups * dims_);
    for (int g = 0; g < groups; ++g) begin(search, g, most);

    if (root.left) {
      for (int g = 0; g < groups; ++g) descend(groups_[g], root);
    } else {  // All the queries meet a piece of the cloud while it is in the cache.
      const int64_t piece = (light_grain(dims_) / kAtOnce + 1) * kAtOnce;
      for (int64_t at = root.begin; at < root.end; at += piece) {
        for (int g = 0; g < groups; ++g) scan(groups_[g], at, smaller(at + piece, root.end));
      }
    }
    finish(found);
  }

 private:
  static constexpr int L = kLanes<R>, kGroups = Block::kQueries / L, kAtOnce = 8;
  struct Coordinate {
    Vector<R> lanes;
  };
  struct Group {
    const Coordinate* query;
    Integers<R> skipped;
    Keeper keeper;
  };

  // Lanes past the last query repeat it.
  void begin(const Search& search, int g, int64_t most) {
    Group& group = groups_[g];
    Coordinate* query = &coordinates_[g * dims_];
    for (int lane = 0; lane < L; ++lane) {
      const int32_t number = block_.queries[smaller(g * L + lane, block_.count - 1)];
      const R* from = static_cast<const R*>(search.queries.points) + number * dims_;
      for (int64_t d = 0; d < dims_; ++d) query[d].lanes[lane] = from[d];
      group.skipped[lane] = search.skips_self ? number : -1;
    }
    group.query = query, group.keeper.begin(search, most);
  }

  void finish(Found& found) {
    int64_t total = 0;
    for (int i = 0; i < block_.count; ++i) {
      total += found.counts[i] = groups_[i / L].keeper.finish(i % L);
    }
    found.make_room(total);
    int32_t* out = found.points.data();
    for (int i = 0; i < block_.count; ++i) {
      const Keeper& keeper = groups_[i / L].keeper;
      for (int32_t j = 0, count = found.counts[i]; j < count; ++j) *out++ = keeper.point(i % L, j);
    }
  }

  // It rounds as the distance of a point does, so that no point inside is nearer.
  Vector<R> distance_to(const Group& group, int32_t cell) const {
    const double* box = block_.boxes + 2 * dims_ * cell;
    Vector<R> sum{};
    for (int64_t d = 0; d < dims_; ++d) {
      const Vector<R> query = group.query[d].lanes;
      const Vector<R> low = broadcast(R(box[2 * d])), high = broadcast(R(box[2 * d + 1]));
      const Vector<R> raised = query < low ? low : query,
                      gap = query - (raised > high ? high : raised);
      sum += gap * gap;
    }
    return sum;
  }

  void descend(Group& group, const Cell& cell) {
    if (!cell.left) return scan(group, cell.begin, cell.end);
    const Vector<R> distances[] = {distance_to(group, cell.left),
                                   distance_to(group, cell.left + 1)};
    const Vector<R> lead = distances[0] - distances[1];
    const int nearer = add_lanes<R>(&lead) > 0;
    for (const int side : {nearer, 1 - nearer}) {
      const Cell& child = block_.cells[cell.left + side];
      const Candidates<R> best{Integers<R>(distances[side]), Integers<R>{} + child.least};
      if (true_lanes<R>(best.precede(group.keeper.bound()))) descend(group, child);
    }
  }

  void scan(Group& group, int64_t begin, int64_t end) {
    for (int64_t at = begin; at < end; at += kAtOnce) {
      const R* rows[kAtOnce];
      Vector<R> sums[kAtOnce] = {}, distances[kAtOnce];
      SCV_UNROLL
      for (int j = 0; j < kAtOnce; ++j)
        rows[j] = points_ + block_.order[smaller(at + j, end - 1)] * dims_;
      for (int64_t d = 0; d < dims_; ++d) {
        const Vector<R> query = group.query[d].lanes;
        SCV_UNROLL
        for (int j = 0; j < kAtOnce; ++j) {
          const Vector<R> gap = query - rows[j][d];
          sums[j] += gap * gap;
        }
      }
      uint32_t likely = 0;
      SCV_UNROLL
      for (int j = 0; j < kAtOnce; ++j) {
        distances[j] = sums[j];
        likely |=
            uint32_t(true_lanes<R>(Integers<R>(sums[j]) <= group.keeper.bound().distance) != 0)
            << j;
      }
      for (likely &= (1u << smaller(kAtOnce, end - at)) - 1; likely; likely &= likely - 1) {
        const int j = __builtin_ctz(likely);
        const Candidates<R> next{Integers<R>(distances[j]), Integers<R>{} + block_.order[at + j]};
        const Integers<R> is_near =
            next.precede(group.keeper.bound()) & (next.point != group.skipped);
        // A lane that skips the point must not take it in at a better rank either.
        const Integers<R> infinite = Integers<R>(broadcast(R(__builtin_inf()))) + 1;
        group.keeper.take({is_near < 0 ? next.distance : infinite, next.point}, is_near);
      }
    }
  }

  Group groups_[kGroups];
  Buffer<Coordinate> coordinates_;
  Block block_;
  const R* points_;
  int64_t dims_;
};

template <class R, class Keeper>
void search_with(const Search& search, const Block* blocks, Found* found, int64_t count,
                 int threads) {
  std::vector<std::unique_ptr<Searcher<R, Keeper>>> searchers(threads);
  parallel_for(count, threads, [&](int64_t b, int worker) {
    if (!searchers[worker]) searchers[worker].reset(new Searcher<R, Keeper>);
    searchers[worker]->run(search, blocks[b], found[b]);
  });
}

template <class R>
void search_in(const Search& search, const Block* blocks, Found* found, int64_t count,
               int threads) {
  const bool ranks = !(search.radius < __builtin_inf()) && search.most <= Ranking<R>::kMost;
  (ranks ? search_with<R, Ranking<R>> : search_with<R, Lists<R>>)(search, blocks, found, count,
                                                                  threads);
}

}  // namespace

void search(const Search& search, const Block* blocks, Found* found, int64_t count, int threads) {
  (search.points.is_double ? search_in<double> : search_in<float>)(search, blocks, found, count,
                                                                   threads);
}

}  // namespace scv::SCV_ISA
