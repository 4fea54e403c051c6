// Within a window of neighbouring rows, a group starts from one row and takes in the rows that have
// most of its columns. The window's rows are the bits of a set, so one pass over a row's columns
// counts what it shares with all of them at once.
#include <algorithm>
#include <atomic>
#include <cstring>
#include <memory>
#include <numeric>
#include <utility>

#include "grouping/grouping.h"
#include "support/parallel.h"

namespace scv {
namespace {

// Two words at once, which every vector unit has. The compiler does not find that by itself.
typedef uint64_t Pair __attribute__((vector_size(16)));
constexpr int kPairs = 4, kWindow = 128 * kPairs;

struct RowSet {
  Pair pair[kPairs] = {};

  void add(unsigned row) { pair[row / 128][row / 64 % 2] |= uint64_t{1} << row % 64; }
  void remove(unsigned row) { pair[row / 128][row / 64 % 2] &= ~(uint64_t{1} << row % 64); }
  // The lowest row, of which there must be one. A search would end in a mispredicted branch.
  int first() const {
    unsigned used = 0;
    for (int w = 0; w < 2 * kPairs; ++w) used |= unsigned{pair[w / 2][w % 2] != 0} << w;
    const int w = __builtin_ctz(used);
    return 64 * w + __builtin_ctzll(pair[w / 2][w % 2]);
  }
};

// A count for each row of a window, with the counts' bits of equal weight stored together.
class Tally {
 public:
  // Four sets at a time, so that the carry passes through the higher bits only once.
  void add(const RowSet& a, const RowSet& b, const RowSet& c, const RowSet& d) {
    RowSet carry;
    for (int p = 0; p < kPairs; ++p) {
      const Pair twos = add_bits(bit_[0].pair[p], a.pair[p], b.pair[p]);
      carry.pair[p] =
          add_bits(bit_[1].pair[p], twos, add_bits(bit_[0].pair[p], c.pair[p], d.pair[p]));
    }
    bits_ = 32 - __builtin_clz(added_ += 4);
    for (int i = 2; i < bits_; ++i) {
      for (int p = 0; p < kPairs; ++p) {
        carry.pair[p] = add_bits(bit_[i].pair[p], carry.pair[p], Pair{});
      }
    }
  }
  bool is_full() const { return added_ + 4 >= 1 << kBits; }
  void clear() {
    std::fill_n(bit_, bits_, RowSet{});
    bits_ = added_ = 0;
  }

  // The candidates with the highest count.
  RowSet leaders(RowSet candidates) const {
    for (int i = bits_ - 1; i >= 0; --i) {
      Pair any{};
      for (int p = 0; p < kPairs; ++p) any |= candidates.pair[p] & bit_[i].pair[p];
      // A mask in place of a branch, which could not be predicted.
      const uint64_t keep_all = -uint64_t{(any[0] | any[1]) == 0};
      for (int p = 0; p < kPairs; ++p) candidates.pair[p] &= bit_[i].pair[p] | keep_all;
    }
    return candidates;
  }

 private:
  // Adds a and b to `sum` in each bit position, and returns the carries.
  static Pair add_bits(Pair& sum, Pair a, Pair b) {
    const Pair either = a ^ b, carry = (a & b) | (either & sum);
    sum ^= either;
    return carry;
  }

  static constexpr int kBits = 12;
  RowSet bit_[kBits];
  int bits_ = 0, added_ = 0;
};

// One thread's working memory.
class Grouper {
 public:
  Grouper(const RowSorted& rows, int height)
      : rows_(rows), height_(height), number_of_(rows.shape.cols, 0) {}

  // Reorders the window, and returns the number of column vectors in its groups.
  int64_t regroup(int32_t* window, int count) {
    // Long rows choose first, and ties go to them.
    const std::vector<int32_t> members = longest_first(window, count);
    number_columns(members);
    RowSet waiting;
    for (int m = 0; m < count; ++m) waiting.add(m);
    int64_t vectors = 0;
    for (int place = 0; place < count; ++place) {
      if (place % height_ == 0) tally_.clear();
      const int m = tally_.leaders(waiting).first();
      waiting.remove(m);
      window[place] = members[m];
      vectors += join(m, place / height_ + 1, (place + 1) % height_ != 0);
    }
    return vectors;
  }

 private:
  // A counting sort by the leading five bits of each length, which a float has at its front.
  std::vector<int32_t> longest_first(const int32_t* window, int count) const {
    constexpr int kClasses = 32 * 16;
    uint16_t rank[kWindow], place[kClasses + 1] = {};
    for (int m = 0; m < count; ++m) {
      const float length = float(rows_.length(window[m]));
      uint32_t bits;
      std::memcpy(&bits, &length, sizeof bits);
      rank[m] = uint16_t(kClasses - 1 - ((bits >> 19) - 127 * 16));
      ++place[rank[m] + 1];
    }
    std::partial_sum(place, place + kClasses, place);
    std::vector<int32_t> members(count);
    for (int m = 0; m < count; ++m) members[place[rank[m]]++] = window[m];
    return members;
  }

  // Numbers the window's columns from 1, and notes which rows read each.
  void number_columns(const std::vector<int32_t>& members) {
    int64_t total = 0;
    for (const int32_t i : members) total += rows_.length(i);
    numbers_.resize(total), first_number_.assign(1, 0);
    constexpr size_t kAhead = 6;
    const int32_t earlier = numbered_;
    int32_t distinct = 0, k = 0;
    for (size_t m = 0; m < members.size(); ++m) {
      if (m + kAhead < members.size()) rows_.prefetch(members[m + kAhead]);
      const int32_t i = members[m];
      for (const Entry *entry = rows_.begin(i), *end = rows_.end(i); entry < end; ++entry) {
        // A shift, since the compiler would turn a comparison into a branch: is_new is -1 or 0.
        const int32_t col = entry->col, known = number_of_[col] - earlier;
        const int32_t is_new = (known - 1) >> 31;
        distinct -= is_new;
        const int32_t number = (known & ~is_new) | (distinct & is_new);
        number_of_[col] = earlier + number, numbers_[k++] = number;
      }
      first_number_.push_back(k);
    }
    numbered_ += distinct;
    readers_.assign(distinct + 1, RowSet{});
    last_group_.assign(distinct + 1, 0);
    for (size_t m = 0; m < members.size(); ++m) {
      for (k = first_number_[m]; k < first_number_[m + 1]; ++k) readers_[numbers_[k]].add(m);
    }
  }

  // Adds a member to a group, and returns how many of its columns are new there.
  int64_t join(int member, int32_t group, bool wants_more) {
    int32_t* const fresh = &numbers_[first_number_[member]];
    int64_t count = 0;
    for (int64_t k = first_number_[member], end = first_number_[member + 1]; k < end; ++k) {
      const int32_t number = fresh[count] = numbers_[k];
      count += std::exchange(last_group_[number], group) != group;
    }
    const auto readers = [&](int64_t k) -> const RowSet& {
      return readers_[k < count ? fresh[k] : 0];
    };
    for (int64_t k = 0; wants_more && k < count && !tally_.is_full(); k += 4) {
      tally_.add(readers(k), readers(k + 1), readers(k + 2), readers(k + 3));
    }
    return count;
  }

  const RowSorted& rows_;
  const int height_;
  int32_t numbered_ = 0;                         // In all the windows so far.
  std::vector<int32_t> number_of_;               // Per column, counted through the windows.
  std::vector<int32_t> numbers_, first_number_;  // The members' columns, by number.
  std::vector<RowSet> readers_;                  // Per number.
  std::vector<int32_t> last_group_;              // Per number.
  Tally tally_;
};

}  // namespace

RowGroups group_rows(const RowSorted& rows, const RowOrder& order, int height, int threads) {
  require_groupable(rows);
  order.require_of(rows);
  if (height < 1 || height > kWindow) throw std::invalid_argument("the height is out of range");
  RowGroups groups{order, 1};
  int64_t count = rows.filled(), nonzeros = rows.shape.nnz;
  for (; count > 0 && rows.is_hub(order.at[count - 1]); --count) {
    nonzeros -= rows.length(order.at[count - 1]);
  }
  const int64_t window = kWindow / height * height;
  std::vector<std::unique_ptr<Grouper>> groupers(threads);
  std::atomic<int64_t> vectors{0};
  parallel_for((count + window - 1) / window, threads, [&](int64_t w, int worker) {
    if (!groupers[worker]) groupers[worker] = std::make_unique<Grouper>(rows, height);
    const int members = int(std::min(window, count - w * window));
    vectors += groupers[worker]->regroup(&groups.order.at[w * window], members);
  });
  if (vectors > 0) groups.fill = double(nonzeros) / vectors;
  return groups;
}

}  // namespace scv
