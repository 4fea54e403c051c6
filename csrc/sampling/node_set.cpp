#include "sampling/node_set.h"

#include <algorithm>
#include <stdexcept>
#include <string>

#include "sampling/lists.h"

namespace scv {
namespace {

constexpr int64_t kAhead = 16;
// Clearing so many entries of the table takes about as long as one look into the slots.
constexpr int64_t kEntriesPerLook = 32;

void grow(Buffer<int32_t>& buffer, int64_t used, int64_t needed) {
  if (needed <= buffer.size()) return;
  Buffer<int32_t> larger(needed);
  std::copy_n(buffer.data(), used, larger.data());
  buffer = std::move(larger);
}

}  // namespace

NodeSet::NodeSet(int64_t limit, bool disjoint) : limit_(limit), disjoint_(disjoint) {
  if (limit < 0 || limit > kMaxIndex) {
    throw std::invalid_argument("a graph has between 0 and " + std::to_string(kMaxIndex) +
                                " nodes of a type (got " + std::to_string(limit) + ")");
  }
  reserve(0);
}

void NodeSet::add_seeds(const int64_t* seeds, int64_t count, int64_t first_tree) {
  reserve(count);
  for (int64_t i = 0; i < count; ++i) {
    const int32_t tree = disjoint_ ? int32_t(first_tree + i) : 0;
    enter(append(checked_node("seed nodes", seeds[i], limit_), tree));
  }
}

void NodeSet::number(int32_t* ids, int64_t count, const NodeSet& targets, const int32_t* places) {
  reserve(count);
  if (table_.size()) {  // Without a branch, which could not be predicted.
    int32_t *table = table_.data(), *nodes = nodes_.data(), next = int32_t(size_);
    for (int64_t k = 0; k < count; ++k) {
      __builtin_prefetch(table + ids[std::min(k + kAhead, count - 1)]);
      const int32_t id = ids[k], known = table[id], is_new = known >> 31;
      ids[k] = table[id] = known + (is_new & (next + 1));
      nodes[next] = id, next -= is_new;
    }
    size_ = next;
    return;
  }
  for (int64_t k = 0; k < count; ++k) {
    const int64_t later = std::min(k + kAhead, count - 1);
    __builtin_prefetch(&slots_[home(ids[later], disjoint_ ? targets.tree_at(places[later]) : 0)]);
    const int32_t tree = disjoint_ ? targets.tree_at(places[k]) : 0;
    Slot& slot = slots_[probe(ids[k], tree)];
    if (slot.place == kAbsent) slot = {ids[k], append(ids[k], tree)};
    ids[k] = slot.place;
  }
}

void NodeSet::reserve(int64_t more) {
  const int64_t most = size_ + more;
  if (most >= kMaxIndex) {
    throw std::length_error("a batch has fewer than " + std::to_string(kMaxIndex) + " nodes");
  }
  grow(nodes_, size_, most + 1);
  if (disjoint_) grow(trees_, size_, most);
  int bits = 4;
  while ((int64_t{1} << bits) < 2 * most) ++bits;
  if (table_.size()) return;
  // The highest limit stands for one that is not known.
  if (!disjoint_ && limit_ > 0 && limit_ < kMaxIndex && limit_ <= kEntriesPerLook * most) {
    table_ = Buffer<int32_t>(limit_), slots_ = {};
    std::fill_n(table_.data(), limit_, kAbsent);
  } else if ((int64_t{1} << bits) > slots_.size()) {
    slots_ = Buffer<Slot>(int64_t{1} << bits);
    shift_ = 64 - bits;
    std::fill_n(slots_.data(), slots_.size(), Slot{0, kAbsent});
  } else {
    return;
  }
  for (int32_t place = 0; place < size_; ++place) enter(place);
}

int32_t NodeSet::append(int32_t node, int32_t tree) {
  if (disjoint_) trees_[size_] = tree;
  nodes_[size_] = node;
  return int32_t(size_++);
}

void NodeSet::enter(int32_t place) {
  const int32_t node = nodes_[place];
  if (table_.size()) {
    if (table_[node] == kAbsent) table_[node] = place;
  } else if (Slot& slot = slots_[probe(node, tree_at(place))]; slot.place == kAbsent) {
    slot = {node, place};
  }
}

}  // namespace scv
