#include "sampling/walks.h"

#include <algorithm>
#include <atomic>

#include "sampling/random.h"
#include "support/parallel.h"

namespace scv {
namespace {

// So many walks advance in turn, so that their reads of memory overlap.
constexpr int kAbreast = 16;
// After so many rejections, a step looks at all of its edges.
constexpr int kMostTries = 64;

bool are_sorted(const Lists& graph, int threads) {
  std::atomic<bool> sorted{true};
  parallel_ranges(graph.nodes(), light_grain(16), threads, [&](int64_t begin, int64_t end) {
    bool falls = false;
    for (int64_t node = begin; node < end && !falls; ++node) {
      const Range range = graph.of(node);
      for (int64_t at = range.first + 1; at < range.first + range.count; ++at) {
        falls |= graph.neighbours.integer(at - 1) > graph.neighbours.integer(at);
      }
    }
    if (falls) sorted = false;
  });
  return sorted;
}

class Bias {
 public:
  Bias(const Lists& graph, const Walks& walks, int threads) : graph_(graph) {
    const double least = std::min({walks.p, 1.0, walks.q});
    back_ = least / walks.p, near_ = least, far_ = least / walks.q;
    // Knowing that lets each step search, but takes a pass that few steps do not earn back.
    const bool is_worth_it = near_ != far_ && walks.count * walks.length > graph.nodes();
    is_sorted_ = is_worth_it && are_sorted(graph, threads);
  }

  // The place of the next edge. `place` was drawn evenly, and is the first to be tried.
  int64_t step(Range range, int64_t place, int64_t last, Random& random) const {
    const auto [low, high] = std::minmax(near_, far_);
    for (int tries = 0; tries < kMostTries; ++tries) {
      const int32_t next = graph_.neighbour(place, graph_.nodes());
      const double chance = random.fraction();
      if (next == last ? chance < back_
                       : chance < low || (chance < high && chance < weight(next, last))) {
        return place;
      }
      place = range.first + random.below(range.count);
    }
    double sum = 0;
    for (int64_t at = range.first; at < range.first + range.count; ++at) {
      const double own = weight(graph_.neighbour(at, graph_.nodes()), last);
      if (random.fraction() * (sum += own) <= own) place = at;
    }
    return place;
  }

 private:
  double weight(int64_t next, int64_t last) const {
    return next == last ? back_ : near_ == far_ || has_edge(next, last) ? near_ : far_;
  }

  bool has_edge(int64_t from, int64_t to) const {
    auto [first, count] = graph_.of(from);
    while (is_sorted_ && count > 1) {
      const int32_t half = count / 2;
      first += -int64_t(graph_.neighbours.integer(first + half) <= to) & half;
      count -= half;
    }
    for (int64_t at = first; at < first + count; ++at) {
      if (graph_.neighbours.integer(at) == to) return true;
    }
    return false;
  }

  const Lists& graph_;
  double back_, near_, far_;
  bool is_sorted_;
};

void walk_abreast(const Lists graph, const Walks walks, const Bias* bias, int64_t first,
                  int count) {
  Random random[kAbreast];
  Range ranges[kAbreast];
  int64_t places[kAbreast];
  const int64_t width = walks.length + 1, limit = graph.nodes();
  int64_t* nodes = walks.nodes + first * width;
  for (int w = 0; w < count; ++w) {
    random[w] = Random(walks.seed, first + w);
    nodes[w * width] = checked_node("a walk's start", walks.starts[first + w], limit);
  }
  for (int64_t step = 0; step < walks.length; ++step) {
    for (int w = 0; w < count; ++w) {
      ranges[w] = graph.of(nodes[w * width + step]);
      places[w] = ranges[w].first + random[w].below(ranges[w].count);
      graph.neighbours.prefetch(places[w]);
    }
    for (int w = 0; w < count; ++w) {
      int64_t *here = nodes + w * width + step, place = ranges[w].count ? places[w] : -1;
      if (bias && step && ranges[w].count > 1)
        place = bias->step(ranges[w], place, here[-1], random[w]);
      here[1] = place < 0 ? *here : graph.neighbour(place, limit);
      graph.ptr.prefetch(here[1]);
      if (walks.edges) walks.edges[(first + w) * walks.length + step] = place;
    }
  }
}

}  // namespace

void walk(const Lists& graph, const Walks& walks, int threads) {
  const Bias bias(graph, walks, threads);
  const Bias* used = walks.p == 1 && walks.q == 1 ? nullptr : &bias;
  const int64_t grain = kAbreast * light_grain(4 * kAbreast * (walks.length + 1));
  parallel_ranges(walks.count, grain, threads, [&](int64_t begin, int64_t end) {
    for (int64_t first = begin; first < end; first += kAbreast) {
      walk_abreast(graph, walks, used, first, int(std::min<int64_t>(kAbreast, end - first)));
    }
  });
}

// Each choice depends on all earlier ones, so one thread makes them.
void match(const Lists& graph, const int64_t* order, uint64_t seed, int64_t* clusters) {
  const int64_t nodes = graph.nodes();
  std::fill_n(clusters, nodes, -1);
  Random random(seed, 0);
  for (int64_t i = 0; i < nodes; ++i) {
    const int32_t node = checked_node("a node", order[i], nodes);
    const Range range = graph.of(node);
    const bool is_free = clusters[node] < 0;
    int32_t mate = node, ties = 0;
    double heaviest = 0;
    for (int64_t at = range.first; at < range.first + range.count; ++at) {
      const int32_t other = graph.neighbour(at, nodes);
      const double weight = graph.weights ? graph.weight(at) : 0;
      if (!is_free || other == node || clusters[other] >= 0 || weight < heaviest) continue;
      ties = weight > heaviest ? 1 : ties + 1, heaviest = weight;
      if (!random.below(ties)) mate = other;
    }
    if (is_free) clusters[node] = clusters[mate] = std::min(node, mate);
  }
}

}  // namespace scv
