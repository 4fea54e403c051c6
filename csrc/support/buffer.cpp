#include "support/buffer.h"

#include <cstring>
#include <new>
#include <string>
#include <utility>

#include "support/limits.h"
#include "support/system.h"

namespace scv {

namespace {

constexpr size_t kCacheLine = 64;

struct OutOfMemory : std::bad_alloc {
  explicit OutOfMemory(size_t bytes)
      : message("not enough memory: scv_torch could not allocate " + std::to_string(bytes >> 20) +
                " MB for a graph or a kernel's workings") {}
  const char* what() const noexcept override { return message.c_str(); }
  std::string message;
};

constexpr int64_t kLargestSpare = 16 << 20;
thread_local Buffer<char> spare;

// With every bit set, each floating-point type is NaN.
void poison_for_tests(void* data, int64_t bytes) {
  if (exceeds(bytes, Limit::kPoisonedBytes)) std::memset(data, 0xff, bytes);
}

}  // namespace

void* allocate(size_t bytes) {
  void* data = nullptr;
  const size_t alignment = exceeds(bytes, Limit::kHugePageBytes) ? kHugePage : kCacheLine;
  if (posix_memalign(&data, alignment, bytes ? bytes : 1) != 0) throw OutOfMemory(bytes);
  prefer_huge_pages(uintptr_t(data), bytes);
  poison_for_tests(data, bytes);
  return data;
}

Scratch::Scratch(int64_t bytes) {
  if (bytes <= spare.size() && exceeds(bytes, Limit::kSpareBytes)) {
    std::swap(block_, spare);
    poison_for_tests(block_.data(), block_.size());
  } else if (bytes) {
    block_ = Buffer<char>(bytes);
  }
}

Scratch::~Scratch() {
  const int64_t bytes = block_.size();
  if (bytes > spare.size() && bytes <= kLargestSpare && bytes > limit(Limit::kSpareBytes)) {
    std::swap(block_, spare);
  }
}

}  // namespace scv
