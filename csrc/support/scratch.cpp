#include "support/scratch.h"

#include <pthread.h>
#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <mutex>
#include <utility>
#include <vector>

namespace scv {
namespace {

// malloc recycles smaller blocks itself.
constexpr int64_t kSmallestKept = 64 << 10;
constexpr size_t kMostIdleBlocks = 24;
#ifdef __SANITIZE_ADDRESS__  // Exact, fresh blocks let the sanitizer see every overrun.
constexpr int64_t kMostIdleBytes = 0, kLargestGiant = 0;
#else
constexpr int64_t kMostIdleBytes = int64_t{512} << 20;
const int64_t kLargestGiant = int64_t{sysconf(_SC_PHYS_PAGES)} * sysconf(_SC_PAGESIZE) / 8;
#endif

struct Pool {
  Pool() { idle.reserve(kMostIdleBlocks + 1); }  // So that a destructor never allocates.
  std::mutex mutex;
  std::vector<Buffer<char>> idle;  // Oldest first.
  int64_t idle_bytes = 0;
  // The last block too large for `idle`. It goes as soon as a large block of another size is
  // wanted, so that it does not add to the peak, and the system may take its pages at any time.
  Buffer<char> giant;
};

// Never destroyed: tensors may outlive static objects at exit.
Pool& pool = *new Pool;
[[maybe_unused]] const int fork_handler = pthread_atfork(
    [] { pool.mutex.lock(); }, [] { pool.mutex.unlock(); }, [] { pool.mutex.unlock(); });

bool is_kept(int64_t bytes) { return bytes >= kSmallestKept && bytes <= kMostIdleBytes; }

// Four sizes to each doubling, so that mini-batches of similar size share blocks.
int64_t size_class(int64_t bytes) {
  const int64_t step = int64_t{1} << (61 - __builtin_clzll(bytes));
  return (bytes + step - 1) / step * step;
}

}  // namespace

Scratch::Scratch(int64_t bytes) {
  if (bytes == 0) return;
  if (is_kept(bytes)) {
    bytes = size_class(bytes);
    const std::lock_guard lock(pool.mutex);
    // The most recent first: it is the likeliest to be in the cache.
    const auto found = std::find_if(pool.idle.rbegin(), pool.idle.rend(),
                                    [&](const auto& block) { return block.size() == bytes; });
    if (found != pool.idle.rend()) {
      block_ = std::move(*found);
      pool.idle.erase(found.base() - 1);
      pool.idle_bytes -= bytes;
      return;
    }
  }
  if (bytes > kMostIdleBytes / 8) {
    const std::lock_guard lock(pool.mutex);
    block_ = std::exchange(pool.giant, {});
  }
  if (block_.size() == bytes) return;
  block_ = {};
  block_ = Buffer<char>(bytes);
}

Scratch::~Scratch() {
  if (block_.size() > kMostIdleBytes && block_.size() <= kLargestGiant) {
    madvise(block_.data(), block_.size() >> 21 << 21, MADV_FREE);  // Whole huge pages only.
    const std::lock_guard lock(pool.mutex);
    std::swap(block_, pool.giant);
    return;
  }
  if (!is_kept(block_.size())) return;
  const std::lock_guard lock(pool.mutex);
  pool.idle_bytes += block_.size();
  pool.idle.push_back(std::move(block_));
  while (pool.idle.size() > kMostIdleBlocks || pool.idle_bytes > kMostIdleBytes) {
    pool.idle_bytes -= pool.idle.front().size();
    pool.idle.erase(pool.idle.begin());
  }
}

void Scratch::release_idle() {
  const std::lock_guard lock(pool.mutex);
  pool.idle.clear();
  pool.giant = {};
  pool.idle_bytes = 0;
}

}  // namespace scv
