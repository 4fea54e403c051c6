#include "edges/kernel.h"

#include <algorithm>
#include <cstring>

#include "support/parallel.h"

namespace scv {
namespace {

// One task's view of the arrays, and its scratch.
class Part {
 public:
  Part(const EdgeKernel& kernel, const EdgePass& pass, int64_t part, int worker)
      : kernel_(kernel),
        scratch_(pass.scratch.row<char>(0) + worker * pass.scratch.stride * kernel.itemsize) {
    std::memset(scratch_, 0, pass.scratch.width * kernel.itemsize);
    for (size_t at = 0; at < pass.arrays.size(); ++at) {
      const Dense& array = pass.arrays[at];
      const int64_t stride = array.stride * kernel.itemsize, rows = array.rows / pass.parts;
      const bool has_copies = kernel.arrays[at].has_copies();
      operands_.push_back({array.row<char>(0) + has_copies * part * rows * stride, stride});
      if (has_copies) clear(at, 0, rows);
    }
  }

  void run(size_t code, const int32_t* own, const int32_t* other = nullptr,
           const int32_t* edge = nullptr, int64_t count = 0, int64_t height = 1) {
    kernel_.code[code](operands_.data(), scratch_, own, other, edge, count, height);
  }

  // Gives zeros to rows that have no edges.
  void clear_own(int64_t first, int64_t count) const {
    for (size_t at = 0; count > 0 && at < operands_.size(); ++at) {
      const EdgeArray& array = kernel_.arrays[at];
      if (array.is_output && array.role == Role::kOwn) clear(at, first, count);
    }
  }

  Dense in_records(int64_t offset, int64_t edges, int64_t width) {
    return {&scratch_[(kernel_.shared + offset) * kernel_.itemsize], edges, width, kernel_.record};
  }

  Dense fixed(size_t at) const {
    const EdgeArray& array = kernel_.arrays[at];
    return {operands_[at].data, array.rows, array.width, operands_[at].stride / kernel_.itemsize};
  }

 private:
  void clear(size_t at, int64_t first, int64_t count) const {
    const auto [data, stride] = operands_[at];
    const int64_t bytes = kernel_.arrays[at].width * kernel_.itemsize;
    if (bytes == stride) return void(std::memset(data + first * stride, 0, count * bytes));
    for (int64_t row = first; row < first + count; ++row) std::memset(data + row * stride, 0, bytes);
  }

  const EdgeKernel& kernel_;
  char* const scratch_;
  std::vector<Operand> operands_;
};

// A linear map's weights as the kernel of blocks takes them: a padded row for each input.
template <class T>
Buffer<char> packed(const Dense& weights, bool transposes, Dense& view) {
  const int64_t depth = transposes ? weights.width : weights.rows;
  const int64_t width = transposes ? weights.rows : weights.width;
  const int64_t stride = (width + kBlockAlignment - 1) / kBlockAlignment * kBlockAlignment;
  Buffer<char> memory(depth * stride * sizeof(T));
  std::memset(memory.data(), 0, memory.bytes());
  view = {memory.data(), depth, width, stride};
  for (int64_t k = 0; k < depth; ++k) {
    for (int64_t f = 0; f < width; ++f) {
      view.row<T>(k)[f] = transposes ? weights.row<T>(f)[k] : weights.row<T>(k)[f];
    }
  }
  return memory;
}

int64_t edges_per_block(const EdgeKernel& kernel) {
  const int64_t tile_bytes = kBlockTileRows * (kernel.record + 1) * kernel.itemsize;
  return kBlockTileRows * std::clamp<int64_t>(limit(Limit::kEdgeBlockBytes) / tile_bytes, 1, 16);
}

class WalkPass {
 public:
  WalkPass(const EdgeKernel& kernel, const EdgeWalk& walk, const EdgePass& pass)
      : kernel_(kernel),
        walk_(walk),
        pass_(pass),
        dtype_(kernel.itemsize == 4 ? DType::kFloat32 : DType::kFloat64),
        own_(walk.index(walk.sorted_by)),
        other_(walk.index(walk.sorted_by == Side::kCol ? Side::kRow : Side::kCol)),
        block_(edges_per_block(kernel)),
        weights_(kernel.products.size()) {
    for (size_t at = 0; at < weights_.size(); ++at) {
      const EdgeProduct& product = kernel.products[at];
      if (product.kind == EdgeProduct::kOuter) continue;
      const auto pack = dtype_ == DType::kFloat32 ? packed<float> : packed<double>;
      memory_.push_back(
          pack(pass.arrays[product.array], product.kind == EdgeProduct::kLinear, weights_[at]));
    }
  }

  void run_part(int64_t number, int worker) const {
    Part part(kernel_, pass_, number, worker);
    const int64_t parts = pass_.parts;
    const int64_t begin = walk_.start_of(number, parts), end = walk_.start_of(number + 1, parts);
    const int64_t nnz = walk_.shape.nnz;
    const bool is_sorted = walk_.sorted_by != Side::kNeither;
    const auto before = [&](int64_t k) -> int64_t { return k > 0 ? own_[k - 1] : -1; };
    for (int64_t first = begin; first < end; first += block_) {
      const int64_t last = std::min(first + block_, end);
      for (int64_t k = first; is_sorted && k < last; ++k) {
        if (own_[k] == before(k)) continue;
        part.clear_own(before(k) + 1, own_[k] - before(k) - 1);
        part.run(kStart, own_ + k);
      }
      run_block(part, first, last - first);
      for (int64_t k = first; is_sorted && k < last; ++k) {
        if (k + 1 == nnz || own_[k + 1] != own_[k]) part.run(kFinish, own_ + k);
      }
    }
    if (is_sorted && number + 1 == parts) {
      part.clear_own(before(nnz) + 1, walk_.nodes(walk_.sorted_by) - before(nnz) - 1);
    }
  }

 private:
  static constexpr size_t kStart = 0, kFinish = 1, kFirstSegment = 2;

  void run_block(Part& part, int64_t first, int64_t edges) const {
    size_t next = 0;
    for (size_t code = kFirstSegment; code < kernel_.code.size(); ++code) {
      part.run(code, own_ + first, other_ + first, walk_.edge.data() + first, edges);
      for (; next < weights_.size() && kernel_.products[next].segment + kFirstSegment == code;
           ++next) {
        const EdgeProduct& product = kernel_.products[next];
        const bool is_outer = product.kind == EdgeProduct::kOuter;
        const Dense matrix = is_outer ? part.fixed(product.array) : weights_[next];
        const Dense a = part.in_records(product.first, edges, matrix.rows);
        const Dense b = part.in_records(product.second, edges, matrix.width);
        (is_outer ? kernels().add_outer_products : kernels().multiply_block)(dtype_, a, matrix, b);
      }
    }
  }

  const EdgeKernel& kernel_;
  const EdgeWalk& walk_;
  const EdgePass& pass_;
  const DType dtype_;
  const int32_t *const own_, *const other_;
  const int64_t block_;
  std::vector<Dense> weights_;  // Per product.
  std::vector<Buffer<char>> memory_;
};

}  // namespace

int64_t EdgeKernel::scratch_size() const {
  return std::max(shared + edges_per_block(*this) * record, kBlockAlignment);
}

void edge_pass(const EdgeKernel& kernel, const GroupedLayout& layout, const EdgePass& pass) {
  const int64_t bands = layout.bands.size(), parts = pass.parts;
  parallel_for(parts, pass.scratch.rows, [&](int64_t number, int worker) {
    Part part(kernel, pass, number, worker);
    for (int64_t b = bands * number / parts; b < bands * (number + 1) / parts; ++b) {
      const Band& band = layout.bands[b];
      const auto run = [&](const std::vector<int32_t>& strips) {
        part.run(0, strips.data(), layout.col.data() + band.first, layout.edge.data() + band.first,
                 strips.size(), layout.height);
      };
      for (const Gap gap : band.gaps) part.clear_own(gap.first, gap.count);
      if (band.piece < 0) {
        run(band.strips);
        continue;
      }
      // A hub's pieces lie one after another, and its first takes them all as one strip.
      const auto row_of = [&](int64_t at) { return layout.bands[at].strips[1]; };
      if (band.piece > 0 && layout.bands[b - 1].piece >= 0 && row_of(b - 1) == row_of(b)) continue;
      std::vector<int32_t> whole = band.strips;
      for (int64_t at = b + 1; at < bands && layout.bands[at].piece >= 0; ++at) {
        if (row_of(at) != row_of(b)) break;
        whole[layout.height + 1] += layout.bands[at].strips[layout.height + 1];
      }
      run(whole);
    }
  });
}

void edge_pass(const EdgeKernel& kernel, const EdgeWalk& walk, const EdgePass& pass) {
  const WalkPass walker(kernel, walk, pass);
  parallel_for(pass.parts, pass.scratch.rows,
               [&](int64_t part, int worker) { walker.run_part(part, worker); });
}

}  // namespace scv
