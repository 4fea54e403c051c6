#include "support/buffer.h"

#include <new>
#include <string>
#include <utility>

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

constexpr int64_t kSmallestSpare = 128 << 10, kLargestSpare = 16 << 20;
thread_local Buffer<char> spare;

}  // namespace

void* allocate(size_t bytes) {
  void* data = nullptr;
  if (posix_memalign(&data, bytes >= kHugePage ? kHugePage : kCacheLine, bytes ? bytes : 1) != 0) {
    throw OutOfMemory(bytes);
  }
  prefer_huge_pages(uintptr_t(data), bytes);
  return data;
}

Scratch::Scratch(int64_t bytes) {
  if (bytes >= kSmallestSpare && bytes <= spare.size()) {
    std::swap(block_, spare);
  } else if (bytes) {
    block_ = Buffer<char>(bytes);
  }
}

Scratch::~Scratch() {
  const int64_t bytes = block_.size();
  if (bytes >= kSmallestSpare && bytes <= kLargestSpare && bytes > spare.size()) {
    std::swap(block_, spare);
  }
}

}  // namespace scv
