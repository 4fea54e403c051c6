// Choosing the edges of a mini-batch, one type of edge and one hop at a time.
#pragma once

#include "format/row_sort.h"
#include "sampling/lists.h"
#include "sampling/node_set.h"

namespace scv {

// The edges into each node. All but the lists are optional.
struct Neighbours {
  Lists lists;
  Numbers ids;  // Of the edge at each place. Without them, that is the place.
  // For each place or for each source. With either, every list is in the order of time.
  Numbers edge_times, source_times;
};

// Fills the arrays of a graph's lists: `ptr`, and each place's source and id.
void list_neighbours(const RowSorted& sorted, int32_t* ptr, Entry* entries);

// Each edge's two places in their NodeSets, and its id. The first `count` are in use.
struct ChosenEdges {
  explicit ChosenEdges(int64_t count);

  int64_t count;
  Buffer<int32_t> source, target;
  Buffer<int64_t> edge;
};

enum class Replace { kNever, kAlways, kIfMany };  // The last takes all of a node's few edges.

struct Hop {
  int64_t begin, end;  // The places of the targets.
  int64_t fan_out;     // Negative for all edges.
  Replace replace;
  bool adds_sources;   // If not, an edge is kept only if its source is in the set already.
  Numbers seed_times;  // For each tree, which takes no later edge.
  bool takes_latest;
  uint64_t seed;
};

// Draws edges for each target, evenly or by their weights. The two sets may be one.
ChosenEdges sample_hop(const Neighbours& graph, NodeSet& sources, const NodeSet& targets,
                       const Hop& hop, int threads);

}  // namespace scv
