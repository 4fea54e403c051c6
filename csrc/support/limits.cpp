#include "support/limits.h"

#include <algorithm>
#include <atomic>
#include <iterator>
#include <stdexcept>

#include "support/system.h"

namespace scv {
namespace {

struct Setting {
  const char* name;
  int64_t value;
  std::atomic<bool> exceeded{false};
};

const int64_t l1 = cache_bytes(1), l2 = cache_bytes(2), l3 = cache_bytes(3);

// In the order of Limit.
Setting settings[] = {
    // A result too large to stay in the cache would only push the features out of it.
    {"streamed_bytes", l3 / 8},
    // Scattered rows wait for each line that they replace, so they gain from streaming sooner.
    {"scattered_bytes", std::min(l3 / 8, 2 * l2)},
    // A read of a larger matrix is likely to go to memory.
    {"distant_bytes", std::min(l3 / 4, 8 * l2)},
    // The page table of a larger result comes from memory too.
    {"page_table_bytes", 256 << 20},
    // The values of a block of edges, of which a product needs many to pay for its weights.
    {"edge_block_bytes", l2 / 2},
    // The edges x features for which one more thread pays in a direct sum.
    {"direct_work", 1 << 15},
    // Items per task for loops that spend a few cycles on each.
    {"task_items", 1 << 14},
    // A cheaper band is not worth a task.
    {"band_cost", 512},
    // A longer row may be too much for one task.
    {"hub_length", 4096},
    // Fewer non-zeros gain less from predictable loops than from writing their rows in order.
    {"sorted_strips", (1 << 15) - 1},
    // Fewer entries do not pay for a radix sort's counters.
    {"radix_entries", 255},
    // A larger block holds a huge page.
    {"huge_page_bytes", kHugePage - 1},
    // Faulting in a larger block of working memory can take as long as the kernel does.
    {"spare_bytes", (128 << 10) - 1},
    // A larger block is handed out full of NaN, so that a test sees what is read but not written.
    {"poisoned_bytes", INT64_MAX},
};
static_assert(std::size(settings) == size_t(Limit::kCount));

}  // namespace

int64_t limit(Limit which) { return settings[int(which)].value; }

bool exceeds(int64_t size, Limit which) {
  Setting& setting = settings[int(which)];
  if (size <= setting.value) return false;
  // Written only once, so that the cores go on sharing the line.
  if (!setting.exceeded.load(std::memory_order_relaxed)) setting.exceeded = true;
  return true;
}

std::map<std::string, int64_t> limits() {
  std::map<std::string, int64_t> values;
  for (const Setting& setting : settings) values[setting.name] = setting.value;
  return values;
}

void set_limit(const std::string& name, int64_t value) {
  if (value < 1) throw std::invalid_argument("a limit must be positive");
  for (Setting& setting : settings) {
    if (setting.name == name) return void(setting.value = value);
  }
  throw std::invalid_argument("there is no limit named '" + name + "'");
}

std::vector<std::string> take_exceeded_limits() {
  std::vector<std::string> names;
  for (Setting& setting : settings) {
    if (setting.exceeded.exchange(false)) names.push_back(setting.name);
  }
  return names;
}

}  // namespace scv
