// The gradients of graph attention, with nothing stored per edge.
//
// For an edge j -> i with attention a, dropout factor d and leaky-ReLU slope s, and with g the
// gradient of the output, the gradient of its raw score is
//     a s (d <g_i, x_j> - <g_i, out_i>).
// Summed over a node's edges, the dot product moves outside the sum. So the gradients of the
// target and source terms each take one weighted sum and one dot product per node.
#pragma once

#include "kernels/attention.h"
#include "kernels/gradients.h"

namespace scv::SCV_ISA {

template <class T>
class AttentionBackward : AttentionKernel<T> {
  using Base = AttentionKernel<T>;
  using Base::args_, Base::channels_, Base::head_stride_, Base::L;
  using typename Base::HeadGroup;
  using typename Base::V;

 public:
  AttentionBackward(const Attention& args, const AttentionGradients& gradients, int threads)
      : Base(args, threads),
        gradients_(gradients),
        out_(args.out),
        out_gradient_(gradients.out),
        statistics_(args.statistics) {}

  void run(const RunLayout& layout, const RunLayout& transposed) const {
    const int64_t longest = layout.longest_run + transposed.longest_run;
    const int64_t per_worker = this->group_stride_ + 2 * longest * L;
    Scratch work(this->threads_ * per_worker * sizeof(T));
    this->for_each_group([&](HeadGroup group) {
      // All that an edge needs of its target, side by side so that it takes the fewest misses.
      Scratch records((layout.shape.rows * 4 * group.count + L) * sizeof(T));
      const auto sweep = [&](const RunLayout& over, auto visit) {
        for_each_band_alone(over, this->threads_, [&](const Band& band, int worker) {
          for_each_run(over, band, [&](int64_t node, int64_t begin, int64_t end) {
            const Edges edges{over.col.data() + begin, over.edge.data() + begin, end - begin};
            (this->*visit)(node, edges, group, records.as<T>(), work.as<T>() + worker * per_worker);
          });
        });
      };
      sweep(layout, &AttentionBackward::visit_target);
      sweep(transposed, &AttentionBackward::visit_source);
    });
  }

 private:
  struct Edges {
    const int32_t *neighbour, *id;
    int64_t count;
  };

  // Per head, the dot product of a node's row with `other`, whose heads lie `stride` apart.
  V dot_heads(const T* row, const T* other, int64_t stride, HeadGroup group) const {
    T dots[L] = {};
    for (int64_t h = 0; h < group.count; ++h) {
      dots[h] = dot(row + (group.first + h) * channels_, other + h * stride, channels_);
    }
    return load(dots);
  }

  void visit_target(int64_t node, Edges edges, HeadGroup group, T* records, T* work) const {
    T *sums = work, *coefficients = work + this->group_stride_;
    const T* gradient = out_gradient_[node];
    const V target = load(this->target_[node] + group.first);
    const V largest = load(statistics_[node] + group.first);
    const V inverse = load(statistics_[node] + args_.heads + group.first);
    const V centre = dot_heads(gradient, out_[node] + group.first * channels_, channels_, group);
    T* record = records + node * 4 * group.count;
    for (const V field : {target, largest, inverse, centre}) {
      store(record, field, group.count);
      record += group.count;
    }

    const Rows<T> source = this->source_.from_column(group.first);
    V total{};
    for (int64_t k = 0; k < edges.count; ++k) {
      source.prefetch(edges.neighbour[k + 32], 1);
      const V raw = load(source[edges.neighbour[k]]) + target, slope = this->slope_at(raw);
      const V sloped = attention_of(raw, slope, largest, inverse) * slope;
      total += sloped;
      store(coefficients + k * L, this->dropped(sloped, edges.id[k], group));
    }
    this->weighted_sum(this->x_, edges.neighbour, edges.count, coefficients, group, sums);
    add_to(gradients_.target.template row<T>(node) + group.first,
           dot_heads(gradient, sums, head_stride_, group) - centre * total, group.count);
  }

  void visit_source(int64_t node, Edges edges, HeadGroup group, T* records, T* work) const {
    T *sums = work, *plain = work + this->group_stride_, *sloped = plain + edges.count * L;
    const Rows<T> targets{records, records, 4 * group.count, kMaxIndex};
    const V source = load(this->source_[node] + group.first);
    V total{};
    for (int64_t k = 0; k < edges.count; ++k) {
      targets.prefetch(edges.neighbour[k + 24], 4 * group.count);
      const auto field = [&](int i) { return load(targets[edges.neighbour[k]] + i * group.count); };
      const V raw = source + field(0), slope = this->slope_at(raw);
      const V attention = attention_of(raw, slope, field(1), field(2));
      const V kept = this->dropped(attention, edges.id[k], group);
      total += attention * slope * field(3);
      store(plain + k * L, kept);
      store(sloped + k * L, kept * slope);
    }

    this->weighted_sum(out_gradient_, edges.neighbour, edges.count, plain, group, sums);
    for (int64_t h = 0; h < group.count; ++h) {
      T* to = gradients_.x.template row<T>(node) + (group.first + h) * channels_;
      for (int64_t f = 0; f < channels_; f += L) {
        add_to(to + f, load(sums + h * head_stride_ + f), channels_ - f);
      }
    }
    this->weighted_sum(out_gradient_, edges.neighbour, edges.count, sloped, group, sums);
    add_to(gradients_.source.template row<T>(node) + group.first,
           dot_heads(this->x_[node], sums, head_stride_, group) - total, group.count);
  }

  static SCV_INLINE V attention_of(V raw, V slope, V largest, V inverse) {
    // A select keeps the compiler from fusing the product into the subtraction: the score must
    // round as it did in the forward pass, or huge scores would no longer cancel.
    const V score = raw > 0 ? raw : raw * slope;
    return exp_nonpositive(score - largest) * inverse;
  }

  const AttentionGradients& gradients_;
  const Readable<T> out_, out_gradient_, statistics_;
};

inline void attention_backward(const RunLayout& layout, const RunLayout& transposed,
                               const Attention& args, const AttentionGradients& gradients,
                               int threads) {
  with_real_type(args.dtype, [&](auto element) {
    AttentionBackward<decltype(element)>(args, gradients, threads).run(layout, transposed);
  });
}

}  // namespace scv::SCV_ISA
