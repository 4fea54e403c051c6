#include "support/buffer.h"

#include <sys/mman.h>

#include <new>

namespace scv {

void* allocate(size_t bytes) {
  constexpr size_t kCacheLine = 64, kHugePage = size_t{2} << 20;
  const bool huge = bytes >= kHugePage;
  void* data = nullptr;
  if (posix_memalign(&data, huge ? kHugePage : kCacheLine, bytes ? bytes : 1) != 0) {
    throw std::bad_alloc();
  }
#ifdef MADV_HUGEPAGE
  // One page fault per 2 MB instead of one per 4 kB. The memory works the same if it is declined.
  if (huge) madvise(data, bytes / kHugePage * kHugePage, MADV_HUGEPAGE);
#endif
  return data;
}

}  // namespace scv
