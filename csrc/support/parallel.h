// The one place that starts threads.
#pragma once

#include <cstdint>

#include "support/limits.h"

namespace scv {

using TaskFunction = void (*)(const void* context, int64_t task, int worker);
void run_tasks(int64_t tasks, int threads, TaskFunction function, const void* context);

// Calls body(task, worker) for each task in [0, tasks), with worker in [0, threads). Each worker
// starts on its own contiguous share, which keeps data in the same core from one call to the
// next, and then helps the others. An exception in a task is rethrown to the caller.
template <class Body>
void parallel_for(int64_t tasks, int threads, const Body& body) {
  run_tasks(
      tasks, threads,
      [](const void* context, int64_t task, int worker) {
        (*static_cast<const Body*>(context))(task, worker);
      },
      &body);
}

// Calls body(begin, end) on pieces of [0, count) that hold at most `grain` items.
template <class Body>
void parallel_ranges(int64_t count, int64_t grain, int threads, const Body& body) {
  parallel_for((count + grain - 1) / grain, threads, [&](int64_t task, int) {
    const int64_t begin = task * grain;
    body(begin, count - begin < grain ? count : begin + grain);
  });
}

// Items per task for loops that spend a few cycles on each, or `cost` times as many.
static inline int64_t light_grain(int64_t cost = 1) {
  return (limit(Limit::kTaskItems) - 1) / cost + 1;
}

}  // namespace scv
