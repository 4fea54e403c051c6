// Collecting each row's edges: the first step of building a layout.
#pragma once

#include <stdexcept>
#include <vector>

#include "format/edge_list.h"
#include "support/limits.h"

namespace scv {

struct Entry {
  int32_t col, edge;
};

// The i-th non-empty row is row[i], and holds entries [ptr[i], ptr[i + 1]) in the caller's order.
struct RowSorted {
  Shape shape;
  std::vector<int32_t> row, ptr;
  Buffer<Entry> entries;
  int64_t never_hub = limit(Limit::kHubLength);  // Read once, because loops over rows ask.

  int64_t filled() const { return row.size(); }
  int64_t length(int64_t i) const { return ptr[i + 1] - ptr[i]; }
  const Entry* begin(int64_t i) const { return entries.data() + ptr[i]; }
  const Entry* end(int64_t i) const { return entries.data() + ptr[i + 1]; }

  // For a walk that takes the rows out of order. The processor finds the rest of a long row itself.
  // GCC drops the call of a function that only prefetches, unless it is inlined first.
  __attribute__((always_inline)) void prefetch(int64_t i) const {
    constexpr int kPerLine = 64 / sizeof(Entry), kLines = 6;
    const int64_t last = length(i) - 1;
    for (int64_t k = 0; k < kLines * kPerLine; k += kPerLine) {
      __builtin_prefetch(begin(i) + (k < last ? k : last));
    }
  }

  // A longer row, a hub, is too much for one task. The limit does not depend on the number of
  // threads, so that the order of additions does not either.
  int64_t hub_length() const { return shape.nnz / 128 > never_hub ? shape.nnz / 128 : never_hub; }
  bool is_hub(int64_t i) const { return length(i) > hub_length(); }
};

// A permutation of the non-empty rows, each named by its position in RowSorted::row.
struct RowOrder {
  std::vector<int32_t> at;

  void require_of(const RowSorted& rows) const {
    if (int64_t(at.size()) != rows.filled()) {
      throw std::invalid_argument("the order is that of another matrix");
    }
  }
};

// Takes memory linear in the edges, however many rows there are.
RowSorted sort_by_row(const EdgeList& edges, int threads);

}  // namespace scv
