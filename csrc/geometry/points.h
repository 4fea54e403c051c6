// What the kernels on point clouds take and give.
#pragma once

#include <vector>

#include "support/buffer.h"

namespace scv {

// Cloud c has the points [ptr[c], ptr[c + 1]), whose rows of `dims` coordinates are contiguous.
struct Clouds {
  const void* points;
  int64_t dims;
  bool is_double;  // Otherwise they are float32.
  const int64_t* ptr;
  int64_t count;

  int64_t size(int64_t cloud) const { return ptr[cloud + 1] - ptr[cloud]; }
  int64_t total() const { return ptr[count]; }
};

// For each point of `queries`, the `most` nearest of the same cloud that are nearer than `radius`.
// Of two at the same distance, the one with the lower number is nearer.
struct Search {
  Clouds points, queries;
  int64_t most;
  double radius;    // If it is infinite, they are sorted by distance.
  bool skips_self;  // Whether a query leaves out the point with its own number.
};

// A node of a k-d tree, with the points at [begin, end) in the tree's order.
struct Cell {
  int32_t begin, end;
  int32_t left;   // The right child comes next. It is 0 for a leaf.
  int32_t least;  // The lowest number of its points.
};

// Some queries of one cloud that lie close together, and the tree of the points that they search.
struct Block {
  static constexpr int kQueries = 128, kLeaf = 16;
  const int32_t* queries;
  int count;
  const Cell* cells;
  int32_t root;
  const int32_t* order;
  const double* boxes;  // For each cell but a root: the lowest and highest of each coordinate.
};

// The points that were found for a block's queries, one query's after the other's.
struct Found {
  void make_room(int64_t count);

  int32_t counts[Block::kQueries];
  Buffer<int32_t> points;
};

// Each takes the point that is farthest from those taken so far. `taken` has room for a cloud's
// points at [starts[c], starts[c + 1]), and holds the first of each already.
struct Farthest {
  Clouds clouds;
  const int64_t* starts;
  int64_t* taken;
};

// The result of a search, until the caller has made room for it.
class Neighbourhoods {
 public:
  Neighbourhoods(const Search& search, int threads);

  int64_t size() const { return starts_[starts_.size() - 1]; }
  // One pair for each neighbour, in the order of the queries.
  void copy_to(int64_t* queries, int64_t* points, int threads) const;

 private:
  std::vector<Found> found_;
  Buffer<const int32_t*> lists_;
  Buffer<int64_t> starts_;
};

}  // namespace scv
