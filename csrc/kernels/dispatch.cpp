// Chooses among the builds of kernels.cpp at run time.
#include <atomic>
#include <stdexcept>

#include "kernels/kernels.h"

namespace scv {

// clang-format off
namespace baseline { extern const Kernels table; }
namespace avx2 { extern const Kernels table; }
namespace avx512 { extern const Kernels table; }
namespace neon { extern const Kernels table; }
// clang-format on

namespace {

struct Build {
  std::string name;
  const Kernels* table;
};

std::vector<Build> runnable_builds() {
#if defined(__aarch64__)
  return {{"neon", &neon::table}};
#else
  std::vector<Build> builds{{"baseline", &baseline::table}};
#if defined(__x86_64__)
  __builtin_cpu_init();
  // Every CPU with AVX2 and FMA has F16C as well.
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return builds;
  builds.push_back({"avx2", &avx2::table});
  if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw") &&
      __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl")) {
    builds.push_back({"avx512", &avx512::table});
  }
#endif
  return builds;
#endif
}

const std::vector<Build> builds = runnable_builds();
std::atomic<const Build*> selected{&builds.back()};

}  // namespace

std::vector<std::string> instruction_sets() {
  std::vector<std::string> names;
  for (const Build& build : builds) names.push_back(build.name);
  return names;
}

const std::string& instruction_set() { return selected.load()->name; }

void select_instruction_set(const std::string& name) {
  std::string known;
  for (const Build& build : builds) {
    if (build.name == name) return selected.store(&build);
    known += (known.empty() ? "" : ", ") + build.name;
  }
  throw std::invalid_argument("this CPU runs " + known + " (got '" + name + "')");
}

bool is_intel() {
#if defined(__x86_64__)
  return __builtin_cpu_is("intel");
#else
  return false;
#endif
}

const Kernels& kernels() { return *selected.load()->table; }

}  // namespace scv
