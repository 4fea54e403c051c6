// Graph attention in one pass per group of rows: scores, a stable softmax and the weighted sum.
// Nothing is kept per edge beyond the group in hand. The layout must not be tiled.
#include "kernels/attention.h"

namespace scv::SCV_ISA {

template <class T>
class AttentionForward : AttentionKernel<T> {
  using Base = AttentionKernel<T>;
  using Base::args_, Base::channels_, Base::head_stride_, Base::L;
  using typename Base::HeadGroup;
  using typename Base::V;

 public:
  AttentionForward(const GroupedLayout& layout, const Attention& args, const Epilogue& epilogue,
                   int threads)
      : Base(args, threads),
        layout_(layout),
        averaged_(args.out.width != args.x.width),
        output_(args.out, epilogue, channels_ % L ? Writes::kUneven : Writes::kInOrder) {}

  void run() const {
    const int64_t state = 2 * L + this->group_stride_, per_row = vectors_in<T>(args_.heads) * state;
    const int64_t per_strip = layout_.height * per_row;
    const int64_t per_worker = per_strip + layout_.height * layout_.longest_row * L;
    Scratch work(this->threads_ * per_worker * sizeof(T));
    Scratch pieces(layout_.pieces * per_strip * sizeof(T));
    parallel_for(layout_.bands.size(), this->threads_, [&](int64_t b, int worker) {
      const Band& band = layout_.bands[b];
      T* own = work.as<T>() + worker * per_worker;
      T* states = band.piece < 0 ? own : pieces.as<T>() + band.piece * per_strip;
      with_height<T>(layout_, [&](auto h) {
        constexpr int H = decltype(h)::value;
        for_each_strip<H>(layout_, band, [&](const StripEdges<H>& edges) {
          for (int i = 0; i < H; ++i) output_.prefetch(edges.row(i), 0, args_.out.width);
          this->for_each_group([&](HeadGroup group) {
            attend(edges, group, own + per_strip, states + group.first / L * state, per_row);
          });
          for (int i = 0; i < H && band.piece < 0 && edges.has_row(i); ++i) {
            finish(edges.row(i), states + i * per_row, state);
          }
        });
      });
      for (const Gap gap : band.gaps) {
        for (int64_t i = 0; i < gap.count; ++i) write_empty(gap.first + i);
      }
    });
    for (const Hub& hub : layout_.hubs) {
      T* states = pieces.as<T>() + hub.first_piece * per_strip;
      this->for_each_group([&](HeadGroup group) {
        T* into = states + group.first / L * state;
        for (int64_t p = 1; p < hub.pieces; ++p) merge(into, into + p * per_strip, group);
      });
      finish(hub.row, states, state);
    }
  }

 private:
  // Leaves a state for each row, `stride` apart: each head's largest score, each head's sum of
  // exp(score - largest), and then the weighted sums, not yet divided.
  template <int H>
  void attend(const StripEdges<H>& edges, HeadGroup group, T* coefficients, T* states,
              int64_t stride) const {
    const Rows<T> source = this->source_.from_column(group.first);
    V target[H], largest[H], total[H] = {};
    SCV_UNROLL
    for (int i = 0; i < H; ++i) {
      target[i] = load(this->target_[edges.row(i)] + group.first);
      // Finite, so that a piece whose scores are all -inf weighs nothing instead of being NaN.
      largest[i] = broadcast(std::is_same_v<T, float> ? T(-__FLT_MAX__) : T(-__DBL_MAX__));
    }
    edges.for_each_nonzero([&](int i, const int32_t* col, int64_t k) SCV_INLINE_LAMBDA {
      source.prefetch(col[32], 1);
      const V raw = load(source[*col]) + target[i], score = raw * this->slope_at(raw);
      largest[i] = score > largest[i] ? score : largest[i];
      store(coefficients + k * L, score);
    });
    edges.for_each_nonzero([&](int i, const int32_t*, int64_t k) SCV_INLINE_LAMBDA {
      const V weight = exp_nonpositive(load(coefficients + k * L) - largest[i]);
      total[i] += weight;
      store(coefficients + k * L, this->dropped(weight, edges.edge[k], group));
    });
    SCV_UNROLL
    for (int i = 0; i < H; ++i) {
      store(states + i * stride, largest[i]);
      store(states + i * stride + L, total[i]);
    }
    this->weighted_sum(this->x_, edges, coefficients, group, states + 2 * L, stride);
  }

  void merge(T* into, const T* from, HeadGroup group) const {
    const V largest = maximum(load(into), load(from));
    const V ours = exp_nonpositive(load(into) - largest);
    const V theirs = exp_nonpositive(load(from) - largest);
    store(into, largest);
    store(into + L, ours * load(into + L) + theirs * load(from + L));
    for (int64_t f = 0; f < group.count * head_stride_; f += L) {
      const int64_t head = f / head_stride_, at = 2 * L + f;
      store(into + at, ours[head] * load(into + at) + theirs[head] * load(from + at));
    }
  }

  // Divides each head's sums by its total, and writes the heads side by side or their average.
  void finish(int64_t row, T* states, int64_t state_size) const {
    T* average = states + 2 * L;
    this->for_each_group([&](HeadGroup group) {
      T* state = states + group.first / L * state_size;
      const V inverse = 1 / load(state + L);
      if (args_.statistics.data) {
        T* statistics = args_.statistics.template row<T>(row) + group.first;
        store(statistics, load(state), group.count);
        store(statistics + args_.heads, inverse, group.count);
      }
      store(state + L, averaged_ ? inverse / T(args_.heads) : inverse);
      for (int64_t h = 0; h < group.count; ++h) {
        const int64_t head = group.first + h;
        for (int64_t f = 0; f < channels_; f += L) {
          V sum[1] = {state[L + h] * load(state + 2 * L + h * head_stride_ + f)};
          if (!averaged_) {
            output_.write(row, head * channels_ + f, sum, channels_ - f);
          } else {
            store(average + f, head > 0 ? sum[0] + load(average + f) : sum[0]);
          }
        }
      }
    });
    if (averaged_) output_.write(row, 0, average, channels_);
  }

  void write_empty(int64_t row) const {
    output_.write(row, 0, nullptr, args_.out.width);
    if (!args_.statistics.data) return;
    std::memset(args_.statistics.template row<T>(row), 0, 2 * args_.heads * sizeof(T));
  }

  const GroupedLayout& layout_;
  const bool averaged_;
  const Output<T> output_;
};

void attention(const GroupedLayout& layout, const Attention& args, const Epilogue& epilogue,
               int threads) {
  with_real_type(args.dtype, [&](auto element) {
    AttentionForward<decltype(element)>(layout, args, epilogue, threads).run();
  });
}

}  // namespace scv::SCV_ISA
