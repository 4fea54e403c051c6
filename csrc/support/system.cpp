#include "support/system.h"

#include <dlfcn.h>

#if defined(__linux__)
#include <pthread.h>
#include <sys/mman.h>

#include <fstream>
#include <string>
#elif defined(__APPLE__)
#include <sys/sysctl.h>
#include <sys/types.h>
#endif

namespace scv {
namespace {

int64_t typical_cache_bytes(int level) {
  return level == 1 ? 32 << 10 : level == 2 ? 512 << 10 : 8 << 20;
}

// Looks in a library that is already loaded, and in those that it depends on.
void* function_in(const char* library, const char* name) {
  void* handle = dlopen(library, RTLD_LAZY | RTLD_NOLOAD | RTLD_LOCAL);
  return handle ? dlsym(handle, name) : nullptr;
}

}  // namespace

bool has_sibling(const void* function, const char* name) {
  Dl_info own, other;
  if (!dladdr(function, &own)) return false;
  const void* found = function_in(own.dli_fname, name);
  return found && dladdr(found, &other) && other.dli_fbase == own.dli_fbase;
}

#if defined(__linux__)

int64_t cache_bytes(int level) {
  // sysfs, unlike sysconf, works on ARM and reports the L3 that one core can reach.
  for (int index = 0; index < 8; ++index) {
    const std::string folder = "/sys/devices/system/cpu/cpu0/cache/index" + std::to_string(index);
    int found_level = 0;
    int64_t kilobytes = 0;
    std::string type;
    std::ifstream(folder + "/level") >> found_level;
    std::ifstream(folder + "/type") >> type;
    std::ifstream(folder + "/size") >> kilobytes;
    if (found_level == level && type != "Instruction" && kilobytes > 0) return kilobytes << 10;
  }
  return typical_cache_bytes(level);
}

void prefer_huge_pages(uintptr_t address, size_t bytes) {
  const uintptr_t begin = (address + kHugePage - 1) / kHugePage * kHugePage;
  const uintptr_t end = (address + bytes) / kHugePage * kHugePage;
  if (begin < end) madvise(reinterpret_cast<void*>(begin), end - begin, MADV_HUGEPAGE);
}

void* function_of_torch(const char* name) {
  // In the linker's own order, so that a preloaded runtime serves us as it serves torch.
  void* global = dlsym(RTLD_DEFAULT, name);
  return global ? global : function_in("libtorch_cpu.so", name);
}

bool is_in_thread_block(const void* address, size_t bytes) {
  pthread_attr_t attributes;
  if (pthread_getattr_np(pthread_self(), &attributes) != 0) return false;
  void* start;
  size_t size;
  pthread_attr_getstack(&attributes, &start, &size);
  pthread_attr_destroy(&attributes);
  return uintptr_t(address) - uintptr_t(start) <= size - bytes;
}

#else

#if defined(__APPLE__)

int64_t cache_bytes(int level) {
  const auto number = [](const char* name) {
    int64_t value = 0;  // Some are 32 bits wide, and Apple's processors are little-endian.
    size_t size = sizeof value;
    return sysctlbyname(name, &value, &size, nullptr, 0) == 0 ? value : 0;
  };
  // Level 0 is the performance cores. Several share one L2, which is also their last cache.
  const int64_t shared = number("hw.perflevel0.l2cachesize");
  const int64_t cores = number("hw.perflevel0.cpusperl2");
  const int64_t bytes = level == 1   ? number("hw.perflevel0.l1dcachesize")
                        : level == 2 ? shared / (cores > 0 ? cores : 1)
                                     : shared;
  return bytes > 0 ? bytes : typical_cache_bytes(level);
}

// Each library is bound to its own dependencies here, and another package may bring its own OpenMP.
void* function_of_torch(const char* name) { return function_in("@rpath/libtorch_cpu.dylib", name); }

#else

int64_t cache_bytes(int level) { return typical_cache_bytes(level); }
void* function_of_torch(const char* name) { return dlsym(RTLD_DEFAULT, name); }

#endif

void prefer_huge_pages(uintptr_t, size_t) {}
bool is_in_thread_block(const void*, size_t) { return false; }

#endif

}  // namespace scv
