#include "geometry/points.h"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "kernels/kernels.h"
#include "support/parallel.h"

namespace scv {
namespace {

// A k-d tree for each cloud. The first cells are their roots.
class Forest {
 public:
  // The clouds that are not `split` stay one leaf.
  Forest(const Clouds& clouds, const std::vector<bool>& split, int threads)
      : order(clouds.total()), clouds_(clouds) {
    std::iota(order.data(), order.data() + order.size(), 0);
    for (int64_t c = 0; c < clouds.count; ++c) {
      cells.push_back({int32_t(clouds.ptr[c]), int32_t(clouds.ptr[c + 1]), 0, 0});
    }
    if (std::find(split.begin(), split.end(), true) == split.end()) return;
    Buffer<Key> keys(order.size());
    for (int64_t first = 0, last = cells.size(); first < last; first = last, last = cells.size()) {
      for (int64_t at = first; at < last; ++at) {
        if (at >= clouds.count || split[at]) add_children(at);
      }
      boxes.resize(2 * clouds.dims * last);
      const int64_t grain = light_grain(8 * order.size() / (last - first) + 1);
      parallel_ranges(last - first, grain, threads, [&](int64_t begin, int64_t end) {
        for (int64_t at = first + begin; at < first + end; ++at) {
          if (at < clouds.count && !split[at]) continue;
          clouds.is_double ? arrange<double>(at, keys.data()) : arrange<float>(at, keys.data());
        }
      });
    }
  }

  std::vector<Cell> cells;
  Buffer<int32_t> order;
  std::vector<double> boxes;

 private:
  using Key = std::pair<double, int32_t>;

  // At a multiple of a leaf's size, so that the queries of one vector share a leaf.
  void add_children(int64_t at) {
    const auto [begin, end, left, least] = cells[at];
    if (end - begin <= Block::kLeaf) return;
    const int32_t middle = begin + (((end - begin) / 2 - 1) / Block::kLeaf + 1) * Block::kLeaf;
    cells[at].left = int32_t(cells.size());
    cells.push_back({begin, middle, 0, 0});
    cells.push_back({middle, end, 0, 0});
  }

  // Finds its box, and divides its points along the box's longest side.
  template <class R>
  void arrange(int64_t at, Key* keys) {
    Cell& cell = cells[at];
    const int64_t dims = clouds_.dims;
    const R* points = static_cast<const R*>(clouds_.points);
    double *box = &boxes[2 * dims * at], longest = -1;
    int64_t side = 0;
    for (int64_t d = 0; d < dims; ++d) {
      R low = INFINITY, high = -INFINITY;
      for (int32_t i = cell.begin; i < cell.end; ++i) {
        const R value = points[order[i] * dims + d];
        low = std::min(low, value), high = std::max(high, value);
      }
      box[2 * d] = low, box[2 * d + 1] = high;
      if (high - low > longest) longest = high - low, side = d;
    }
    if (cell.begin == cell.end) return;
    cell.least = *std::min_element(&order[cell.begin], &order[cell.end - 1] + 1);
    if (!cell.left) return;
    for (int32_t i = cell.begin; i < cell.end; ++i) {
      const R value = points[order[i] * dims + side];
      keys[i] = {value == value ? value : 0, order[i]};  // A NaN would break the selection.
    }
    std::nth_element(keys + cell.begin, keys + cells[cell.left].end, keys + cell.end);
    for (int32_t i = cell.begin; i < cell.end; ++i) order[i] = keys[i].second;
  }

  const Clouds& clouds_;
};

// A tree rules points out only if there are many for each corner of the space, and it takes as
// long to build as a few dozen queries do without one.
std::vector<bool> worth_trees(const Search& search) {
  std::vector<bool> split(search.points.count);
  for (int64_t c = 0; c < search.points.count; ++c) {
    const int64_t per_corner = search.points.size(c) >> std::min<int64_t>(search.points.dims, 62);
    split[c] = per_corner > 8 && search.queries.size(c) > 64;
  }
  return split;
}

}  // namespace

void Found::make_room(int64_t count) { points = Buffer<int32_t>(count); }

Neighbourhoods::Neighbourhoods(const Search& search, int threads)
    : lists_(search.queries.total()), starts_(lists_.size() + 1) {
  const Clouds &points = search.points, &queries = search.queries;
  const std::vector<bool> split = worth_trees(search);
  const Forest forest(points, split, threads);
  const bool are_same = points.points == queries.points &&
                        std::equal(points.ptr, points.ptr + points.count + 1, queries.ptr);
  const auto own = are_same ? nullptr : std::make_unique<Forest>(queries, split, threads);
  const int32_t* order = (own ? *own : forest).order.data();

  std::vector<Block> blocks;
  for (int32_t c = 0; c < queries.count; ++c) {
    for (int64_t at = queries.ptr[c]; at < queries.ptr[c + 1]; at += Block::kQueries) {
      const int count = int(std::min<int64_t>(Block::kQueries, queries.ptr[c + 1] - at));
      blocks.push_back(
          {order + at, count, forest.cells.data(), c, forest.order.data(), forest.boxes.data()});
    }
  }
  found_.resize(blocks.size());
  kernels().search(search, blocks.data(), found_.data(), blocks.size(), threads);

  starts_[0] = 0;
  for (size_t b = 0; b < blocks.size(); ++b) {
    const int32_t* list = found_[b].points.data();
    for (int i = 0; i < blocks[b].count; list += found_[b].counts[i++]) {
      lists_[blocks[b].queries[i]] = list, starts_[blocks[b].queries[i] + 1] = found_[b].counts[i];
    }
  }
  std::partial_sum(starts_.data(), starts_.data() + starts_.size(), starts_.data());
}

void Neighbourhoods::copy_to(int64_t* queries, int64_t* points, int threads) const {
  parallel_ranges(lists_.size(), light_grain(16), threads, [&](int64_t begin, int64_t end) {
    for (int64_t query = begin; query < end; ++query) {
      const int64_t first = starts_[query], count = starts_[query + 1] - first;
      std::fill_n(queries + first, count, query);
      std::copy_n(lists_[query], count, points + first);
    }
  });
}

}  // namespace scv
