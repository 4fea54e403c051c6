// Orders the rows of a square matrix so that neighbouring rows read the same features.
#pragma once

#include "format/row_sort.h"

namespace scv {

// Puts the rows of each community together, and renumbers `sorted.row` by place in that order.
// Returns the row at each place; or nothing, leaving `sorted` as it is, if the graph shows no
// communities. The order decides only when a row is computed, never its value.
std::vector<int32_t> order_by_community(RowSorted& sorted, int64_t nodes, int threads);

}  // namespace scv
