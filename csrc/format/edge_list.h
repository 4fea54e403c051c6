// The checked list of non-zero positions from which every layout is built.
#pragma once

#include <cstdint>

#include "support/buffer.h"

namespace scv {

// The limit on rows, on columns and on non-zeros.
constexpr int64_t kMaxIndex = INT32_MAX;

struct Shape {
  int64_t rows = 0, cols = 0, nnz = 0;
};

// Edge e, in the caller's order, is the non-zero (row[e], col[e]). Every index is inside `shape`,
// so the layouts and kernels downstream need no checks of their own.
struct EdgeList {
  explicit EdgeList(Shape shape);

  Shape shape;
  Buffer<int32_t> row, col;
};

// Kernels prefetch without looking for the end, so this many zeros follow a layout's indices.
constexpr int64_t kIndexPadding = 64;
Buffer<int32_t> padded_indices(int64_t count);

// A caller's array of 32- or 64-bit indices.
struct IndexView {
  const void* data;
  int64_t stride;
  bool wide;
};

// Copies the indices, and throws std::out_of_range naming the first one outside `shape`.
EdgeList copy_edges(IndexView row, IndexView col, Shape shape, int threads);

// The same edges with rows and columns exchanged.
EdgeList transpose(const EdgeList& edges, int threads);

// Drops every self-loop and appends one for each of the first `loops` nodes, as PyG orders them.
EdgeList replace_self_loops(const EdgeList& edges, int64_t loops, int threads);

}  // namespace scv
