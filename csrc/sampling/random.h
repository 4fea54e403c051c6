// SplitMix64 (Steele, Lea and Flood 2014).
#pragma once

#include <cstdint>

namespace scv {

class Random {
 public:
  Random() = default;
  // Each item of a call has a stream of its own, so no result depends on the threads.
  Random(uint64_t seed, int64_t item) : state_(mixed(seed + uint64_t(item))) {}

  // For a limit under 2^31, no chance is off by more than one part in 2^33.
  int32_t below(int32_t limit) { return int32_t(__uint128_t(next()) * uint64_t(limit) >> 64); }

  // Between 0 and 1, and neither of them.
  double fraction() { return (double(int64_t(next() >> 12)) + 0.5) * 0x1p-52; }

 private:
  static uint64_t mixed(uint64_t bits) {
    bits = (bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9;
    bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EB;
    return bits ^ (bits >> 31);
  }
  uint64_t next() { return mixed(state_ += 0x9E3779B97F4A7C15); }

  uint64_t state_ = 0;
};

}  // namespace scv
