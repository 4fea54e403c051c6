#include "format/run_layout.h"

#include <algorithm>
#include <stdexcept>
#include <utility>

#include "format/communities.h"
#include "format/row_sort.h"
#include "support/parallel.h"

namespace scv {
namespace {

constexpr int64_t kMaxTilesPerBand = 1 << 16;
constexpr int64_t kMaxEmptyRun = 1 << 28;

// Writing a row of the result costs about as much as this many non-zeros.
constexpr int64_t kRowCost = 3;
// Bands cheaper than this are not worth a task.
constexpr int64_t kCheapestBand = 2048;

// A run whose non-zeros still lie in the row-sorted entries, from `begin`.
struct PendingRun {
  Run run;
  int32_t begin;
};

Run make_run(int64_t row, int64_t length, uint32_t flags) {
  return {int32_t(row), uint32_t(length), flags};
}

size_t first_row_from(const RowSorted& sorted, int64_t place) {
  return std::lower_bound(sorted.row.begin(), sorted.row.end(), place) - sorted.row.begin();
}

// Cuts the rows into bands of equal cost, and the hubs into pieces.
void cut_bands(RunLayout& layout, const RowSorted& sorted, int64_t wanted) {
  const auto [rows, cols, nnz] = layout.shape;
  const int64_t budget = std::max((nnz + kRowCost * rows) / wanted + 1, kCheapestBand);
  // Independent of the thread count, so that the order of additions is too.
  const int64_t hub_length = std::max<int64_t>(nnz / 128, 4096);

  Band open{0, 0, 0, -1, {}};
  const auto close = [&](int64_t end_row, int64_t end_nonzero) {
    open.rows = end_row - open.first_place;
    if (open.rows > 0) layout.bands.push_back(open);
    open = {end_row, 0, end_nonzero, -1, {}};
  };
  for (size_t i = 0; i <= sorted.row.size(); ++i) {
    const int64_t row = i < sorted.row.size() ? sorted.row[i] : rows, begin = sorted.ptr[i];
    // The band may fill up on the empty rows before this one.
    while (begin - open.first_nonzero + kRowCost * (row - open.first_place) >= budget) {
      const int64_t room = (budget - (begin - open.first_nonzero)) / kRowCost;
      const int64_t past_previous = i > 0 ? sorted.row[i - 1] + 1 : 0;
      close(std::max(open.first_place + room, past_previous), begin);
    }
    if (row == rows) break;
    const int64_t length = sorted.ptr[i + 1] - begin;
    layout.longest_run = std::max(layout.longest_run, std::min(length, hub_length));
    if (length <= hub_length) continue;
    close(row, begin);
    layout.hubs.push_back({row, layout.pieces, (length + hub_length - 1) / hub_length});
    for (int64_t done = 0; done < length; done += hub_length) {
      const Run run = make_run(row, std::min(hub_length, length - done), 0);
      layout.bands.push_back({row, 1, begin + done, layout.pieces++, {run}});
    }
    open = {row + 1, 0, begin + length, -1, {}};
  }
  close(rows, nnz);
}

// Regroups one row's entries by tile, and notes a run in each tile that it touches.
class RowSplitter {
 public:
  RowSplitter(int64_t tiles, int64_t tile_width)
      : cursor_(tiles, 0), shift_(tiles > 1 ? __builtin_ctzll(tile_width) : 0) {}

  void split(int32_t row, Entry* entries, int32_t begin, int32_t end,
             std::vector<std::vector<PendingRun>>& tiles) {
    copy_.assign(entries + begin, entries + end);
    for (const Entry entry : copy_) ++cursor_[entry.col >> shift_];
    int32_t next = begin;
    for (size_t tile = 0; next < end; ++tile) {
      const int32_t length = std::exchange(cursor_[tile], next);
      if (length == 0) continue;
      const uint32_t flags =
          (next > begin) * Run::kResumes | (next + length < end) * Run::kSuspends;
      tiles[tile].push_back({make_run(row, length, flags), next});
      next += length;
    }
    for (const Entry entry : copy_) entries[cursor_[entry.col >> shift_]++] = entry;
    std::fill(cursor_.begin(), cursor_.end(), 0);
  }

 private:
  std::vector<int32_t> cursor_;
  std::vector<Entry> copy_;
  int shift_;
};

// Orders neighbouring runs by length, which makes the end of a kernel's inner loop predictable.
// The window is small enough for the rows it writes to stay in the cache.
void group_by_length(std::vector<PendingRun>& runs) {
  constexpr size_t kWindow = 512;
  constexpr uint32_t kLengths = 64;
  const auto key = [&](const PendingRun& p) { return std::min<uint32_t>(p.run.length, kLengths); };
  PendingRun copy[kWindow];
  for (size_t first = 0; first < runs.size(); first += kWindow) {
    const size_t count = std::min(kWindow, runs.size() - first);
    std::copy_n(&runs[first], count, copy);
    uint32_t cursor[kLengths + 2] = {};
    for (size_t i = 0; i < count; ++i) ++cursor[key(copy[i]) + 1];
    for (uint32_t length = 0; length <= kLengths; ++length) cursor[length + 1] += cursor[length];
    for (size_t i = 0; i < count; ++i) runs[first + cursor[key(copy[i])]++] = copy[i];
  }
}

// The band's runs, by tile. Empty rows go straight into the band.
std::vector<std::vector<PendingRun>> find_runs(Band& band, RowSorted& sorted, int64_t tile_count,
                                               int64_t tile_width) {
  std::vector<std::vector<PendingRun>> tiles(tile_count);
  RowSplitter splitter(tile_count, tile_width);
  const auto note_empty = [&](int64_t row, int64_t end) {
    for (; row < end; row += kMaxEmptyRun) {
      band.runs.push_back(make_run(row, std::min(end - row, kMaxEmptyRun), Run::kEmpty));
    }
  };
  const int64_t end_row = band.first_place + band.rows;
  int64_t next_row = band.first_place;
  size_t i = first_row_from(sorted, next_row);
  for (; i < sorted.row.size() && sorted.row[i] < end_row; ++i) {
    const int32_t row = sorted.row[i], begin = sorted.first_entry(i);
    const int32_t end = begin + (sorted.ptr[i + 1] - sorted.ptr[i]);
    note_empty(next_row, row);
    next_row = int64_t{row} + 1;
    if (tile_count == 1) {
      tiles[0].push_back({make_run(row, end - begin, 0), begin});
    } else {
      splitter.split(row, sorted.entries.data(), begin, end, tiles);
    }
  }
  note_empty(next_row, end_row);
  return tiles;
}

}  // namespace

RunLayout::RunLayout(const EdgeList& edges, int64_t tile_width, int64_t wanted_bands,
                     bool by_community, int threads)
    : shape(edges.shape), tiled(tile_width > 0 && tile_width < shape.cols) {
  const int64_t tile_count = tiled ? (shape.cols + tile_width - 1) / tile_width : 1;
  if (wanted_bands < 1 || tile_count > kMaxTilesPerBand || (tile_width & (tile_width - 1))) {
    throw std::invalid_argument("a layout needs a band, and tiles a power of two wide");
  }
  RowSorted sorted = sort_by_row(edges, threads);
  // The search takes memory for every node, so it is skipped where most have no edges.
  if (by_community && shape.rows == shape.cols && shape.rows <= shape.nnz) {
    order = order_by_community(sorted, shape.rows, threads);
  }
  cut_bands(*this, sorted, wanted_bands);
  for (const Band& band : bands) tallest_band = std::max(tallest_band, band.rows);

  col = Buffer<int32_t>(shape.nnz + kPadding);
  edge = Buffer<int32_t>(shape.nnz);
  std::fill_n(&col[shape.nnz], kPadding, 0);
  parallel_for(bands.size(), threads, [&](int64_t b, int) {
    Band& band = bands[b];
    int64_t next = band.first_nonzero;
    const auto append = [&](int64_t begin, int64_t length) {
      for (int64_t k = begin; k < begin + length; ++k, ++next) {
        col[next] = sorted.entries[k].col;
        edge[next] = sorted.entries[k].edge;
      }
    };
    if (band.piece >= 0) {
      const size_t i = first_row_from(sorted, band.first_place);
      return append(sorted.first_entry(i) + (next - sorted.ptr[i]), band.runs[0].length);
    }
    for (std::vector<PendingRun>& tile : find_runs(band, sorted, tile_count, tile_width)) {
      group_by_length(tile);
      for (const auto [run, begin] : tile) {
        band.runs.push_back(run);
        append(begin, run.length);
      }
    }
    band.runs.shrink_to_fit();
  });
}

EdgeList RunLayout::to_edges(int threads) const {
  EdgeList edges(shape);
  parallel_for(bands.size(), threads, [&](int64_t b, int) {
    for_each_run(*this, bands[b], [&](int64_t row, int64_t begin, int64_t end) {
      for (int64_t k = begin; k < end; ++k) {
        edges.row[edge[k]] = int32_t(row);
        edges.col[edge[k]] = col[k];
      }
    });
  });
  return edges;
}

int64_t RunLayout::bytes() const {
  int64_t total = col.bytes() + edge.bytes() + order.size() * sizeof(int32_t);
  for (const Band& band : bands) total += sizeof(Band) + band.runs.capacity() * sizeof(Run);
  return total;
}

}  // namespace scv
