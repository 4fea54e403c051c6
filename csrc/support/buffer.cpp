#include "support/buffer.h"

#include <sys/mman.h>

#include <algorithm>
#include <iterator>
#include <new>
#include <utility>

namespace scv {
namespace {

constexpr size_t kCacheLine = 64;
constexpr size_t kHugePage = size_t{2} << 20;
constexpr int64_t kLargestKeptBlock = int64_t{32} << 20;

thread_local Buffer<char> kept_blocks[4];

size_t round_up(size_t value, size_t step) { return (value + step - 1) / step * step; }

}  // namespace

void advise_huge_pages([[maybe_unused]] void* data, [[maybe_unused]] size_t bytes) {
#ifdef MADV_HUGEPAGE
  const auto address = reinterpret_cast<uintptr_t>(data);
  const uintptr_t begin = round_up(address, kHugePage);
  const uintptr_t end = (address + bytes) / kHugePage * kHugePage;
  // Only advice: the memory works the same if the kernel declines.
  if (begin < end) madvise(reinterpret_cast<void*>(begin), end - begin, MADV_HUGEPAGE);
#endif
}

void* allocate(size_t bytes) {
  void* data = nullptr;
  if (posix_memalign(&data, kCacheLine, std::max(bytes, size_t{1})) != 0) throw std::bad_alloc();
  advise_huge_pages(data, bytes);
  return data;
}

Scratch::Scratch(int64_t bytes) {
  if (bytes == 0) return;
#ifndef __SANITIZE_ADDRESS__  // Exact sizes let the sanitizer see an overrun.
  Buffer<char>* best = nullptr;
  for (Buffer<char>& block : kept_blocks) {
    if (block.size() >= bytes && (!best || block.size() < best->size())) best = &block;
  }
  if (best) {
    std::swap(block_, *best);
    return;
  }
#endif
  block_ = Buffer<char>(bytes);
}

Scratch::~Scratch() {
  Buffer<char>& smallest =
      *std::min_element(std::begin(kept_blocks), std::end(kept_blocks),
                        [](const auto& a, const auto& b) { return a.size() < b.size(); });
  if (block_.size() > smallest.size() && block_.size() <= kLargestKeptBlock) {
    std::swap(block_, smallest);
  }
}

}  // namespace scv
