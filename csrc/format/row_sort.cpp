#include "format/row_sort.h"

#include <algorithm>
#include <utility>

#include "support/parallel.h"

namespace scv {
namespace {

// A stable counting sort in which each part of the edge list has its own counters.
RowSorted counting_sort(const EdgeList& edges, int threads) {
  const int64_t rows = edges.shape.rows, nnz = edges.shape.nnz;
  const int64_t parts = std::clamp<int64_t>(nnz / std::max(rows, light_grain()), 1, threads);
  Buffer<int32_t> cursors(parts * rows);
  const auto for_each_part = [&](const auto& body) {
    parallel_for(parts, threads, [&](int64_t part, int) {
      body(cursors.data() + part * rows, nnz * part / parts, nnz * (part + 1) / parts);
    });
  };
  for_each_part([&](int32_t* count, int64_t begin, int64_t end) {
    std::fill_n(count, rows, 0);
    for (int64_t e = begin; e < end; ++e) ++count[edges.row[e]];
  });

  RowSorted sorted{edges.shape, {}, {0}, Buffer<Entry>(nnz)};
  sorted.row.reserve(std::min(rows, nnz));
  sorted.ptr.reserve(std::min(rows, nnz) + 1);
  int32_t total = 0;
  for (int64_t row = 0; row < rows; ++row) {
    for (int64_t part = 0; part < parts; ++part) {
      total += std::exchange(cursors[part * rows + row], total);
    }
    if (total == sorted.ptr.back()) continue;
    sorted.row.push_back(int32_t(row));
    sorted.ptr.push_back(total);
  }

  for_each_part([&](int32_t* cursor, int64_t begin, int64_t end) {
    constexpr int64_t kAhead = 64;
    for (int64_t e = begin; e < end; ++e) {
      if (e + kAhead < end) __builtin_prefetch(&sorted.entries[cursor[edges.row[e + kAhead]]], 1);
      sorted.entries[cursor[edges.row[e]]++] = {edges.col[e], int32_t(e)};
    }
  });
  return sorted;
}

// For matrices with far more rows than edges, where a counter per row would dominate.
RowSorted comparison_sort(const EdgeList& edges) {
  const int64_t nnz = edges.shape.nnz;
  RowSorted sorted{edges.shape, {}, {}, Buffer<Entry>(nnz)};
  Entry* entries = sorted.entries.data();
  for (int64_t e = 0; e < nnz; ++e) entries[e] = {edges.col[e], int32_t(e)};
  std::stable_sort(entries, entries + nnz,
                   [&](Entry a, Entry b) { return edges.row[a.edge] < edges.row[b.edge]; });
  for (int64_t k = 0; k < nnz; ++k) {
    const int32_t row = edges.row[entries[k].edge];
    if (k > 0 && row == sorted.row.back()) continue;
    sorted.row.push_back(row);
    sorted.ptr.push_back(int32_t(k));
  }
  sorted.ptr.push_back(int32_t(nnz));
  return sorted;
}

}  // namespace

RowSorted sort_by_row(const EdgeList& edges, int threads) {
  return edges.shape.rows > 16 * edges.shape.nnz ? comparison_sort(edges)
                                                 : counting_sort(edges, std::max(threads, 1));
}

}  // namespace scv
