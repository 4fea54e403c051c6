#include "format/edge_walk.h"

#include <algorithm>
#include <numeric>

#include "format/row_sort.h"
#include "support/parallel.h"

namespace scv {

EdgeWalk::EdgeWalk(const EdgeList& edges, Side sorted_by, int threads)
    : shape(edges.shape),
      sorted_by(sorted_by),
      row(padded_indices(shape.nnz)),
      col(padded_indices(shape.nnz)),
      edge(padded_indices(shape.nnz)) {
  const bool by_col = sorted_by == Side::kCol;
  const int32_t* key = by_col ? edges.col.data() : edges.row.data();
  if (sorted_by == Side::kNeither || std::is_sorted(key, key + shape.nnz)) {
    std::copy_n(edges.row.data(), shape.nnz, row.data());
    std::copy_n(edges.col.data(), shape.nnz, col.data());
    std::iota(edge.data(), edge.data() + shape.nnz, 0);
    return;
  }
  const RowSorted sorted =
      by_col ? sort_by_row(transpose(edges, threads), threads) : sort_by_row(edges, threads);
  Buffer<int32_t>&major = by_col ? col : row, &minor = by_col ? row : col;
  parallel_ranges(sorted.filled(), light_grain(4), threads, [&](int64_t begin, int64_t end) {
    for (int64_t i = begin; i < end; ++i) {
      for (int64_t k = sorted.ptr[i]; k < sorted.ptr[i + 1]; ++k) {
        major[k] = sorted.row[i];
        minor[k] = sorted.entries[k].col;
        edge[k] = sorted.entries[k].edge;
      }
    }
  });
}

int64_t EdgeWalk::start_of(int64_t part, int64_t parts) const {
  const int64_t even = shape.nnz * part / parts;
  if (sorted_by == Side::kNeither || even == 0) return even;
  const int32_t* key = index(sorted_by);
  return std::upper_bound(key + even, key + shape.nnz, key[even - 1]) - key;
}

}  // namespace scv
