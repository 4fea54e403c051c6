// All that differs between operating systems. The rest of the core is standard C++ and POSIX.
#pragma once

#include <cstddef>
#include <cstdint>

namespace scv {

constexpr size_t kHugePage = size_t{2} << 20;

// The size of the data cache at level 1, 2 or 3, or a typical size if the system does not say.
int64_t cache_bytes(int level);

// Asks for one page fault per 2 MB instead of one per 4 kB. The memory works the same if declined.
void prefer_huge_pages(uintptr_t address, size_t bytes);

// The function that torch's own library calls by this name, or null. It loads nothing.
void* function_of_torch(const char* name);

// Whether the library that holds `function` also has one of this name.
bool has_sibling(const void* function, const char* name);

// Whether these bytes are known to lie in the block that holds a started thread's stack and its
// thread-local variables.
bool is_in_thread_block(const void* address, size_t bytes);

}  // namespace scv
