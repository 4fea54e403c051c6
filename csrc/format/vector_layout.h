// The paper's format: sparse column vectors of a fixed height, in square tiles.
#pragma once

#include <vector>

#include "format/edge_list.h"

namespace scv {

struct VectorLayout {
  static constexpr int64_t kMaxHeight = 1 << 16;
  // Kernels prefetch without looking for the end, so this many zeros follow the last column.
  static constexpr int64_t kPadding = 64;

  VectorLayout(const EdgeList& edges, int64_t height, bool z_order, int threads);

  EdgeList to_edges(int threads) const;
  int64_t bytes() const;
  int64_t vectors() const { return blk_ptr.size() - 1; }

  Shape shape;
  int64_t height;

  // Per non-zero: its row within its vector, and its place in the caller's order.
  Buffer<uint16_t> blk_id;
  Buffer<int32_t> edge;
  // Non-empty vector v lies in column blk_col[v] and holds non-zeros [blk_ptr[v], blk_ptr[v + 1]).
  Buffer<int32_t> blk_col, blk_ptr;
  // Non-empty tile t lies in band tile_row[t] and holds vectors [tile_ptr[t], tile_ptr[t + 1]).
  Buffer<int32_t> tile_row, tile_ptr;

  // An index for the kernel, which gives each band of `height` rows to one thread: the i-th
  // non-empty band has tiles band_tiles[band_ptr[i] .. band_ptr[i + 1]), from left to right.
  std::vector<int32_t> band_ptr;
  Buffer<int32_t> band_tiles;
};

}  // namespace scv
