// What the kernels take, and the table through which they are called. The caller has checked that
// every shape agrees with the layout.
#pragma once

#include <string>
#include <vector>

#include "format/grouped_layout.h"
#include "format/vector_layout.h"
#include "geometry/points.h"

namespace scv {

enum class DType { kFloat32, kFloat64, kBFloat16, kFloat16 };
enum class Reduce { kSum, kMax, kMin };

// A matrix with contiguous rows `stride` elements apart. An absent one has no data.
struct Dense {
  void* data = nullptr;
  int64_t rows = 0, width = 0, stride = 0;

  template <class T>
  T* row(int64_t i) const {
    return static_cast<T*>(data) + i * stride;
  }
};

// Applied as a result is stored: relu(result * row_scale + addend * addend_scale + bias).
struct Epilogue {
  const void* row_scale = nullptr;
  Dense addend, bias;
  double addend_scale = 1;
  bool relu = false;
};

// Values, scales and statistics have the accumulator's type: double for float64, otherwise float.
// Values follow the layout's order of non-zeros; without them, every non-zero weighs one.

// out = epilogue(A @ x).
struct Product {
  DType dtype;
  Reduce reduce;
  const void* values;
  Dense x, out;
  Epilogue epilogue;
  int64_t slice;  // Features per sweep over the matrix.
  bool pack;      // Whether a sweep first copies its slice of x to contiguous memory.
};

// out[e] = <left[row of e], right[column of e]>, in the caller's order of edges.
struct SampledProduct {
  DType dtype;
  Dense left, right, out;
};

// The non-zeros that attain a maximum or minimum: those with value * x == result.
struct Winners {
  DType dtype;
  const void* values;
  Dense x, result;
};

// Softmax over each row of leaky_relu(source + target), times `keep`, applied to x; per head.
struct Attention {
  DType dtype;
  int64_t heads;
  double slope;
  Dense x, source, target;
  Dense keep;        // Optional dropout factors, in the caller's order of edges.
  Dense statistics;  // Per row: each head's largest score, then each head's 1 / sum.
  Dense out;
};

struct AttentionGradients {
  Dense out, x, source, target;  // The first is read; the others are added to.
};

// out = epilogue(x @ weight^T), in float32.
struct Linear {
  Dense x, weight, out;
  Epilogue epilogue;
  bool transposed = false;  // `weight` holds weight^T.
};

// The state of a Mersenne Twister, of whose words the first `used` <= kWords have been drawn.
struct Twister {
  static constexpr int64_t kWords = 624;
  uint32_t word[kWords];
  int64_t used;
};

// Per column, the sums of b and of b * (a - centre), in float32. Without b, it is a - centre.
struct ColumnSums {
  Dense a, b;
  const float* centre;
  double *first, *second;
};

// out = (a - centre) * a_scale + b * b_scale + shift, per column, in float32. b may be absent.
struct ColumnMap {
  Dense a, b, out;
  const float *centre, *a_scale, *b_scale, *shift;
};

// The values of a block of edges have room for whole tiles of so many rows. Their rows, and those
// of the weights, are padded to a multiple of so many numbers.
constexpr int64_t kBlockTileRows = 6, kBlockAlignment = 16;

// out[target] = the sum or mean of weight * x[source], or the transpose of that map. The kernel
// checks the indices itself, and throws std::out_of_range.
struct DirectSum {
  DType dtype;
  int64_t edges;
  const int64_t *source, *target;  // Without sources, x has a row for each edge.
  const void* weights;             // Optional.
  Dense x, out;
  bool mean, transposed;  // Only with sources can it be transposed.
};

// y[e] = the sum over an edge's terms s of basis[e, s] * x[e] @ weights[index[e, s]]. The kernel
// adds to the one that is unknown. For the basis and the weights, that is the gradient if y is y's.
// It checks the index itself, and throws std::out_of_range.
struct Splines {
  enum class Unknown { kY, kBasis, kWeights };
  static constexpr int64_t kPadding = 32;  // The weights' width is a multiple of it.
  DType dtype;
  Dense x, y, weights;  // The matrices lie below each other.
  int64_t matrices, terms;
  void* basis;
  const int64_t* index;
};

// The product and its gradients, which run on either layout.
template <class Layout>
struct ProductKernels {
  void (*product)(const Layout&, const Product&, int threads);
  void (*sampled_product)(const Layout&, const SampledProduct&, int threads);
  // Adds the number of winners to `count`.
  void (*count_winners)(const Layout&, const Winners&, const Dense& count, int threads);
  // Lowers the 64-bit `first` to the earliest winning edge.
  void (*first_winners)(const Layout&, const Winners&, const Dense& first, int threads);
  // Adds each winner's `share` to the gradients. The layout and the values are the transpose's.
  void (*pay_winners)(const Layout&, const Winners&, const Dense& share, const Dense& x_gradient,
                      const Dense& value_gradient, int threads);
};

// Products and attention on a grouped layout taller than 1 take float32 only.
struct Kernels {
  const ProductKernels<GroupedLayout>& on(const GroupedLayout&) const { return grouped; }
  const ProductKernels<VectorLayout>& on(const VectorLayout&) const { return vector; }

  int register_bytes;  // Of all the vector registers together.
  ProductKernels<GroupedLayout> grouped;
  ProductKernels<VectorLayout> vector;
  void (*attention)(const GroupedLayout&, const Attention&, const Epilogue&, int threads);
  void (*attention_backward)(const GroupedLayout&, const GroupedLayout& transposed,
                             const Attention&, const AttentionGradients&, int threads);
  void (*linear)(const Linear&, int threads);
  // out = gradient^T @ x, in float32.
  void (*linear_weight_gradient)(const Dense& x, const Dense& gradient, const Dense& out,
                                 int threads);
  // Sets bit i of the mask if torch's dropout would keep element i, and advances the generator.
  void (*draw_mask)(Twister&, double keep, int64_t count, uint16_t* mask);
  // out = x * scale where the mask is set, and x * 0 elsewhere. Without x, as if it were one.
  void (*apply_mask)(const uint16_t* mask, float scale, const float* x, float* out, int64_t count,
                     int threads);
  void (*sum_columns)(const ColumnSums&, int threads);
  void (*map_columns)(const ColumnMap&, int threads);
  // On one block of edges: out = a @ weights, and to += a^T @ b.
  void (*multiply_block)(DType, const Dense& a, const Dense& weights, const Dense& out);
  void (*add_outer_products)(DType, const Dense& a, const Dense& to, const Dense& b);
  void (*direct_sum)(const DirectSum&, int threads);
  void (*search)(const Search&, const Block* blocks, Found* found, int64_t count, int threads);
  void (*sample_farthest)(const Farthest&, int threads);
  void (*mix_splines)(const Splines&, Splines::Unknown, int threads);
};

// The instruction sets that this CPU can run, slowest first.
std::vector<std::string> instruction_sets();
// The fastest, until another is selected.
const std::string& instruction_set();
void select_instruction_set(const std::string& name);
bool is_intel();
const Kernels& kernels();

}  // namespace scv
