#include "support/team.h"

#include <limits.h>
#include <pthread.h>

#include <array>
#include <cstdint>
#include <cstring>
#include <exception>
#include <optional>
#include <thread>
#include <vector>

#include "support/system.h"

namespace scv {
namespace {

template <class Function>
Function* find(const char* name) {
  return reinterpret_cast<Function*>(function_of_torch(name));
}

// GOMP_parallel is what GCC makes of `#pragma omp parallel`. LLVM's and Intel's runtimes have it
// too.
struct OpenMP {
  using Parallel = void(void (*body)(void*), void* context, unsigned threads, unsigned flags);
  Parallel* parallel = find<Parallel>("GOMP_parallel");
  int (*thread_number)() = find<int()>("omp_get_thread_num");
  int (*in_parallel)() = find<int()>("omp_in_parallel");
  int (*place_number)() = find<int()>("omp_get_place_num");
  void (*set_threads)(int) = find<void(int)>("omp_set_num_threads");
  // LLVM's and Intel's runtimes start afresh in a forked child. Only they have this function, but
  // one of them may be loaded beside the GNU runtime that torch uses.
  bool survives_fork = has_sibling(reinterpret_cast<void*>(parallel), "__kmpc_fork_call");
};

const OpenMP* openmp() {
  static const OpenMP runtime;
  const bool found =
      runtime.parallel && runtime.thread_number && runtime.in_parallel && runtime.set_threads;
  return found ? &runtime : nullptr;
}

// A thread that has run an OpenMP region, ours or anyone's, keeps its team. libgomp's teams do
// not survive fork(), and a child that waits for one hangs. OpenMP cannot be asked whether a thread
// has one, but libgomp keeps a record of each thread under a thread-specific key, and one word of
// that points to the team.
struct TeamPointer {
  pthread_key_t key;
  size_t word;
};

using Record = std::array<uintptr_t, 32>;  // Longer than libgomp's.

// Run on a new thread, this sees what its first region changes, and so assumes no layout.
void* find_team_pointer(void* result) {
  // These fill in the record, but make no team.
  openmp()->set_threads(1);
  if (openmp()->place_number) openmp()->place_number();
  for (pthread_key_t key = 0; key < PTHREAD_KEYS_MAX; ++key) {
    const void* record = pthread_getspecific(key);
    if (!record || !is_in_thread_block(record, sizeof(Record))) continue;
    Record before, after;
    std::memcpy(&before, record, sizeof(Record));
    openmp()->parallel([](void*) {}, nullptr, 0, 0);
    std::memcpy(&after, record, sizeof(Record));
    size_t word = 0;
    while (word < before.size() && before[word] == after[word]) ++word;
    if (word < before.size() && before[word] == 0) {
      *static_cast<std::optional<TeamPointer>*>(result) = TeamPointer{key, word};
    }
    break;
  }
  return nullptr;
}

// With an unknown runtime, the answer is always yes.
bool may_lose_team() {
  if (!openmp() || openmp()->survives_fork) return false;
  static const auto pointer = [] {
    std::optional<TeamPointer> found;
    pthread_t thread;
    if (pthread_create(&thread, nullptr, find_team_pointer, &found) == 0) {
      pthread_join(thread, nullptr);
    }
    return found;
  }();
  if (!pointer || openmp()->in_parallel()) return true;
  const auto* record = static_cast<const uintptr_t*>(pthread_getspecific(pointer->key));
  return record && record[pointer->word] != 0;
}

// Only the thread that forks is affected: those that the child starts get teams of their own.
thread_local bool forks_with_team = false, team_is_lost = false;
[[maybe_unused]] const int fork_handlers = pthread_atfork(
    [] { forks_with_team = may_lose_team(); }, nullptr, [] { team_is_lost = forks_with_team; });

void run_on_new_threads(int threads, Work work, void* context) {
  std::vector<std::thread> others;
  try {
    for (int worker = 1; worker < threads; ++worker) others.emplace_back(work, context, worker);
  } catch (const std::exception&) {  // Out of threads or memory, so the team is smaller.
  }
  work(context, 0);
  for (std::thread& thread : others) thread.join();
}

}  // namespace

void run_on_team(int threads, Work work, void* context) {
  const OpenMP* runtime = openmp();
  if (!runtime) return run_on_new_threads(threads, work, context);
  auto body = [=] { work(context, runtime->thread_number()); };
  runtime->parallel([](void* call) { (*static_cast<decltype(body)*>(call))(); }, &body, threads, 0);
}

bool is_team_lost() { return team_is_lost; }

}  // namespace scv
