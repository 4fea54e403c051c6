// The sizes at which the core changes its way of working. Tests lower them, so that small inputs
// take the paths of large ones. Any positive value gives right results.
#pragma once

#include <cstdint>
#include <map>
#include <string>
#include <vector>

namespace scv {

// limits.cpp has each one's name, value and reason.
enum class Limit {
  kStreamedBytes,
  kScatteredBytes,
  kDistantBytes,
  kPageTableBytes,
  kEdgeBlockBytes,
  kDirectWork,
  kTaskItems,
  kBandCost,
  kHubLength,
  kSortedStrips,
  kRadixEntries,
  kHugePageBytes,
  kSpareBytes,
  kPoisonedBytes,
  kCount,
};

// Each is a call, so ask once for a kernel and not once for a row.
int64_t limit(Limit which);
// Whether `size` is above the limit. It notes a yes, by which tests know that a path was taken.
bool exceeds(int64_t size, Limit which);

// For tests, while no kernel runs.
std::map<std::string, int64_t> limits();
void set_limit(const std::string& name, int64_t value);
// Those that were exceeded since the last call.
std::vector<std::string> take_exceeded_limits();

}  // namespace scv
