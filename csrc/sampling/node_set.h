// The nodes of one type that a mini-batch has reached, numbered in the order of their arrival.
#pragma once

#include <cstdint>

#include "support/buffer.h"

namespace scv {

// A disjoint set tells apart the copies of a node in different trees, one tree for each seed.
// Otherwise every tree is 0. Time and memory follow the batch's size, not the graph's.
class NodeSet {
 public:
  static constexpr int32_t kAbsent = -1;

  // The ids are in [0, limit).
  NodeSet(int64_t limit, bool disjoint);

  int64_t limit() const { return limit_; }
  int64_t size() const { return size_; }
  const int32_t* nodes() const { return nodes_.data(); }
  int32_t tree_at(int64_t place) const { return disjoint_ ? trees_[place] : 0; }

  // Every seed gets a place, even a repeated one; edges lead from the first of its places.
  void add_seeds(const int64_t* seeds, int64_t count, int64_t first_tree);

  // Adds the ids, and replaces each by its place. Each is in the tree of its place in `targets`.
  void number(int32_t* ids, int64_t count, const NodeSet& targets, const int32_t* places);

  int32_t find(int32_t node, int32_t tree) const {
    return table_.size() ? table_[node] : slots_[probe(node, tree)].place;
  }

 private:
  struct Slot {
    int32_t node, place;
  };

  int64_t home(int32_t node, int32_t tree) const {
    uint64_t key = (uint64_t(uint32_t(tree)) << 32 | uint32_t(node)) * 0x9E3779B97F4A7C15;
    key ^= key >> 32;  // Multiplying alone would crowd together the ids of some strides.
    return key * 0xD6E8FEB86659FD93 >> shift_;
  }

  // The slot that holds the node, or the free one where it belongs.
  int64_t probe(int32_t node, int32_t tree) const {
    for (int64_t at = home(node, tree);; at = (at + 1) & (slots_.size() - 1)) {
      const Slot slot = slots_[at];
      if (slot.place == kAbsent || (slot.node == node && tree_at(slot.place) == tree)) return at;
    }
  }

  void reserve(int64_t more);
  int32_t append(int32_t node, int32_t tree);
  // Notes the node at this place, unless it has an earlier one.
  void enter(int32_t place);

  int64_t limit_, size_ = 0;
  bool disjoint_;
  Buffer<int32_t> nodes_, trees_;
  // Each id's place, once the batch is a good part of the graph. Until then there are the slots: a
  // power of two of them, at most half in use.
  Buffer<int32_t> table_;
  Buffer<Slot> slots_;
  int shift_ = 0;
};

}  // namespace scv
