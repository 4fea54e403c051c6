// A graph as each node's list of neighbours, in the caller's own arrays. A batch reads few of their
// values, so each is checked as it is read.
#pragma once

#include <cstdint>

#include "format/edge_list.h"

namespace scv {

// A vector of any of four types. An absent one has a size of -1.
struct Numbers {
  enum class Kind { kInt32, kInt64, kFloat32, kFloat64 };
  const char* data = nullptr;
  int64_t size = -1, step = 0;  // The step is in bytes.
  Kind kind = Kind::kInt64;

  explicit operator bool() const { return size >= 0; }
  bool are_integers() const { return kind == Kind::kInt32 || kind == Kind::kInt64; }
  void prefetch(int64_t i) const { __builtin_prefetch(data + i * step); }
  int64_t integer(int64_t i) const {
    return kind == Kind::kInt64 ? as<int64_t>(i) : as<int32_t>(i);
  }
  double real(int64_t i) const {
    if (are_integers()) return double(integer(i));
    return kind == Kind::kFloat64 ? as<double>(i) : as<float>(i);
  }

 private:
  template <class T>
  T as(int64_t i) const {
    return *reinterpret_cast<const T*>(data + i * step);
  }
};

// Some consecutive places in the lists.
struct Range {
  int64_t first;
  int32_t count;
};

[[noreturn]] void throw_out_of_range(const char* what, int64_t value, int64_t limit);

inline int32_t checked_node(const char* what, int64_t node, int64_t limit) {
  if (uint64_t(node) >= uint64_t(limit)) throw_out_of_range(what, node, limit);
  return int32_t(node);
}

// Node i's neighbours are at the places [ptr[i], ptr[i + 1]).
struct Lists {
  Numbers ptr, neighbours;
  Numbers weights;  // Optional, for each place.

  int64_t nodes() const { return ptr.size - 1; }

  Range of(int64_t node) const {
    checked_node("a node", node, nodes());
    const int64_t first = ptr.integer(node), last = ptr.integer(node + 1);
    if (first < 0 || first > last || last > neighbours.size || last - first > kMaxIndex) {
      throw_damaged(node);
    }
    return {first, int32_t(last - first)};
  }

  int32_t neighbour(int64_t place, int64_t limit) const {
    return checked_node("a neighbour", neighbours.integer(place), limit);
  }

  double weight(int64_t place) const;

 private:
  [[noreturn]] void throw_damaged(int64_t node) const;
};

}  // namespace scv
