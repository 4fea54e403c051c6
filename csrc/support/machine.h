// Facts about the CPU that the planner uses.
#pragma once

#include <cstdint>

namespace scv {

// The size of the data cache at level 1, 2 or 3, or a typical size if the system does not say.
int64_t cache_bytes(int level);

}  // namespace scv
