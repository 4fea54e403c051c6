#include "support/parallel.h"

#include <omp.h>
#include <pthread.h>

#include <atomic>
#include <exception>
#include <vector>

namespace scv {
namespace {

// OpenMP's threads do not survive fork(), and a child that waits for them hangs.
bool forked = false;
[[maybe_unused]] const int fork_handler = pthread_atfork(nullptr, nullptr, [] { forked = true; });

struct alignas(64) Share {
  std::atomic<int64_t> next;
  int64_t end;
};

// Streaming stores are not ordered with others until a fence.
void finish_stores() { std::atomic_thread_fence(std::memory_order_seq_cst); }

}  // namespace

void run_tasks(int64_t tasks, int threads, TaskFunction function, const void* context) {
  if (threads <= 1 || tasks <= 1 || forked) {
    for (int64_t task = 0; task < tasks; ++task) function(context, task, 0);
    return finish_stores();
  }
  std::vector<Share> shares(threads);
  for (int worker = 0; worker < threads; ++worker) {
    shares[worker].next = tasks * worker / threads;
    shares[worker].end = tasks * (worker + 1) / threads;
  }
  std::exception_ptr failure;
  // Always the whole team: OpenMP destroys and recreates threads when the team's size changes.
#pragma omp parallel num_threads(threads)
  try {
    const int worker = omp_get_thread_num();
    for (int offset = 0; offset < threads; ++offset) {
      Share& share = shares[(worker + offset) % threads];
      for (int64_t task; (task = share.next++) < share.end;) function(context, task, worker);
    }
    finish_stores();
  } catch (...) {
#pragma omp critical(scv_failure)
    failure = std::current_exception();
  }
  if (failure) std::rethrow_exception(failure);
}

}  // namespace scv
