// The layout behind the default plans: tiles whose non-zeros are grouped into runs of one row, so
// that a kernel can keep each run's partial sum in registers.
#pragma once

#include <vector>

#include "format/edge_list.h"

namespace scv {

struct Run {
  enum Flags : uint32_t {
    kResumes = 1,   // An earlier tile holds part of this row.
    kSuspends = 2,  // A later tile holds part of this row.
    kEmpty = 4,     // Stands for `length` consecutive rows that have no non-zeros.
  };
  int32_t place;  // Of its row, in the layout's order of rows.
  uint32_t length : 29;
  uint32_t flags : 3;
};

// One thread's task: the runs of the rows at places [first_place, first_place + rows), tile after
// tile. Their non-zeros lie one after another from first_nonzero.
struct Band {
  int64_t first_place, rows, first_nonzero;
  int64_t piece;          // Its number among the pieces of hubs, or -1.
  std::vector<Run> runs;  // Those of empty rows come first.
};

// A row too long for one task. Its pieces are bands of one run each, whose results are merged.
struct Hub {
  int64_t place, first_piece, pieces;
};

struct RunLayout {
  // Kernels prefetch without looking for the end, so this many zeros follow the last column.
  static constexpr int64_t kPadding = 64;

  // A tile_width of 0 puts all columns in one tile. `bands` is the number of tasks to aim for.
  RunLayout(const EdgeList& edges, int64_t tile_width, int64_t bands, bool by_community,
            int threads);

  EdgeList to_edges(int threads) const;
  int64_t bytes() const;
  int64_t row_at(int64_t place) const { return order.empty() ? place : order[place]; }

  Shape shape;
  bool tiled;
  Buffer<int32_t> col, edge;   // Per non-zero: its column, and its place in the caller's order.
  std::vector<int32_t> order;  // The row at each place; empty if the rows are in their own order.
  std::vector<Band> bands;
  std::vector<Hub> hubs;
  int64_t pieces = 0, tallest_band = 0, longest_run = 0;
};

// Calls body(row, begin, end) with the range of non-zeros of each of the band's non-empty runs.
template <class Body>
void for_each_run(const RunLayout& layout, const Band& band, const Body& body) {
  int64_t begin = band.first_nonzero;
  for (const Run run : band.runs) {
    if (run.flags & Run::kEmpty) continue;
    body(layout.row_at(run.place), begin, begin + run.length);
    begin += run.length;
  }
}

}  // namespace scv
