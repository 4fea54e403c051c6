#include <algorithm>
#include <utility>

#include "grouping/grouping.h"
#include "support/parallel.h"

namespace scv {
namespace {

constexpr int64_t kMostPairs = 2048, kEdgesPerPair = 1024, kFewestPairs = 256;
constexpr int64_t kWindow = 256, kFewestWindows = 8, kMostWindows = 64;

using Pair = std::pair<int32_t, int32_t>;

// Rows that meet in a column. They are visited in a scattered order until there are enough pairs,
// and each adds at most one pair, by a column picked at random so that hubs do not supply them all.
std::vector<Pair> related_pairs(const RowSorted& rows, int64_t wanted) {
  std::vector<Pair> pairs;
  std::vector<int32_t> last_reader(rows.shape.cols, -1);
  int64_t visited = 0;
  for (int64_t draw = 0; int64_t(pairs.size()) < wanted && visited < rows.shape.nnz / 8; ++draw) {
    const uint64_t random = scrambled(draw);
    const int32_t i = int32_t(uint32_t(random) % rows.filled());
    const int32_t other = last_reader[rows.begin(i)[(random >> 32) % rows.length(i)].col];
    if (other >= 0 && other != i) pairs.emplace_back(other, i);
    for (const Entry* entry = rows.begin(i); entry < rows.end(i); ++entry) {
      last_reader[entry->col] = i;
    }
    visited += rows.length(i);
  }
  return pairs;
}

// What some rows read. Eight neighbouring columns are a run: about a page of memory at the usual
// widths, which the processor fetches far sooner than eight scattered ones.
struct Reads {
  int64_t nonzeros = 0, columns = 0, runs = 0;

  void operator+=(const Reads& more) {
    nonzeros += more.nonzeros, columns += more.columns, runs += more.runs;
  }
  double scatter() const {
    return (columns + 1.0) / (nonzeros + 1) * (runs + 1.0) / (nonzeros + 1);
  }
};

// Those of the rows around one place in an order, or in the rows' own if there is none.
Reads reads_around(const RowSorted& rows, const RowOrder* order, int64_t place) {
  const int64_t count = std::min(kWindow, rows.filled());
  const int64_t first = std::clamp<int64_t>(place - count / 2, 0, rows.filled() - count);
  std::vector<uint8_t> seen(rows.shape.cols / 8 + 1, 0);
  Reads reads;
  for (int64_t at = first; at < first + count; ++at) {
    const int64_t i = order ? order->at[at] : at;
    if (rows.is_hub(i)) continue;
    reads.nonzeros += rows.length(i);
    for (const Entry *entry = rows.begin(i), *end = rows.end(i); entry < end; ++entry) {
      const int32_t col = entry->col, run = seen[col >> 3], bit = 1 << (col & 7);
      reads.columns += !(run & bit), reads.runs += !run;
      seen[col >> 3] = uint8_t(run | bit);
    }
  }
  return reads;
}

}  // namespace

bool is_capped(const RowSorted& rows, int limit) {
  require_groupable(rows);
  int64_t i = 0;
  while (i < rows.filled() && rows.length(i) <= limit) ++i;
  if (i == rows.filled()) return true;
  std::vector<uint8_t> count(rows.shape.cols, 0);
  for (int64_t k = 0; k < rows.shape.nnz; ++k) {
    if (++count[rows.entries[k].col] > limit) return false;
  }
  return true;
}

Sharing sample_sharing(const RowSorted& rows) {
  require_groupable(rows);
  const std::vector<Pair> pairs =
      related_pairs(rows, std::clamp(rows.shape.nnz / kEdgesPerPair, kFewestPairs, kMostPairs));
  std::vector<bool> marked(rows.shape.cols);
  const auto mark = [&](int64_t i, bool value) {
    for (const Entry* entry = rows.begin(i); entry < rows.end(i); ++entry) {
      marked[entry->col] = value;
    }
  };
  const auto share = [&](int64_t i, int known) {
    const int64_t common =
        std::count_if(rows.begin(i), rows.end(i), [&](Entry entry) { return marked[entry.col]; });
    return double(common - known) / std::max<int64_t>(rows.length(i) - known, 1);
  };
  Sharing total{0, 0};
  int64_t count = 0;
  for (int64_t visited = 0; count < int64_t(pairs.size()) && visited < rows.shape.nnz; ++count) {
    const auto [first, second] = pairs[count];
    const int32_t stranger = pairs[(count + pairs.size() / 2) % pairs.size()].second;
    mark(first, true);
    total.related += share(second, 1);
    total.chance += stranger == first ? 0 : share(stranger, 0);
    mark(first, false);
    visited += rows.length(first) + rows.length(second) + rows.length(stranger);
  }
  return count ? Sharing{total.related / count, total.chance / count} : total;
}

double sample_gain(const RowSorted& rows, const RowOrder& order, int threads) {
  require_groupable(rows);
  order.require_of(rows);
  const int64_t count = std::clamp(rows.filled() / (16 * kWindow), kFewestWindows, kMostWindows);
  std::vector<Reads> own(count), ordered(count);
  // Both windows lie around the same row, so that they sample the same parts of the graph.
  parallel_for(count, threads, [&](int64_t w, int) {
    const int64_t place = rows.filled() * (2 * w + 1) / (2 * count);
    ordered[w] = reads_around(rows, &order, place);
    own[w] = reads_around(rows, nullptr, order.at[place]);
  });
  for (int64_t w = 1; w < count; ++w) own[0] += own[w], ordered[0] += ordered[w];
  return own[0].scatter() / ordered[0].scatter();
}

}  // namespace scv
