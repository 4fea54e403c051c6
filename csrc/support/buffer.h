// Uninitialised, cache-aligned memory that uses huge pages when it is large.
#pragma once

#include <cstddef>
#include <cstdint>
#include <cstdlib>
#include <memory>

namespace scv {

// Throws std::bad_alloc, with a message that gives the size. Release with free().
void* allocate(size_t bytes);

template <class T>
class Buffer {
 public:
  Buffer() = default;
  explicit Buffer(int64_t size) : data_(static_cast<T*>(allocate(size * sizeof(T)))), size_(size) {}

  T* data() { return data_.get(); }
  const T* data() const { return data_.get(); }
  T& operator[](int64_t i) { return data_.get()[i]; }
  const T& operator[](int64_t i) const { return data_.get()[i]; }
  int64_t size() const { return size_; }
  int64_t bytes() const { return size_ * sizeof(T); }

 private:
  struct Free {
    void operator()(T* data) const { std::free(data); }
  };
  std::unique_ptr<T, Free> data_;
  int64_t size_ = 0;
};

// A kernel's working memory. It has no address if it has no size. Each thread keeps one block of a
// middling size for its next call, because faulting that in can take as long as the kernel does.
class Scratch {
 public:
  explicit Scratch(int64_t bytes);
  ~Scratch();

  template <class T>
  T* as() {
    return reinterpret_cast<T*>(block_.data());
  }

 private:
  Buffer<char> block_;
};

}  // namespace scv
