// Dropout with torch's own random numbers, many at a time.
//
// torch takes two words of its Mersenne Twister (Matsumoto and Nishimura, 1998) for each element,
// and keeps the element if the low 21 bits of the first and all of the second, read as a 53-bit
// fraction, are below the probability of keeping.
#include "kernels/dense.h"

namespace scv::SCV_ISA {
namespace {

constexpr int L = kLanes<float>;
constexpr int64_t kState = Twister::kWords, kMiddle = 397;
constexpr uint32_t kHighBits = (1 << 21) - 1;

template <class W>
SCV_INLINE W tempered(W word) {
  word ^= word >> 11;
  word ^= word << 7 & 0x9d2c5680;
  word ^= word << 15 & 0xefc60000;
  return word ^ word >> 18;
}

// Continues the sequence, whose last kState words end at `end`, by `count` more.
void extend(uint32_t* end, int64_t count) {
  for (uint32_t* from = end - kState; from < end - kState + count; from += L) {
    const Words low = read_bytes<Words>(from + 1);
    const Words joined = (read_bytes<Words>(from) & 0x80000000) | (low & 0x7fffffff);
    const Words next = read_bytes<Words>(from + kMiddle) ^ joined >> 1 ^ (-(low & 1) & 0x9908b0df);
    std::memcpy(from + kState, &next, sizeof next);
  }
}

// The bits of 16 elements, from their 32 words. An element's second word matters only when its
// first ties with the threshold's, once in two million.
SCV_INLINE uint16_t decide(const uint32_t* words, uint64_t threshold) {
  const uint32_t high = uint32_t(threshold >> 32);
  uint32_t kept = 0, kept_or_tied = 0;
  SCV_UNROLL
  for (int i = 0; i < 16; i += L) {
    const Words pairs[] = {read_bytes<Words>(words + 2 * i), read_bytes<Words>(words + 2 * i + L)};
    const Words first = tempered(alternate_lanes<0>(pairs[0], pairs[1])) & kHighBits;
    kept |= lanes_below(first, high) << i, kept_or_tied |= lanes_below(first, high + 1) << i;
  }
  for (uint32_t tied = kept ^ kept_or_tied; __builtin_expect(tied, 0); tied &= tied - 1) {
    const int i = __builtin_ctz(tied);
    kept |= uint32_t{tempered(words[2 * i + 1]) < uint32_t(threshold)} << i;
  }
  return uint16_t(kept);
}

}  // namespace

void draw_mask(Twister& twister, double keep, int64_t count, uint16_t* mask) {
  // Four states' worth of words at a time, which stay in the first-level cache.
  constexpr int64_t kBatch = 4 * kState;
  static_assert(kBatch % 32 == 0 && kState % L == 0);
  const uint64_t threshold = uint64_t(__builtin_ceil(keep * 0x1p53));
  alignas(64) uint32_t words[kState + kBatch];
  std::memcpy(words, twister.word, sizeof twister.word);
  for (int64_t left = 2 * count; left > 0; left -= kBatch) {
    const int64_t used = smaller(left, kBatch), end = twister.used + used;
    // Whole states, as torch makes them, and enough for a last, partial group of 16.
    extend(words + kState, smaller(kBatch, (end + 31) / kState * kState));
    for (int64_t i = 0; i < used; i += 32) *mask++ = decide(words + twister.used + i, threshold);
    const int64_t passed = left > kBatch ? kBatch : (end - 1) / kState * kState;
    std::memmove(words, words + passed, sizeof twister.word);
    twister.used = end - passed;
  }
  std::memcpy(twister.word, words, sizeof twister.word);
}

void apply_mask(const uint16_t* mask, float scale, const float* x, float* out, int64_t count,
                int threads) {
  const Floats factor = broadcast(scale);
  // Each task starts with a word of the mask.
  parallel_ranges(count, 16 * light_grain(4), threads, [=](int64_t begin, int64_t end) {
    // Multiplied, not selected, so that a dropped infinity becomes NaN as in torch.
    int64_t i = begin;
    for (; i + L <= end; i += L) {
      const Floats factors = lanes_from_bits(mask[i >> 4] >> (i & 15), factor);
      store(out + i, x ? load(x + i) * factors : factors);
    }
    for (; i < end; ++i) out[i] = (x ? x[i] : 1) * (mask[i >> 4] >> (i & 15) & 1 ? scale : 0);
  });
}

}  // namespace scv::SCV_ISA
