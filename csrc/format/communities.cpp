// Label propagation, made cheap enough to run during conversion. Labels take many rounds to settle,
// so those rounds run on a small core of the best-connected nodes. Every other node then joins the
// community of most of its neighbours.
#include "format/communities.h"

#include <algorithm>
#include <numeric>

#include "support/parallel.h"

namespace scv {
namespace {

constexpr int32_t kNone = -1;
constexpr int64_t kNodesPerCoreNode = 16, kSmallestCore = 1024;
constexpr int kCoreRounds = 20, kOuterRounds = 2;
// How many of a node's neighbours get a vote.
constexpr int64_t kCoreVotes = 32, kOuterVotes = 16;
// Below this, an order is not worth its scattered writes. Random graphs reach about 0.2.
constexpr double kLeastModularity = 0.25;

// Counts votes for labels.
class alignas(64) Ballot {
 public:
  explicit Ballot(const std::vector<float>& share) : share_(share), votes_(share.size(), 0) {}

  void vote(int32_t label) {
    if (label == kNone) return;
    cast_[count_++] = label;
    ++votes_[label];
  }

  // The label with the most votes beyond those its size would get by chance, which keeps one label
  // from taking everything.
  int32_t close(int32_t otherwise) {
    float lead = 0;
    for (int i = 0; i < count_; ++i) {
      const int32_t label = cast_[i];
      const float score = votes_[label] - share_[label] * count_;
      if (score > lead) lead = score, otherwise = label;
    }
    for (; count_ > 0; --count_) votes_[cast_[count_ - 1]] = 0;
    return otherwise;
  }

 private:
  const std::vector<float>& share_;
  std::vector<uint8_t> votes_;
  int32_t cast_[std::max(kCoreVotes, kOuterVotes)] = {};
  int count_ = 0;
};

class Communities {
 public:
  Communities(const RowSorted& sorted, int64_t nodes, int threads)
      : label(nodes, kNone), sorted_(sorted), threads_(threads) {
    choose_core();
    settle_core();
    for (int round = 0; round < kOuterRounds; ++round) join_neighbours();
  }

  int64_t count() const { return share_.size(); }

  // The share of a sample of edges that stay inside a community, less the share expected by chance.
  double modularity() const {
    const int64_t nnz = sorted_.entries.size(), step = nnz / 2048 + 1;
    std::vector<int32_t> ends(count() + 1, 0);
    double samples = 0, inside = 0, by_chance = 0;
    for (int64_t k = 0, i = 0; k < nnz; k += step, ++samples) {
      while (sorted_.ptr[i + 1] <= k) ++i;
      inside += label[sorted_.row[i]] == label[sorted_.entries[k].col];
      ++ends[label[sorted_.row[i]] + 1];
    }
    for (const double own : ends) by_chance += own * own / samples;
    return (inside - by_chance) / samples;
  }

  std::vector<int32_t> label;  // Per node.

 private:
  int64_t degree(int64_t i) const { return sorted_.ptr[i + 1] - sorted_.ptr[i]; }

  // Each node of the core starts as a community of its own.
  void choose_core() {
    const int64_t rows = sorted_.row.size();
    const int64_t size = std::min(rows, std::max(rows / kNodesPerCoreNode, kSmallestCore));
    std::vector<uint64_t> by_degree(rows);
    for (int64_t i = 0; i < rows; ++i) by_degree[i] = uint64_t(kMaxIndex - degree(i)) << 32 | i;
    std::nth_element(by_degree.begin(), by_degree.begin() + size - 1, by_degree.end());
    std::sort(by_degree.begin(), by_degree.begin() + size);
    for (int64_t c = 0; c < size; ++c) {
      core_.push_back(uint32_t(by_degree[c]));
      label[sorted_.row[core_[c]]] = int32_t(c);
    }
  }

  void settle_core() {
    const int64_t size = core_.size();
    Buffer<int32_t> neighbours(size * kCoreVotes);
    std::vector<int32_t> found(size, 0), core_label(size);
    parallel_ranges(size, 256, threads_, [&](int64_t begin, int64_t end) {
      for (int64_t c = begin; c < end; ++c) {
        const int64_t i = core_[c];
        // From a scattered start: in a sorted edge list, the same few nodes would cast every vote.
        int64_t k = uint32_t(c * 2654435761u) % degree(i);
        for (int64_t seen = 0; seen < degree(i) && found[c] < kCoreVotes; ++seen) {
          const int32_t neighbour = label[sorted_.entries[sorted_.ptr[i] + k].col];
          k = k + 1 == degree(i) ? 0 : k + 1;
          neighbours[c * kCoreVotes + found[c]] = neighbour;
          found[c] += neighbour != kNone && neighbour != c;
        }
      }
    });

    double volume = 0;
    for (const int64_t i : core_) volume += degree(i);
    const auto own_share = [&](int64_t c) { return float(degree(core_[c]) / volume); };
    for (int64_t c = 0; c < size; ++c) share_.push_back(own_share(c));
    std::iota(core_label.begin(), core_label.end(), 0);
    Ballot ballot(share_);
    for (int64_t round = 0, moved = size; round < kCoreRounds && moved > size / 64; ++round) {
      moved = 0;
      for (int64_t c = 0; c < size; ++c) {
        for (int k = 0; k < found[c]; ++k) ballot.vote(core_label[neighbours[c * kCoreVotes + k]]);
        share_[core_label[c]] -= own_share(c);
        const int32_t winner = ballot.close(core_label[c]);
        moved += winner != core_label[c];
        share_[core_label[c] = winner] += own_share(c);
      }
    }
    for (int64_t c = 0; c < size; ++c) label[sorted_.row[core_[c]]] = core_label[c];
  }

  // Threads read each other's labels as they change. Any of them is a valid label.
  void join_neighbours() {
    const int64_t rows = sorted_.row.size(), grain = 1024;
    std::vector<Ballot> ballots(threads_, Ballot(share_));
    parallel_for((rows + grain - 1) / grain, threads_, [&](int64_t task, int worker) {
      Ballot& ballot = ballots[worker];
      const auto for_each_voter = [&](int64_t i, const auto& body) {
        const int64_t count = std::min(degree(i), kOuterVotes), step = degree(i) / count;
        for (int64_t k = 0; k < count; ++k)
          body(&label[sorted_.entries[sorted_.ptr[i] + k * step].col]);
      };
      for (int64_t i = task * grain; i < std::min(rows, (task + 1) * grain); ++i) {
        if (i + 2 < rows) for_each_voter(i + 2, [](int32_t* voter) { __builtin_prefetch(voter); });
        for_each_voter(
            i, [&](int32_t* voter) { ballot.vote(__atomic_load_n(voter, __ATOMIC_RELAXED)); });
        int32_t* own = &label[sorted_.row[i]];
        __atomic_store_n(own, ballot.close(*own), __ATOMIC_RELAXED);
      }
    });
  }

  const RowSorted& sorted_;
  const int threads_;
  std::vector<int64_t> core_;  // Places in sorted_.row, by falling degree.
  std::vector<float> share_;   // Per label: its share of the core's edges.
};

}  // namespace

std::vector<int32_t> order_by_community(RowSorted& sorted, int64_t nodes, int threads) {
  const int64_t rows = sorted.row.size();
  if (rows == 0) return {};
  const Communities communities(sorted, nodes, threads);
  if (communities.modularity() < kLeastModularity) return {};

  // A counting sort by label. Nodes without one come first, and empty rows last.
  std::vector<int32_t> cursor(communities.count() + 2, 0), order(nodes), old_place(rows);
  for (const int32_t row : sorted.row) ++cursor[communities.label[row] + 2];
  std::partial_sum(cursor.begin(), cursor.end(), cursor.begin());
  for (int64_t row = 0, i = 0, empty = rows; row < nodes; ++row) {
    const bool filled = i < rows && sorted.row[i] == row;
    const int64_t place = filled ? cursor[communities.label[row] + 1]++ : empty++;
    order[place] = int32_t(row);
    if (filled) old_place[place] = int32_t(i++);
  }
  const std::vector<int32_t> old_ptr = sorted.ptr;
  sorted.moved_from.resize(rows);
  for (int64_t i = 0; i < rows; ++i) {
    sorted.row[i] = int32_t(i);
    sorted.moved_from[i] = old_ptr[old_place[i]];
    sorted.ptr[i + 1] = sorted.ptr[i] + (old_ptr[old_place[i] + 1] - old_ptr[old_place[i]]);
  }
  return order;
}

}  // namespace scv
