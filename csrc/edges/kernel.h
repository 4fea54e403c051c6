// Runs the machine code that scv_torch/ops/edges/compiler generates for an edge program: it shares
// out the edges, prepares the outputs, and takes blocks of edges through products of matrices.
#pragma once

#include <vector>

#include "format/edge_walk.h"
#include "kernels/kernels.h"

namespace scv {

// Which of an array's rows an edge takes. Its own end is the one by which the edges are sorted.
enum class Role { kOwn, kOther, kEdge, kFixed };

struct EdgeArray {
  // Parts could add to the same rows of it, so it holds a copy for each, one below the other.
  bool has_copies() const { return is_output && (role == Role::kOther || role == Role::kFixed); }

  Role role;
  bool is_output;
  int64_t rows, width;  // The rows only if they are fixed.
};

struct Operand {
  char* data;
  int64_t stride;  // In bytes.
};

// `own`, `other` and `edge` hold each edge's indices, and can be read kIndexPadding past `count`.
// For a band, `own` holds its strips instead, `count` their words, and `other` its vectors.
using EdgeCode = void (*)(const Operand* arrays, char* scratch, const int32_t* own,
                          const int32_t* other, const int32_t* edge, int64_t count, int64_t height);

// It follows one segment of the code. `first` and `second` are places in an edge's record.
struct EdgeProduct {
  enum Kind { kLinear, kLinearBack, kOuter };

  int64_t segment;
  Kind kind;
  int64_t array, first, second;
};

struct EdgeKernel {
  // How many numbers of scratch a thread needs, for blocks of as many edges as suit the cache.
  int64_t scratch_size() const;

  // For a layout, the code of a band. For a walk, that of a row's start, of its finish, and of
  // each segment.
  std::vector<EdgeCode> code;
  std::vector<EdgeArray> arrays;
  std::vector<EdgeProduct> products;
  // Scratch holds `shared` numbers, and then a `record` for each edge of a block.
  int64_t itemsize, shared, record;
};

// The caller has checked the shapes. Neither the outputs nor the scratch need be initialised.
struct EdgePass {
  std::vector<Dense> arrays;
  Dense scratch;  // A row for each thread.
  int64_t parts;
};

void edge_pass(const EdgeKernel&, const GroupedLayout&, const EdgePass&);
void edge_pass(const EdgeKernel&, const EdgeWalk&, const EdgePass&);

}  // namespace scv
