// Random walks, and matching each node with a neighbour.
#pragma once

#include "sampling/lists.h"

namespace scv {

// A step back has the weight 1 / p, one to a node that has an edge to the last has 1, and any other
// has 1 / q (node2vec, by Grover and Leskovec 2016). A walk stays at a node without edges.
struct Walks {
  const int64_t* starts;
  int64_t count, length;
  double p, q;
  uint64_t seed;
  int64_t* nodes;  // length + 1 for each walk.
  int64_t* edges;  // Optional: each step's place in the lists, or -1.
};

void walk(const Lists& graph, const Walks& walks, int threads);

// In the given order, pairs each free node with its heaviest free neighbour, or with any of them
// if there are no weights. A cluster has the number of its lower node.
void match(const Lists& graph, const int64_t* order, uint64_t seed, int64_t* clusters);

}  // namespace scv
