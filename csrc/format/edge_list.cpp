#include "format/edge_list.h"

#include <algorithm>
#include <atomic>
#include <numeric>
#include <stdexcept>
#include <string>
#include <vector>

#include "support/parallel.h"

namespace scv {
namespace {

Shape checked(Shape shape) {
  for (const int64_t count : {shape.rows, shape.cols, shape.nnz}) {
    if (count < 0 || count > kMaxIndex) {
      throw std::invalid_argument("a graph has between 0 and " + std::to_string(kMaxIndex) +
                                  " rows, columns and edges (got " + std::to_string(count) + ")");
    }
  }
  return shape;
}

template <class T>
void copy_indices(const T* from, int64_t stride, int64_t limit, const char* role,
                  Buffer<int32_t>& to, int threads) {
  const auto outside = [limit](int64_t index) { return uint64_t(index) >= uint64_t(limit); };
  std::atomic<bool> failed{false};
  parallel_ranges(to.size(), light_grain(), threads, [&](int64_t begin, int64_t end) {
    bool bad = false;
    for (int64_t e = begin; e < end; ++e) {
      const int64_t index = from[e * stride];
      bad |= outside(index);
      to[e] = int32_t(index);
    }
    if (bad) failed = true;
  });
  if (!failed) return;
  int64_t e = 0;
  while (e + 1 < to.size() && !outside(from[e * stride])) ++e;
  throw std::out_of_range("edge " + std::to_string(e) + " has " + role + " index " +
                          std::to_string(from[e * stride]) + ", outside the valid indices [0, " +
                          std::to_string(limit) + ")");
}

void copy_indices(IndexView from, int64_t limit, const char* role, Buffer<int32_t>& to,
                  int threads) {
  if (from.wide) {
    copy_indices(static_cast<const int64_t*>(from.data), from.stride, limit, role, to, threads);
  } else {
    copy_indices(static_cast<const int32_t*>(from.data), from.stride, limit, role, to, threads);
  }
}

}  // namespace

EdgeList::EdgeList(Shape shape) : shape(checked(shape)), row(shape.nnz), col(shape.nnz) {}

Buffer<int32_t> padded_indices(int64_t count) {
  Buffer<int32_t> indices(count + kIndexPadding);
  std::fill_n(&indices[count], kIndexPadding, 0);
  return indices;
}

EdgeList copy_edges(IndexView row, IndexView col, Shape shape, int threads) {
  EdgeList edges(shape);
  copy_indices(col, shape.cols, "source", edges.col, threads);
  copy_indices(row, shape.rows, "target", edges.row, threads);
  return edges;
}

EdgeList transpose(const EdgeList& edges, int threads) {
  const Shape shape{edges.shape.cols, edges.shape.rows, edges.shape.nnz};
  return copy_edges({edges.col.data(), 1, false}, {edges.row.data(), 1, false}, shape, threads);
}

EdgeList replace_self_loops(const EdgeList& edges, int64_t loops, int threads) {
  const auto [rows, cols, nnz] = edges.shape;
  if (loops < 0 || loops > std::min(rows, cols)) {
    throw std::invalid_argument("more self-loops than the graph has nodes");
  }
  const int64_t grain = light_grain();
  std::vector<int64_t> kept_before(nnz / grain + 2, 0);
  parallel_ranges(nnz, grain, threads, [&](int64_t begin, int64_t end) {
    int64_t kept = 0;
    for (int64_t e = begin; e < end; ++e) kept += edges.row[e] != edges.col[e];
    kept_before[begin / grain + 1] = kept;
  });
  std::partial_sum(kept_before.begin(), kept_before.end(), kept_before.begin());
  const int64_t kept = kept_before.back();

  EdgeList result({rows, cols, kept + loops});
  parallel_ranges(nnz, grain, threads, [&](int64_t begin, int64_t end) {
    int64_t to = kept_before[begin / grain];
    for (int64_t e = begin; e < end; ++e) {
      if (edges.row[e] == edges.col[e]) continue;
      result.row[to] = edges.row[e];
      result.col[to++] = edges.col[e];
    }
  });
  std::iota(result.row.data() + kept, result.row.data() + kept + loops, 0);
  std::iota(result.col.data() + kept, result.col.data() + kept + loops, 0);
  return result;
}

}  // namespace scv
