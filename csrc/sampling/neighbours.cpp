#include "sampling/neighbours.h"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <stdexcept>
#include <string>

#include "sampling/random.h"
#include "support/parallel.h"

namespace scv {
namespace {

// How many steps ahead a loop over scattered memory fetches.
constexpr int64_t kAhead = 16;

// Which edges a tree may take.
class Clock {
 public:
  Clock(const Neighbours& graph, const Hop& hop)
      : graph_(graph),
        times_(graph.edge_times ? graph.edge_times : graph.source_times),
        hop_(hop) {}

  explicit operator bool() const { return bool(times_); }

  Range past_of(Range range, int32_t tree) const {
    checked_node("a seed with a time", tree, hop_.seed_times.size);
    int32_t low = 0, high = range.count;
    if (high > 1 && is_after(times_, at(range.first), times_, at(range.first + high - 1))) fail();
    while (low < high) {
      const int32_t middle = low + (high - low) / 2;
      is_future(range.first + middle, tree) ? high = middle : low = middle + 1;
    }
    const bool is_cut = hop_.takes_latest && hop_.fan_out >= 0 && hop_.fan_out < low;
    return is_cut ? Range{range.first + low - hop_.fan_out, int32_t(hop_.fan_out)}
                  : Range{range.first, low};
  }

  // The search above takes the order on trust.
  void require_past(int64_t place, int32_t tree) const {
    if (is_future(place, tree)) fail();
  }

 private:
  // A NaN is after everything.
  static bool is_after(const Numbers& a, int64_t i, const Numbers& b, int64_t j) {
    return a.are_integers() && b.are_integers() ? a.integer(i) > b.integer(j)
                                                : !(a.real(i) <= b.real(j));
  }
  [[noreturn]] static void fail() {
    throw std::invalid_argument("a node's edges are not sorted by time, or a time is NaN");
  }
  int64_t at(int64_t place) const {
    return graph_.edge_times ? place : graph_.lists.neighbour(place, times_.size);
  }
  bool is_future(int64_t place, int32_t tree) const {
    return is_after(times_, at(place), hop_.seed_times, tree);
  }

  const Neighbours& graph_;
  const Numbers& times_;
  const Hop& hop_;
};

bool takes_all(Range range, const Hop& hop) {
  return hop.fan_out < 0 || (hop.replace != Replace::kAlways && range.count <= hop.fan_out);
}

int64_t count_draws(const Lists& lists, Range range, const Hop& hop) {
  bool has_chance = range.count > 0;
  if (lists.weights) {
    double most = 0;
    for (int32_t k = 0; k < range.count; ++k) most = std::max(most, lists.weight(range.first + k));
    has_chance = most > 0 || hop.replace == Replace::kNever;
  }
  return takes_all(range, hop) ? range.count : has_chance * hop.fan_out;
}

// One thread's draws. Each writes places in the lists.
class Drawer {
 public:
  void draw(const Lists& lists, Range range, const Hop& hop, Random random, int64_t draws,
            int64_t* out) {
    if (takes_all(range, hop)) return std::iota(out, out + draws, range.first);
    if (hop.replace == Replace::kNever) {
      return lists.weights ? distinct_by_weight(lists, range, random, draws, out)
                           : distinct(range, random, draws, out);
    }
    if (lists.weights) return by_weight(lists, range, random, draws, out);
    std::generate_n(out, draws, [&] { return range.first + random.below(range.count); });
  }

 private:
  // Floyd's algorithm, which takes time in `draws` alone.
  void distinct(Range range, Random random, int64_t draws, int64_t* out) {
    if (int64_t(taken_.size()) < range.count) taken_.resize(range.count);
    uint8_t* taken = taken_.data();
    for (int64_t k = 0; k < draws; ++k) {
      const int32_t last = int32_t(range.count - draws + k), drawn = random.below(last + 1);
      const int32_t chosen = drawn + (-taken[drawn] & (last - drawn));
      taken[chosen] = 1;
      out[k] = range.first + chosen;
    }
    for (int64_t k = 0; k < draws; ++k) taken[out[k] - range.first] = 0;
  }

  // The first to arrive in a race of exponential times (Efraimidis and Spirakis 2006). Those of
  // weight zero never do, and so come last.
  void distinct_by_weight(const Lists& lists, Range range, Random random, int64_t draws,
                          int64_t* out) {
    keys_.resize(range.count);
    for (int32_t k = 0; k < range.count; ++k) {
      const double weight = lists.weight(range.first + k), time = -std::log(random.fraction());
      keys_[k] = {weight > 0 ? time / weight : INFINITY, k};
    }
    std::nth_element(keys_.begin(), keys_.begin() + draws, keys_.end());
    for (int64_t k = 0; k < draws; ++k) out[k] = range.first + keys_[k].second;
  }

  void by_weight(const Lists& lists, Range range, Random random, int64_t draws, int64_t* out) {
    keys_.clear();
    double sum = 0;
    for (int32_t k = 0; k < range.count; ++k) {
      const double weight = lists.weight(range.first + k);
      if (weight > 0) keys_.emplace_back(sum += weight, k);
    }
    if (keys_.empty() || std::isinf(sum)) {
      throw std::invalid_argument("the weights of a node's edges must have a finite sum");
    }
    for (int64_t k = 0; k < draws; ++k) {
      const std::pair key{random.fraction() * sum, 0};
      out[k] = range.first + std::lower_bound(keys_.begin(), keys_.end() - 1, key)->second;
    }
  }

  std::vector<uint8_t> taken_;  // All zero between draws.
  std::vector<std::pair<double, int32_t>> keys_;
};

int64_t checked_count(int64_t edges) {
  if (edges <= kMaxIndex) return edges;
  throw std::length_error("one hop of a batch has at most " + std::to_string(kMaxIndex) +
                          " edges (got " + std::to_string(edges) +
                          "); lower num_neighbors or batch_size");
}

// Turns the edges' places into their sources and ids. Drawing and reading are separate passes, so
// that this one can fetch ahead.
void read(const Neighbours& graph, int64_t limit, int64_t begin, int64_t end, ChosenEdges& chosen) {
  const Lists lists = graph.lists;
  const Numbers ids = graph.ids;
  int64_t* edge = chosen.edge.data();
  int32_t* source = chosen.source.data();
  for (int64_t k = begin; k < end; ++k) {
    lists.neighbours.prefetch(edge[std::min(k + kAhead, end - 1)]);
    source[k] = lists.neighbour(edge[k], limit);
    if (ids) edge[k] = ids.integer(edge[k]);
  }
}

void drop_absent(ChosenEdges& chosen) {
  int64_t kept = 0;
  for (int64_t k = 0; k < chosen.count; ++k) {
    const int32_t source = chosen.source[k];
    chosen.source[kept] = source, chosen.target[kept] = chosen.target[k];
    chosen.edge[kept] = chosen.edge[k];
    kept += source != NodeSet::kAbsent;
  }
  chosen.count = kept;
}

}  // namespace

ChosenEdges::ChosenEdges(int64_t count)
    : count(checked_count(count)), source(count), target(count), edge(count) {}

void list_neighbours(const RowSorted& sorted, int32_t* ptr, Entry* entries) {
  int64_t next = 0;
  for (int64_t i = 0; i < sorted.filled(); ++i) {
    while (next <= sorted.row[i]) ptr[next++] = sorted.ptr[i];
  }
  std::fill(ptr + next, ptr + sorted.shape.rows + 1, int32_t(sorted.shape.nnz));
  std::copy_n(sorted.entries.data(), sorted.shape.nnz, entries);
}

ChosenEdges sample_hop(const Neighbours& graph, NodeSet& sources, const NodeSet& targets,
                       const Hop& hop, int threads) {
  const Clock clock(graph, hop);
  const int32_t* nodes = targets.nodes() + hop.begin;
  const int64_t count = hop.end - hop.begin, grain = light_grain(32);
  Buffer<Range> ranges(count);
  Buffer<int64_t> starts(count + 1);
  parallel_ranges(count, 4 * grain, threads, [&](int64_t begin, int64_t end) {
    for (int64_t i = begin; i < end; ++i) {
      graph.lists.ptr.prefetch(nodes[std::min(i + kAhead, end - 1)]);
      const Range all = graph.lists.of(nodes[i]);
      ranges[i] = clock ? clock.past_of(all, targets.tree_at(hop.begin + i)) : all;
      starts[i + 1] = count_draws(graph.lists, ranges[i], hop);
    }
  });
  starts[0] = 0;
  std::partial_sum(starts.data(), starts.data() + count + 1, starts.data());

  ChosenEdges chosen(starts[count]);
  std::vector<Drawer> drawers(threads);
  parallel_for((count + grain - 1) / grain, threads, [&](int64_t task, int worker) {
    const int64_t begin = task * grain, end = std::min(begin + grain, count);
    for (int64_t i = begin; i < end; ++i) {
      const int64_t first = starts[i], draws = starts[i + 1] - first, place = hop.begin + i;
      if (!draws) continue;
      int64_t* out = chosen.edge.data() + first;
      drawers[worker].draw(graph.lists, ranges[i], hop, Random(hop.seed, i), draws, out);
      std::fill_n(chosen.target.data() + first, draws, int32_t(place));
      for (int64_t k = 0; clock && k < draws; ++k)
        clock.require_past(out[k], targets.tree_at(place));
    }
    read(graph, sources.limit(), starts[begin], starts[end], chosen);
    for (int64_t k = starts[begin]; !hop.adds_sources && k < starts[end]; ++k) {
      chosen.source[k] = sources.find(chosen.source[k], targets.tree_at(chosen.target[k]));
    }
  });
  if (hop.adds_sources) {
    sources.number(chosen.source.data(), chosen.count, targets, chosen.target.data());
  } else {
    drop_absent(chosen);
  }
  return chosen;
}

}  // namespace scv
