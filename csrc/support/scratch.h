// Short-lived memory, for results and for a kernel's workings.
#pragma once

#include "support/buffer.h"

namespace scv {

// A block that is recycled when it dies. Faulting in fresh pages takes longer than most products
// do, and malloc hands large blocks back to the system at once. Its contents are arbitrary.
class Scratch {
 public:
  explicit Scratch(int64_t bytes);
  ~Scratch();

  template <class T>
  T* as() {
    return reinterpret_cast<T*>(block_.data());
  }

  // Frees the blocks that are waiting to be used again.
  static void release_idle();

 private:
  Buffer<char> block_;
};

}  // namespace scv
