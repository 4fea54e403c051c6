#include "format/vector_layout.h"

#include <algorithm>
#include <numeric>
#include <stdexcept>
#include <string>

#include "format/morton.h"
#include "format/row_sort.h"
#include "support/parallel.h"

namespace scv {
namespace {

// A tile whose non-zeros still lie in the band-sorted entries, from `begin`.
struct PendingTile {
  int32_t row, col, begin, nonzeros, vectors, band;
};

// A stable radix sort: entries arrive by row, and leave by column and then row.
void sort_by_column(Entry* entries, int64_t count, int64_t cols) {
  constexpr int kBits = 11, kDigits = 1 << kBits;
  if (!exceeds(count, Limit::kRadixEntries)) {
    return std::stable_sort(entries, entries + count,
                            [](Entry a, Entry b) { return a.col < b.col; });
  }
  Buffer<Entry> copy(count);
  for (int shift = 0; (cols - 1) >> shift > 0; shift += kBits) {
    const auto digit = [shift](Entry entry) { return entry.col >> shift & (kDigits - 1); };
    std::copy_n(entries, count, copy.data());
    int32_t cursor[kDigits + 1] = {};
    for (int64_t k = 0; k < count; ++k) ++cursor[digit(copy[k]) + 1];
    std::partial_sum(cursor, cursor + kDigits, cursor);
    for (int64_t k = 0; k < count; ++k) entries[cursor[digit(copy[k])]++] = copy[k];
  }
}

// Sorts each band into column vectors, and lists the non-empty tiles in row-major order.
std::vector<PendingTile> find_tiles(RowSorted& sorted, int64_t cols, int32_t height, int threads) {
  std::vector<size_t> band_start;
  for (size_t i = 0; i < sorted.row.size(); ++i) {
    if (i == 0 || sorted.row[i] / height != sorted.row[i - 1] / height) band_start.push_back(i);
  }
  std::vector<std::vector<PendingTile>> bands(band_start.size());
  band_start.push_back(sorted.row.size());
  parallel_for(bands.size(), threads, [&](int64_t b, int) {
    const int32_t begin = sorted.ptr[band_start[b]], end = sorted.ptr[band_start[b + 1]];
    const int32_t tile_row = sorted.row[band_start[b]] / height;
    sort_by_column(&sorted.entries[begin], end - begin, cols);
    std::vector<PendingTile>& tiles = bands[b];
    for (int32_t k = begin; k < end; ++k) {
      const int32_t col = sorted.entries[k].col;
      if (k == begin || col / height != tiles.back().col) {
        tiles.push_back({tile_row, col / height, k, 0, 0, 0});
      }
      ++tiles.back().nonzeros;
      tiles.back().vectors += k == begin || col != sorted.entries[k - 1].col;
    }
  });
  std::vector<PendingTile> tiles;
  for (auto& band : bands) {
    tiles.insert(tiles.end(), band.begin(), band.end());
    band = {};
  }
  return tiles;
}

}  // namespace

VectorLayout::VectorLayout(const EdgeList& edges, int64_t height, bool z_order, int threads)
    : shape(edges.shape), height(height), z_order(z_order) {
  if (height < 1 || height > kMaxHeight) {
    throw std::invalid_argument("height must be between 1 and " + std::to_string(kMaxHeight));
  }
  RowSorted sorted = sort_by_row(edges, threads);
  std::vector<PendingTile> tiles = find_tiles(sorted, shape.cols, int32_t(height), threads);
  const int64_t tile_count = tiles.size();

  std::vector<std::pair<uint64_t, int32_t>> order(tile_count);
  for (int32_t t = 0; t < tile_count; ++t) {
    order[t] = {z_order ? z_rank(tiles[t].row, tiles[t].col) : 0, t};
    if (t == 0 || tiles[t].row != tiles[t - 1].row) {
      bands.push_back({int32_t(tiles[t].row * height), -1, -1, tiles[t].begin});
    }
    tiles[t].band = int32_t(bands.size() - 1);
  }
  if (z_order) std::sort(order.begin(), order.end());

  tile_row = Buffer<int32_t>(tile_count);
  tile_ptr = Buffer<int32_t>(tile_count + 1);
  tile_band = Buffer<int32_t>(tile_count);
  std::vector<int32_t> first_nonzero(tile_count + 1, 0);
  tile_ptr[0] = 0;
  for (int32_t t = 0; t < tile_count; ++t) {
    const PendingTile& tile = tiles[order[t].second];
    TileRow& band = bands[tile_band[t] = tile.band];
    if (band.first_tile < 0) band.first_tile = t;
    band.last_tile = t;
    tile_row[t] = tile.row;
    tile_ptr[t + 1] = tile_ptr[t] + tile.vectors;
    first_nonzero[t + 1] = first_nonzero[t] + tile.nonzeros;
  }

  const int64_t vector_count = tile_ptr[tile_count];
  blk_id = Buffer<uint16_t>(shape.nnz);
  edge = Buffer<int32_t>(shape.nnz);
  blk_col = Buffer<int32_t>(vector_count + kPadding);
  blk_ptr = Buffer<int32_t>(vector_count + 1);
  std::fill_n(&blk_col[vector_count], kPadding, 0);
  blk_ptr[vector_count] = int32_t(shape.nnz);
  parallel_ranges(tile_count, tile_count / 256 + 1, threads, [&](int64_t begin, int64_t end) {
    for (int64_t t = begin; t < end; ++t) {
      const PendingTile& tile = tiles[order[t].second];
      const Entry* entries = &sorted.entries[tile.begin];
      int32_t vector = tile_ptr[t], k = first_nonzero[t];
      for (int32_t i = 0; i < tile.nonzeros; ++i, ++k) {
        if (i == 0 || entries[i].col != entries[i - 1].col) {
          blk_col[vector] = entries[i].col;
          blk_ptr[vector++] = k;
        }
        blk_id[k] = uint16_t(edges.row[entries[i].edge] - tile.row * height);
        edge[k] = entries[i].edge;
      }
    }
  });
}

EdgeList VectorLayout::to_edges(int threads) const {
  EdgeList edges(shape);
  const int64_t tiles = tile_row.size();
  parallel_ranges(tiles, tiles / 256 + 1, threads, [&](int64_t begin, int64_t end) {
    for (int64_t t = begin; t < end; ++t) {
      for_each_nonzero(*this, t, [&](int64_t i, const int32_t* col, int64_t k) {
        edges.row[edge[k]] = int32_t(tile_row[t] * height + i);
        edges.col[edge[k]] = *col;
      });
    }
  });
  return edges;
}

int64_t VectorLayout::bytes() const {
  return blk_id.bytes() + edge.bytes() + blk_col.bytes() + blk_ptr.bytes() + tile_row.bytes() +
         tile_ptr.bytes() + tile_band.bytes() + bands.size() * sizeof(TileRow);
}

}  // namespace scv
