// Runs an edge program over a walk, in blocks of edges whose values stay in the cache.
#include <algorithm>

#include "kernels/edge_block.h"

namespace scv::SCV_ISA {
namespace {

template <class T>
class EdgePassKernel {
  using Block = EdgeBlock<T>;

 public:
  EdgePassKernel(const EdgeWalk& walk, const EdgeProgram& program, const EdgePass& pass)
      : walk_(walk),
        steps_(program.steps),
        pass_(pass),
        block_(edges_per_block(program)),
        working_width_(program.working_width),
        weights_(steps_.size()) {
    for (size_t at = 0; at < steps_.size(); ++at) {
      if (steps_[at].is_linear()) weights_[at] = packed_weights(steps_[at]);
    }
  }

  void run(int threads) const {
    Buffer<T> memory(threads * block_ * working_width_);
    Buffer<const T*> rows(threads * block_ * steps_.size());
    parallel_for(pass_.parts, threads, [&](int64_t part, int worker) {
      run_part(part,
               {&memory[worker * block_ * working_width_], &rows[worker * block_ * steps_.size()]});
    });
  }

 private:
  // One thread's: the steps' values, and where each edge's value of each step lies.
  struct Workspace {
    T* memory;
    const T** rows;
  };

  static int64_t edges_per_block(const EdgeProgram& program) {
    const int64_t bytes =
        limit(program.multiplies ? Limit::kLinearBlockBytes : Limit::kEdgeBlockBytes);
    const int64_t tiles = bytes / (Block::kTileRows * (program.working_width + 1) * sizeof(T));
    return Block::kTileRows * (tiles < 1 ? 1 : smaller(tiles, 16));
  }

  Buffer<T> packed_weights(const EdgeStep& step) const {
    const Dense& weights = pass_.inputs[step.slot];
    const int64_t depth = steps_[step.args[0]].width, stride = padded<T>(step.width);
    Buffer<T> packed(depth * stride);
    std::memset(packed.data(), 0, packed.bytes());
    for (int64_t k = 0; k < depth; ++k) {
      for (int64_t f = 0; f < step.width; ++f) {
        packed[k * stride + f] =
            step.op == EdgeOp::kLinear ? weights.row<T>(f)[k] : weights.row<T>(k)[f];
      }
    }
    return packed;
  }

  void run_part(int64_t part, Workspace space) const {
    const int64_t begin = walk_.start_of(part, pass_.parts);
    const int64_t end = walk_.start_of(part + 1, pass_.parts);
    // Lanes past a value's width are computed on too, and garbage there could be slow subnormals.
    std::memset(space.memory, 0, block_ * working_width_ * sizeof(T));
    for (size_t at = 0; at < steps_.size(); ++at) {
      steps_[at].is_output() ? clear_output(steps_[at], part, begin, end) : place(at, space);
    }
    for (int64_t first = begin; first < end; first += block_) {
      for (size_t at = 0; at < steps_.size(); ++at) {
        run_step(at, space, part, first, smaller(block_, end - first));
      }
    }
  }

  void place(size_t at, Workspace space) const {
    const EdgeStep& step = steps_[at];
    T* own = space.memory + step.offset * block_;
    const int64_t stride = step.is_shared() && step.width % kLanes<T> == 0 ? 0 : step.width;
    for (int64_t e = 0; e < block_; ++e) space.rows[at * block_ + e] = own + e * stride;
    if (step.op == EdgeOp::kNumber)
      std::fill_n(own, stride * (block_ - 1) + step.width, step.number);
    for (int64_t e = 0; step.op == EdgeOp::kSame && e < (stride ? block_ : 1); ++e) {
      Block::copy(pass_.inputs[step.slot].row<T>(0), own + e * stride, step.width);
    }
  }

  // Zeroes the rows that only this part adds to: its own copy, or its share of the sorted side.
  void clear_output(const EdgeStep& step, int64_t part, int64_t begin, int64_t end) const {
    if (step.op == EdgeOp::kStore) return;
    const Dense& out = pass_.outputs[step.slot];
    int64_t first = out.rows / pass_.parts * part, last = first + out.rows / pass_.parts;
    if (is_sorted_for(step)) {
      const auto node_at = [&](int64_t k) -> int64_t {
        return k == walk_.shape.nnz ? out.rows : walk_.index(walk_.sorted_by)[k];
      };
      first = begin == 0 ? 0 : node_at(begin);
      last = end == 0 && part + 1 < pass_.parts ? 0 : node_at(end);
    }
    for (int64_t slot = step.slot; slot <= step.slot + counts_ties(step); ++slot) {
      for (int64_t row = first; row < last; ++row) {
        std::memset(pass_.outputs[slot].row<T>(row), 0, step.width * sizeof(T));
      }
    }
  }

  bool is_sorted_for(const EdgeStep& step) const {
    return step.op != EdgeOp::kOuter && side_of(step.op) == walk_.sorted_by;
  }

  void run_step(size_t at, Workspace space, int64_t part, int64_t first, int64_t edges) const {
    const EdgeStep& step = steps_[at];
    T* own = space.memory + step.offset * block_;
    if (step.is_shared()) return;
    if (step.is_load()) return read(step, own, space.rows + at * block_, first, edges);
    const Block block(edges, own, step.width);
    const auto arg = [&](size_t i) {
      return BlockValue<T>{space.rows + step.args[i] * block_, steps_[step.args[i]].width};
    };
    if (step.is_elementwise()) {
      return block.elementwise(step.op, T(step.number), arg(0), arg(step.args.size() - 1));
    }
    if (step.is_linear()) return block.multiply(arg(0), weights_[at].data());
    if (step.is_output()) {
      return write(step, block, arg(0), arg(step.args.size() - 1), part, first, edges);
    }
    int64_t done = 0;
    if (step.op == EdgeOp::kUnpick) block.clear();
    for (const Run& run : step.runs) {
      if (step.op == EdgeOp::kPick) block.pick(arg(0), run, done);
      if (step.op == EdgeOp::kUnpick) block.unpick(arg(0), run, done);
      done += run.length;
    }
    for (size_t i = 0, to = 0; step.op == EdgeOp::kJoin && i < step.args.size(); ++i) {
      block.pick(arg(i), {0, arg(i).width, false}, to);
      to += arg(i).width;
    }
  }

  // Rows of whole vectors are read where they lie. Others are copied together.
  void read(const EdgeStep& step, T* own, const T** rows, int64_t first, int64_t edges) const {
    const Dense in = pass_.inputs[step.slot];
    const int32_t* index = index_for(step.op) + first;
    if (in.width % kLanes<T> == 0) {
      for (int64_t e = 0; e < edges; ++e) rows[e] = in.row<T>(index[e]);
    } else {
      with_width(in.width, [&](auto width) SCV_INLINE_LAMBDA {
        for (int64_t e = 0; e < edges; ++e) copy(in.row<T>(index[e]), own + e * width, width);
      });
    }
    prefetch(in.row<T>(0), in, step.op, first + edges);
  }

  void write(const EdgeStep& step, const Block& block, BlockValue<T> a, BlockValue<T> b,
             int64_t part, int64_t first, int64_t edges) const {
    const Dense& out = pass_.outputs[step.slot];
    const int32_t* index = index_for(step.op) + first;
    if (step.op == EdgeOp::kStore) {
      const Dense to = out;
      with_width(a.width, [&](auto width) SCV_INLINE_LAMBDA {
        for (int64_t e = 0; e < edges; ++e) copy(a.row[e], to.row<T>(index[e]), width);
      });
      return prefetch(out.row<T>(0), out, step.op, first + edges);
    }
    if (step.op == EdgeOp::kMaxToRow) {
      const Dense ties = counts_ties(step) ? pass_.outputs[step.slot + 1] : Dense{};
      return block.max_to(a, index, first > 0 ? index[-1] : -1, out, ties);
    }
    T* to = out.row<T>(is_sorted_for(step) ? 0 : out.rows / pass_.parts * part);
    if (step.op == EdgeOp::kOuter) return block.add_products(a, b, to, out.stride);
    block.add_to(a, index, to, out.stride);
    prefetch(to, out, step.op, first + edges);
  }

  // The usual numbers of heads come as constants, which makes copying them one move.
  template <class Body>
  static SCV_INLINE void with_width(int64_t width, const Body& body) {
    if (width == 1) return body(std::integral_constant<int, 1>{});
    if (width == 2) return body(std::integral_constant<int, 2>{});
    if (width == 4) return body(std::integral_constant<int, 4>{});
    width == 8 ? body(std::integral_constant<int, 8>{}) : body(width);
  }
  template <int kWidth>
  static SCV_INLINE void copy(const T* from, T* to, std::integral_constant<int, kWidth>) {
    std::memcpy(to, from, kWidth * sizeof(T));
  }
  static SCV_INLINE void copy(const T* from, T* to, int64_t width) { Block::copy(from, to, width); }

  // Fetches the rows that the next block will need, unless they come in order.
  SCV_INLINE void prefetch(const T* data, const Dense& like, EdgeOp op, int64_t next) const {
    // The CPU runs far enough ahead of a loop over rows shorter than a cache line.
    if (side_of(op) == walk_.sorted_by || like.width * sizeof(T) < 64) return;
    const int32_t* index = index_for(op);
    const int64_t bytes = like.width * sizeof(T), end = smaller(next + block_, walk_.shape.nnz);
    for (int64_t k = next; k < end; ++k) {
      const char* row = reinterpret_cast<const char*>(data + index[k] * like.stride);
      for (int64_t byte = 0; byte < bytes; byte += 64) __builtin_prefetch(row + byte, 0, 2);
    }
  }

  const int32_t* index_for(EdgeOp op) const {
    return side_of(op) == Side::kNeither ? walk_.edge.data() : walk_.index(side_of(op));
  }

  const EdgeWalk& walk_;
  const std::vector<EdgeStep>& steps_;
  const EdgePass& pass_;
  const int64_t block_, working_width_;
  std::vector<Buffer<T>> weights_;  // Per step.
};

}  // namespace

void edge_pass(const EdgeWalk& walk, const EdgeProgram& program, const EdgePass& pass,
               int threads) {
  with_real_type(pass.dtype, [&](auto element) {
    EdgePassKernel<decltype(element)>(walk, program, pass).run(threads);
  });
}

}  // namespace scv::SCV_ISA
