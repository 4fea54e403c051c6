// Sums along an edge list as it is given, for graphs too small to repay a layout.
// It adds in the order of the edges and rounds where torch's scatter does, so the bits are PyG's.
#include <stdexcept>

#include "kernels/dense.h"

namespace scv::SCV_ISA {
namespace {

// Each thread reads every edge, so few of them pay.
constexpr int64_t kMostThreads = 8;

int64_t checked_node(int64_t node, int64_t count) {
  if (uint64_t(node) >= uint64_t(count)) throw std::out_of_range("an edge names a missing node");
  return node;
}

// to = step(from, to), a vector at a time.
template <class T, class Step>
SCV_INLINE void update_row(const T* from, T* to, int64_t width, const Step& step) {
  int64_t f = 0;
  for (; f + kLanes<T> <= width; f += kLanes<T>) store(to + f, step(load(from + f), load(to + f)));
  if (f == width) return;
  store(to + f, step(load(from + f, width - f), load(to + f, width - f)), width - f);
}

// Divides each row by its number of edges, or by one.
template <class T>
void divide_by_degree(const DirectSum& args, const Dense& from, const Dense& to) {
  Buffer<T> degree(from.rows);
  std::memset(degree.data(), 0, degree.bytes());
  for (int64_t e = 0; e < args.edges; ++e) degree[checked_node(args.target[e], from.rows)] += 1;
  for (int64_t row = 0; row < from.rows; ++row) {
    const T divisor = degree[row] < 1 ? 1 : degree[row];
    update_row(from.row<T>(row), to.row<T>(row), from.width,
               [&](Vector<T> value, Vector<T>) SCV_INLINE_LAMBDA { return value / divisor; });
  }
}

// Computes rows [begin, end) of `out`.
template <class T>
void add_along_edges(const DirectSum& args, const Dense x, const Dense out, int64_t begin,
                     int64_t end) {
  const int64_t* reads = args.transposed ? args.target : args.source;
  const int64_t* writes = args.transposed ? args.source : args.target;
  const T* weights = static_cast<const T*>(args.weights);
  for (int64_t row = begin; row < end; ++row) {
    update_row(out.row<T>(row), out.row<T>(row), out.width,
               [](Vector<T>, Vector<T>) SCV_INLINE_LAMBDA { return Vector<T>{}; });
  }
  for (int64_t e = 0, edges = args.edges; e < edges; ++e) {
    const int64_t row = checked_node(writes[e], out.rows);
    if (uint64_t(row - begin) >= uint64_t(end - begin)) continue;
    const T* from = x.row<T>(checked_node(reads ? reads[e] : e, x.rows));
    const T weight = weights ? weights[e] : 1;
    update_row(from, out.row<T>(row), x.width,
               [&](Vector<T> value, Vector<T> sum) SCV_INLINE_LAMBDA {
                 value *= weight;
                 keep_in_register(value);  // Not fused with the addition.
                 return sum + value;
               });
  }
}

}  // namespace

void direct_sum(const DirectSum& args, int threads) {
  with_real_type(args.dtype, [&](auto zero) {
    using T = decltype(zero);
    Dense x = args.x;
    Scratch divided(args.mean && args.transposed ? x.rows * x.width * sizeof(T) : 0);
    if (args.mean && args.transposed) {
      x.data = divided.as<T>(), x.stride = x.width;
      divide_by_degree<T>(args, args.x, x);
    }
    // The rows are split as torch splits them, so they stay in one core's cache from step to step.
    const int64_t rows = args.out.rows;
    const int64_t worth = args.edges * x.width / limit(Limit::kDirectWork) + 1;
    const int64_t parts = smaller(smaller(threads, kMostThreads), worth);
    parallel_for(parts, threads, [&](int64_t part, int) {
      add_along_edges<T>(args, x, args.out, rows * part / parts, rows * (part + 1) / parts);
    });
    if (args.mean && !args.transposed) divide_by_degree<T>(args, args.out, args.out);
  });
}

}  // namespace scv::SCV_ISA
