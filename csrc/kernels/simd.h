// Vectors of the instruction set that this file is being compiled for. All intrinsics live here.
#pragma once

#include <cstdint>
#include <cstring>
#include <initializer_list>
#include <type_traits>
#include <utility>

#if defined(__AVX2__)
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

#define SCV_INLINE inline __attribute__((always_inline))
#define SCV_INLINE_LAMBDA __attribute__((always_inline))
// Loops over an array of vectors must be unrolled for the array to live in registers.
#define SCV_UNROLL _Pragma("GCC unroll 24")

namespace scv::SCV_ISA {

#if defined(__AVX512F__)
constexpr int kVectorBytes = 64, kRegisters = 32;
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32, kRegisters = 16;
#elif defined(__aarch64__)
constexpr int kVectorBytes = 16, kRegisters = 32;
#else
constexpr int kVectorBytes = 16, kRegisters = 16;
#endif

enum class BFloat16 : uint16_t {};
enum class Float16 : uint16_t {};

typedef float Floats __attribute__((vector_size(kVectorBytes)));
typedef double Doubles __attribute__((vector_size(kVectorBytes)));
typedef int32_t Ints __attribute__((vector_size(kVectorBytes)));
typedef int64_t Longs __attribute__((vector_size(kVectorBytes)));
typedef uint32_t Words __attribute__((vector_size(kVectorBytes)));
typedef uint16_t HalfWords __attribute__((vector_size(kVectorBytes / 2)));

// Elements of type T are accumulated as Real<T>, kLanes<T> at a time in a Vector<T>.
template <class T>
using Real = std::conditional_t<std::is_same_v<T, double>, double, float>;
template <class T>
using Vector = std::conditional_t<std::is_same_v<T, double>, Doubles, Floats>;
// Signed, with lanes of the same size. Comparing two vectors gives these.
template <class T>
using Integers = std::conditional_t<std::is_same_v<T, double>, Longs, Ints>;
template <class T>
constexpr int kLanes = kVectorBytes / sizeof(Real<T>);

template <class T>
constexpr int64_t vectors_in(int64_t width) {
  return (width + kLanes<T> - 1) / kLanes<T>;
}
template <class T>
constexpr int64_t padded(int64_t width) {
  return vectors_in<T>(width) * kLanes<T>;
}
SCV_INLINE int64_t smaller(int64_t a, int64_t b) { return a < b ? a : b; }

template <class R>
SCV_INLINE Vector<R> broadcast(R value) {
  return value - Vector<R>{};  // Unlike adding zero, this keeps -0 and compiles to nothing.
}

// Stops the compiler from loading a vector again for each of its uses, or fusing the step that made
// it with the next.
template <class V>
SCV_INLINE void keep_in_register([[maybe_unused]] V& value) {
#if defined(__x86_64__)
  asm("" : "+v"(value));
#elif defined(__aarch64__)
  asm("" : "+w"(value));
#endif
}

template <class V>
SCV_INLINE V read_bytes(const void* from) {
  V value;
  std::memcpy(&value, from, sizeof value);
  return value;
}

SCV_INLINE Words widen(HalfWords halves) {
#if defined(__AVX512F__)
  return Words(_mm512_maskz_cvtepu16_epi32(0xffff, __m256i(halves)));
#elif defined(__AVX2__)
  return Words(_mm256_cvtepu16_epi32(__m128i(halves)));
#else
  return __builtin_convertvector(halves, Words);
#endif
}

SCV_INLINE Floats from_float16(HalfWords halves) {
#if defined(__AVX512F__)
  return _mm512_maskz_cvtph_ps(0xffff, __m256i(halves));
#elif defined(__AVX2__)
  return _mm256_cvtph_ps(__m128i(halves));
#elif defined(__aarch64__)
  return vcvt_f32_f16(float16x4_t(halves));
#else
  const Words bits = widen(halves), magnitude = bits & 0x7fff;
  // The multiplication moves the exponent's bias and normalises subnormals.
  const Words finite = Words(Floats(magnitude << 13) * 0x1p112f);
  return Floats((magnitude >= 0x7c00 ? finite | 0x7f800000 : finite) | (bits & 0x8000) << 16);
#endif
}

SCV_INLINE HalfWords to_float16(Floats values) {
#if defined(__AVX512F__)
  return HalfWords(_mm512_maskz_cvtps_ph(0xffff, values, _MM_FROUND_TO_NEAREST_INT));
#elif defined(__AVX2__)
  return HalfWords(_mm256_cvtps_ph(values, _MM_FROUND_TO_NEAREST_INT));
#elif defined(__aarch64__)
  return HalfWords(vcvt_f16_f32(values));
#else
  const Words magnitude = Words(values) & 0x7fffffff;
  const Words normal = (magnitude - (112 << 23) + 0xfff + (magnitude >> 13 & 1)) >> 13;
  // Adding one half leaves exactly the subnormal's bits at the bottom of the mantissa.
  const Words subnormal = Words(Floats(magnitude) + 0.5f) - 0x3f000000;
  Words bits = magnitude < (113 << 23) ? subnormal : normal;
  bits = magnitude >= (143 << 23) ? Words{} + 0x7c00 : bits;
  bits = values != values ? Words{} + 0x7e00 : bits;
  return __builtin_convertvector(bits | (Words(values) >> 16 & 0x8000), HalfWords);
#endif
}

SCV_INLINE HalfWords to_bfloat16(Floats values) {
  const Words bits = Words(values), nearest_even = (bits + 0x7fff + (bits >> 16 & 1)) >> 16;
  return __builtin_convertvector(values != values ? Words{} + 0x7fc0 : nearest_even, HalfWords);
}

template <class T>
SCV_INLINE Vector<T> load(const T* from) {
  if constexpr (std::is_same_v<T, BFloat16>) {
    return Floats(widen(read_bytes<HalfWords>(from)) << 16);
  } else if constexpr (std::is_same_v<T, Float16>) {
    return from_float16(read_bytes<HalfWords>(from));
  } else {
    return read_bytes<Vector<T>>(from);
  }
}

template <class T>
SCV_INLINE auto encode(Vector<T> values) {
  if constexpr (std::is_same_v<T, BFloat16>) {
    return to_bfloat16(values);
  } else if constexpr (std::is_same_v<T, Float16>) {
    return to_float16(values);
  } else {
    return values;
  }
}

template <class T>
SCV_INLINE void store(T* to, Vector<T> values) {
  const auto encoded = encode<T>(values);
  std::memcpy(to, &encoded, sizeof encoded);
}

#if defined(__AVX2__) && !defined(__AVX512F__)
SCV_INLINE __m256i first_words(int64_t count) {
  return _mm256_cmpgt_epi32(_mm256_set1_epi32(count), _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7));
}
#endif

// Loads the first `count` lanes, or all if there are no more than that. The others are zero.
template <class R>
SCV_INLINE Vector<R> load(const R* from, int64_t count) {
  static_assert(std::is_same_v<R, Real<R>>);
  if (count >= kLanes<R>) return load(from);
#if defined(__AVX512F__)
  return Vector<R>(_mm512_maskz_loadu_epi32((1u << count * sizeof(R) / 4) - 1, from));
#elif defined(__AVX2__)
  const float* words = reinterpret_cast<const float*>(from);
  return Vector<R>(_mm256_maskload_ps(words, first_words(count * sizeof(R) / 4)));
#else
  Vector<R> values{};
  for (int lane = 0; lane < count; ++lane) values[lane] = from[lane];
  return values;
#endif
}

// Stores the first `count` lanes, or all if there are no more than that.
template <class T>
SCV_INLINE void store(T* to, Vector<T> values, int64_t count) {
  if (count >= kLanes<T>) return store(to, values);
  const auto encoded = encode<T>(values);
#if defined(__AVX512F__)
  if constexpr (sizeof(T) == 2) {
    _mm256_mask_storeu_epi16(to, (1u << count) - 1, __m256i(encoded));
  } else {
    _mm512_mask_storeu_epi32(to, (1u << count * sizeof(T) / 4) - 1, __m512i(encoded));
  }
#else
  // In pieces of fixed sizes, which spares a call. AVX2's masked store is slow on AMD's CPUs.
  const char* from = reinterpret_cast<const char*>(&encoded);
  char* out = reinterpret_cast<char*>(to);
  SCV_UNROLL
  for (size_t piece = sizeof encoded / 2; piece >= sizeof(T); piece /= 2) {
    if (!(count * sizeof(T) & piece)) continue;
    std::memcpy(out, from, piece);
    from += piece, out += piece;
  }
#endif
}

// Whether `stream` exists for T.
#if defined(__AVX2__)
template <class T>
constexpr bool kCanStream = std::is_same_v<T, float>;
#else
template <class T>
constexpr bool kCanStream = false;
#endif

// Stores an aligned vector past the caches, without reading its line first.
template <class V>
SCV_INLINE void stream([[maybe_unused]] float* to, [[maybe_unused]] V values) {
#if defined(__AVX512F__)
  _mm512_stream_ps(to, values);
#elif defined(__AVX2__)
  _mm256_stream_ps(to, values);
#endif
}

// Zeroes the lanes from `count` on.
template <class T>
SCV_INLINE Vector<T> keep_first(Vector<T> values, int64_t count) {
  static constexpr Real<T> kIndex[] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
  return load(kIndex) < Real<T>(count) ? values : Vector<T>{};
}

template <class R, int kBytes = kVectorBytes>
SCV_INLINE R add_lanes(const void* values) {
  if constexpr (kBytes == sizeof(R)) {
    return read_bytes<R>(values);
  } else {
    typedef R Half __attribute__((vector_size(kBytes / 2)));
    const char* bytes = static_cast<const char*>(values);
    const Half sum = read_bytes<Half>(bytes) + read_bytes<Half>(bytes + kBytes / 2);
    return add_lanes<R, kBytes / 2>(&sum);
  }
}

// Every second lane of a and then of b, starting from lane kFirst.
template <int kFirst, class V, size_t... kLane>
SCV_INLINE V alternate_lanes(V a, V b, std::index_sequence<kLane...>) {
#if defined(__clang__)
  return __builtin_shufflevector(a, b, (2 * kLane + kFirst)...);
#else
  return __builtin_shuffle(a, b, decltype(a < b){(2 * kLane + kFirst)...});
#endif
}
template <int kFirst, class V>
SCV_INLINE V alternate_lanes(V a, V b) {
  return alternate_lanes<kFirst>(a, b, std::make_index_sequence<sizeof a / sizeof a[0]>{});
}

// Lane i is the sum of the lanes of vectors[i].
template <class R, int kCount = kLanes<R>>
SCV_INLINE Vector<R> add_lanes_of_each(const Vector<R>* vectors) {
  if constexpr (kCount == 1) {
    return *vectors;
  } else {
    const Vector<R> a = add_lanes_of_each<R, kCount / 2>(vectors);
    const Vector<R> b = add_lanes_of_each<R, kCount / 2>(vectors + kCount / 2);
    return alternate_lanes<0>(a, b) + alternate_lanes<1>(a, b);
  }
}

// Bit i is set if a[i] < b, where both are below 2^31.
SCV_INLINE uint32_t lanes_below(Words a, uint32_t b) {
#if defined(__AVX512F__)
  return _mm512_cmplt_epu32_mask(__m512i(a), _mm512_set1_epi32(b));
#elif defined(__AVX2__)
  return _mm256_movemask_ps(Floats(a - b));
#else
  const Words bits = (a - b) >> 31 << Words{0, 1, 2, 3};
  return bits[0] | bits[1] | bits[2] | bits[3];
#endif
}

// `value` in lane i if bit i is set, and otherwise zero.
SCV_INLINE Floats lanes_from_bits(uint32_t bits, Floats value) {
#if defined(__AVX512F__)
  return _mm512_maskz_mov_ps(bits, value);
#else
  static constexpr uint32_t kBit[] = {1, 2, 4, 8, 16, 32, 64, 128};
  return (read_bytes<Words>(kBit) & bits) != 0 ? value : Floats{};
#endif
}

// Bit i is set if lane i is not zero.
SCV_INLINE uint32_t nonzero_lanes(Floats values) {
#if defined(__AVX512F__)
  return _mm512_cmp_ps_mask(values, Floats{}, _CMP_NEQ_UQ);
#elif defined(__AVX2__)
  return _mm256_movemask_ps(Floats(values != 0));
#else
  const Words bits = Words(values != 0) & Words{1, 2, 4, 8};
  return bits[0] | bits[1] | bits[2] | bits[3];
#endif
}

// Appends the non-zero lanes and their positions, counted from `first`. Returns how many there
// were; up to a whole vector is written.
SCV_INLINE int append_nonzeros(Floats lanes, int32_t first, float* values, int32_t* positions) {
  uint32_t mask = nonzero_lanes(lanes);
#if defined(__AVX512F__)
  const Words index = Words{0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15} + first;
  _mm512_storeu_ps(values, _mm512_maskz_compress_ps(mask, lanes));
  _mm512_storeu_si512(positions, _mm512_maskz_compress_epi32(mask, __m512i(index)));
  return __builtin_popcount(mask);
#else
  int count = 0;
  for (; mask; mask &= mask - 1, ++count) {
    values[count] = lanes[__builtin_ctz(mask)];
    positions[count] = first + __builtin_ctz(mask);
  }
  return count;
#endif
}

// The larger of each pair; a NaN in either wins, as in torch.
template <class V>
SCV_INLINE V maximum(V a, V b) {
#if defined(__AVX512F__)
  if constexpr (std::is_same_v<V, Floats>) {
    return _mm512_mask_max_ps(a, _mm512_cmp_ps_mask(a, a, _CMP_ORD_Q), a, b);
  }
#elif defined(__AVX2__)
  if constexpr (std::is_same_v<V, Floats>) return _mm256_or_ps(_mm256_max_ps(a, b), V(a != a));
#endif
  return ((a > b) | (a != a)) ? a : b;
}

// e^x for x <= 0, which is all that a stable softmax asks for. NaN stays NaN.
SCV_INLINE Floats exp_nonpositive(Floats x) {
  // Adding 1.5 * 2^23 rounds to an integer n, which then sits in the low bits of the sum.
  const Floats shifted = x * 1.44269504f + 0x1.8p23f, n = shifted - 0x1.8p23f;
  const Floats r = x - n * 0.693359375f + n * 2.12194440e-4f;  // x - n ln 2, in two parts.
  Floats series = r * (1.f / 5040) + 1.f / 720;
  SCV_UNROLL
  for (const float term : {1.f / 120, 1.f / 24, 1.f / 6, 0.5f, 1.f, 1.f})
    series = series * r + term;
  return x < -87.f ? Floats{} : series * Floats((Words(shifted) + 127) << 23);
}

SCV_INLINE Doubles exp_nonpositive(Doubles x) {
  for (int lane = 0; lane < kLanes<double>; ++lane) x[lane] = __builtin_exp(x[lane]);
  return x;
}

// Calls body(std::integral_constant<int, count>) for a count in [1, kMost].
template <int kMost, class Body>
SCV_INLINE void with_constant(int64_t count, const Body& body) {
  if constexpr (kMost > 1) {
    if (count < kMost) return with_constant<kMost - 1>(count, body);
  }
  body(std::integral_constant<int, kMost>{});
}

}  // namespace scv::SCV_ISA
