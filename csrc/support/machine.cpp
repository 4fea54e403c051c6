#include "support/machine.h"

#include <fstream>
#include <string>

namespace scv {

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
  return level == 1 ? 32 << 10 : level == 2 ? 512 << 10 : 8 << 20;
}

}  // namespace scv
