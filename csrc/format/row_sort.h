// Grouping edges by row: the first step of building either layout.
#pragma once

#include <vector>

#include "format/edge_list.h"

namespace scv {

struct Entry {
  int32_t col, edge;
};

// Non-empty row row[i] holds entries [ptr[i], ptr[i + 1]), in the caller's order.
struct RowSorted {
  std::vector<int32_t> row, ptr;
  Buffer<Entry> entries;
  // Reordering the rows leaves their entries in place, and notes here where each row's begin.
  std::vector<int32_t> moved_from = {};

  int32_t first_entry(size_t i) const { return moved_from.empty() ? ptr[i] : moved_from[i]; }
};

// Takes memory linear in the edges, however many rows there are.
RowSorted sort_by_row(const EdgeList& edges, int threads);

}  // namespace scv
