#include "format/grouped_layout.h"

#include <algorithm>
#include <cstring>
#include <memory>
#include <numeric>
#include <stdexcept>
#include <utility>

#include "format/morton.h"
#include "support/parallel.h"

namespace scv {
namespace {

constexpr int64_t kMaxTilesAcross = 1 << 16, kMaxGroupsPerBand = 1 << 29;
constexpr int kMaxHeight = GroupedLayout::kMaxHeight;

// Writing a row of the result costs about as much as this many non-zeros.
constexpr int64_t kRowCost = 3;
// So few empty rows after a row with non-zeros hardly change the cost of its band.
constexpr int64_t kShortGap = 2;
// A matrix that costs less than this many of the cheapest bands is not worth waking the threads.
constexpr int64_t kFewestBands = 4;

// The places in the order of rows that a band covers.
struct Span {
  int64_t begin, end;
};

// Cuts the rows into bands of equal cost, and the hubs into pieces. Returns each band's span.
std::vector<Span> cut_bands(GroupedLayout& layout, const RowSorted& rows, const int32_t* order,
                            int64_t budget) {
  std::vector<Span> spans;
  int64_t begin = 0, first = 0, nonzeros = 0;
  const auto close = [&](int64_t end, int64_t piece) {
    if (end > begin) {
      layout.bands.push_back({first, piece, {}, {}});
      spans.push_back({begin, end});
      layout.most_groups = std::max(layout.most_groups, (end - begin - 1) / layout.height + 1);
    }
    first += std::exchange(nonzeros, 0);
  };
  const int64_t hub_length = rows.hub_length();
  for (int64_t place = 0; place < rows.filled(); ++place) {
    const int64_t length = rows.length(order[place]);
    layout.longest_row = std::max(layout.longest_row, std::min(length, hub_length));
    const bool full = nonzeros + kRowCost * (place - begin) >= budget;
    if (length > hub_length || (full && (place - begin) % layout.height == 0)) {
      close(place, -1);
      begin = place;
    }
    if (length <= hub_length) {
      nonzeros += length;
      continue;
    }
    layout.hubs.push_back({rows.row[order[place]], layout.pieces, (length - 1) / hub_length + 1});
    for (int64_t done = 0; done < length; done += hub_length) {
      nonzeros = std::min(hub_length, length - done);
      close(place + 1, layout.pieces++);
    }
    begin = place + 1;
  }
  close(rows.filled(), -1);
  return spans;
}

// Gives the empty rows to bands. A short gap between rows in their own order goes to the band of
// its neighbours, whose core fetches those lines of the result anyway. The others get new bands.
void cut_gaps(GroupedLayout& layout, const RowSorted& rows, const std::vector<Span>& spans,
              int64_t budget) {
  int64_t room = 0;
  size_t around = 0;
  for (int64_t i = 0, row = 0; i <= rows.filled(); ++i, ++row) {
    const int64_t end = i < rows.filled() ? rows.row[i] : rows.shape.rows;
    if (row < end && end - row <= kShortGap && !layout.reordered && !spans.empty()) {
      while (around + 1 < spans.size() && spans[around].end <= i) ++around;
      layout.bands[around].gaps.push_back({row, end - row});
      row = end;
    }
    while (row < end) {
      if (room == 0) layout.bands.emplace_back(), room = budget / kRowCost;
      const int64_t count = std::min(room, end - row);
      layout.bands.back().gaps.push_back({row, count});
      row += count, room -= count;
    }
  }
}

// Lays out one band after another. It holds one thread's working memory.
class BandBuilder {
 public:
  BandBuilder(GroupedLayout& layout, const RowSorted& rows, const Tiling& tiling, int64_t tiles)
      : layout_(layout),
        rows_(rows),
        tiling_(tiling),
        height_(layout.height),
        words_(Strip::words(height_)),
        tile_shift_(tiles > 1 ? __builtin_ctzll(tiling.tile_size) : 31),
        latest_(height_ > 1 ? rows.shape.cols : 0, -1),
        cursor_(tiles << height_, 0) {}

  // Returns the number of vectors.
  int64_t build(Band& band, const int32_t* members, int64_t count) {
    pending_.clear(), words_of_.clear();
    const bool plain = height_ == 1 && !layout_.tiled;
    int64_t nonzeros = 0;
    for (int64_t m = 0; m < count; ++m) nonzeros += rows_.length(members[m]);
    if (!plain && cols_.size() < nonzeros) {
      cols_ = Buffer<int32_t>(nonzeros), edges_ = Buffer<int32_t>(nonzeros + kMaxHeight);
    }
    Place next{0, 0};
    for (int64_t m = 0; m < count; m += height_) {
      const int size = int(std::min<int64_t>(height_, count - m));
      for (int64_t ahead = m + 8; !plain && ahead < std::min(m + 8 + size, count); ++ahead) {
        rows_.prefetch(members[ahead]);
      }
      if (plain) {
        start_strip(m, members + m, 1, 0, {0, rows_.ptr[members[m]]})[2] = rows_.length(members[m]);
      } else {
        next = add_group(m / height_, members + m, size, next);
      }
    }
    if (layout_.tiled) std::stable_sort(pending_.begin(), pending_.end());
    if (height_ == 1 && exceeds(rows_.shape.nnz, Limit::kSortedStrips)) sort_by_length();
    return emit(band, band.first + nonzeros, plain);
  }

  int64_t build_piece(Band& band, int32_t member, int64_t skipped) {
    pending_.clear(), words_of_.clear();
    const int64_t length = std::min(rows_.hub_length(), rows_.length(member) - skipped);
    int32_t* words = start_strip(0, &member, 1, 0, {0, int32_t(rows_.ptr[member] + skipped)});
    words[0] |= Strip::kSuspends;
    words[height_ + 1] = int32_t(length);
    return emit(band, band.first + length, true);
  }

 private:
  // In cols_ and edges_, or among the rows' own entries for a strip that needs no arranging.
  struct Place {
    int32_t vector, nonzero;
  };
  // A strip whose non-zeros are in order, but not yet in the layout.
  struct Pending {
    uint64_t tile_rank;
    Place from;
    int64_t first_word;
    bool operator<(const Pending& other) const { return tile_rank < other.tile_rank; }
  };
  struct Vector {
    int32_t col, mask;
    int32_t edge[kMaxHeight];  // Of the rows in the mask, without gaps.
    int32_t key, rank;         // Its tile and mask, and how many before it have the same.
  };

  int32_t* start_strip(int64_t group, const int32_t* members, int size, int64_t tile, Place from) {
    const uint32_t tile_row = group * height_ >> tile_shift_;
    const uint64_t rank =
        tiling_.z_order && layout_.tiled ? z_rank(tile_row, tile) : uint64_t{tile_row} << 32 | tile;
    pending_.push_back({rank, from, int64_t(words_of_.size())});
    words_of_.push_back(int32_t(group << Strip::kFlagBits));
    for (int i = 0; i < height_; ++i) {
      words_of_.push_back(i < size ? rows_.row[members[i]] : Strip::kNoRow);
    }
    for (int mask = 1; mask < 1 << height_; ++mask) words_of_.push_back(0);
    return &words_of_[pending_.back().first_word];
  }

  // Merges the members' non-zeros into vectors, and returns how many there are. A repeated edge
  // starts a vector of its own.
  int64_t find_vectors(const int32_t* members, int size) {
    int32_t most = 0, count = 0;
    for (int i = 0; i < size; ++i) most += rows_.length(members[i]);
    if (int64_t(vectors_.size()) <= most) vectors_.resize(most + 1);
    // latest_ counts through the groups, so what an earlier group left there comes out negative.
    const int32_t earlier = found_;
    Vector* const vectors = vectors_.data();
    int32_t* const latest = latest_.data();
    for (const Entry *at = rows_.begin(members[0]), *end = rows_.end(members[0]); at < end; ++at) {
      if (size > 1) latest[at->col] = earlier + count;
      vectors[count++] = {at->col, 1, {at->edge}, 0, 0};
    }
    for (int i = 1; i < size; ++i) {
      for (const Entry *at = rows_.begin(members[i]), *end = rows_.end(members[i]); at < end;
           ++at) {
        const Entry entry = *at;
        // Masks in place of a branch, which could not be predicted: is_new is -1 or 0.
        const int32_t known = latest[entry.col] - earlier, is_new = known >> 31;
        vectors[count].mask = 0;
        int32_t v = (known & ~is_new) | (count & is_new);
        count -= is_new;
        if (__builtin_expect(vectors[v].mask >> i & 1, false)) {
          v = count++;
          __asm__ volatile("");  // A branch, so that the next edge need not wait for this test.
        }
        latest[entry.col] = earlier + v;
        Vector& vector = vectors[v];
        vector.edge[Strip::rows_in(vector.mask)] = entry.edge;
        vector.col = entry.col, vector.mask |= 1 << i;
      }
    }
    found_ += count;
    return count;
  }

  // Writes a group to cols_ and edges_ by tile and then by mask, and notes its strips. Returns the
  // place after it.
  Place add_group(int64_t group, const int32_t* members, int size, Place to) {
    const int64_t count = find_vectors(members, size);
    Vector* const vectors = vectors_.data();
    int32_t* const cursors = cursor_.data();
    const int shift = tile_shift_, height = height_;
    for (Vector* v = vectors; v < vectors + count; ++v) {
      const int32_t key = v->col >> shift << height | v->mask;
      v->key = key, v->rank = cursors[key]++;
    }
    int32_t placed = 0;
    int64_t tile = 0;
    for (int32_t next = to.nonzero; placed < count; ++tile) {
      int32_t* cursor = &cursor_[tile << height_];
      const int32_t in_tile = std::accumulate(cursor, cursor + (1 << height_), 0);
      if (in_tile == 0) continue;
      int32_t* words = start_strip(group, members, size, tile, {to.vector + placed, next});
      words[0] |= (placed > 0) * Strip::kResumes | (placed + in_tile < count) * Strip::kSuspends;
      for (int m = 0; m < Strip::masks(height_); ++m) {
        const int mask = Strip::mask_at(height_, m);
        words[height_ + mask] = cursor[mask];
        placed += std::exchange(cursor[mask], placed);
        next += words[height_ + mask] * Strip::rows_in(mask);
      }
    }
    by_key_.resize(vectors_.size());
    for (int64_t v = 0; v < count; ++v) {
      by_key_[cursors[vectors[v].key] + vectors[v].rank] = int32_t(v);
    }
    std::fill_n(cursor_.begin(), tile << height_, 0);
    int32_t *const cols = cols_.data(), *const edges = edges_.data();
    for (int64_t v = 0; v < count; ++v) {
      const Vector& vector = vectors_[by_key_[v]];
      cols[to.vector++] = vector.col;
      // All of them, which saves a branch. The next vector overwrites the surplus.
      std::memcpy(edges + to.nonzero, vector.edge, sizeof vector.edge);
      to.nonzero += Strip::rows_in(vector.mask);
    }
    return to;
  }

  // Orders a tile's neighbouring strips by length, which makes the end of a kernel's inner loop
  // predictable. The window is small enough for the rows it reads and writes to stay in the cache.
  void sort_by_length() {
    constexpr size_t kWindow = 512;
    constexpr int32_t kLengths = 64;
    const auto key = [&](const Pending& p) {
      return std::min(words_of_[p.first_word + 2], kLengths);
    };
    Pending copy[kWindow];
    for (size_t first = 0, count = 0; first < pending_.size(); first += count) {
      int32_t cursor[kLengths + 2] = {};
      for (count = 0; count < kWindow && first + count < pending_.size(); ++count) {
        if (pending_[first] < pending_[first + count]) break;
        copy[count] = pending_[first + count];
        ++cursor[key(copy[count]) + 1];
      }
      std::partial_sum(cursor, cursor + kLengths + 1, cursor);
      for (size_t i = 0; i < count; ++i) pending_[first + cursor[key(copy[i])]++] = copy[i];
    }
  }

  int64_t emit(Band& band, int64_t end, bool from_rows) {
    band.strips.resize(words_of_.size());
    int32_t *words = band.strips.data(), *const col = layout_.col.data();
    int32_t* edge = &layout_.edge[band.first];
    int64_t v = band.first;
    for (const Pending& pending : pending_) {
      const Strip strip{&words_of_[pending.first_word], height_};
      for (int w = 0; w < words_; ++w) *words++ = strip.word[w];
      int64_t vectors = 0, nonzeros = 0;
      for (int mask = 1; mask < 1 << height_; ++mask) {
        vectors += strip.vectors(mask);
        nonzeros += int64_t{strip.vectors(mask)} * Strip::rows_in(mask);
      }
      if (from_rows) {
        const Entry* entries = &rows_.entries[pending.from.nonzero];
        for (int64_t k = 0; k < nonzeros; ++k) {
          col[v + k] = entries[k].col, edge[k] = entries[k].edge;
        }
      } else {
        std::copy_n(&cols_[pending.from.vector], vectors, col + v);
        std::copy_n(&edges_[pending.from.nonzero], nonzeros, edge);
      }
      v += vectors, edge += nonzeros;
    }
    std::fill(col + v, col + end, 0);
    return v - band.first;
  }

  GroupedLayout& layout_;
  const RowSorted& rows_;
  const Tiling tiling_;
  const int height_, words_, tile_shift_;
  int32_t found_ = 0;            // Vectors, in all the groups so far.
  std::vector<int32_t> latest_;  // Per column: the vector that it last went to.
  std::vector<int32_t> cursor_;  // Per tile and mask.
  std::vector<Vector> vectors_;
  std::vector<int32_t> by_key_, words_of_;
  std::vector<Pending> pending_;
  Buffer<int32_t> cols_, edges_;  // The band, group by group: per vector, and per non-zero.
};

}  // namespace

GroupedLayout::GroupedLayout(const RowSorted& rows, const RowOrder* order, Tiling tiling,
                             int threads)
    : shape(rows.shape),
      height(int(tiling.height)),
      tiled(tiling.tile_size > 0 && tiling.tile_size < shape.cols),
      reordered(order) {
  const int64_t tiles = tiled ? (shape.cols - 1) / tiling.tile_size + 1 : 1;
  if (tiling.height < 1 || tiling.height > kMaxHeight || tiling.bands < 1 ||
      tiles > kMaxTilesAcross || (tiling.tile_size & (tiling.tile_size - 1))) {
    throw std::invalid_argument("the height, the tiles or the number of bands is out of range");
  }
  if (order) order->require_of(rows);
  std::vector<int32_t> own_order(order ? 0 : rows.filled());
  std::iota(own_order.begin(), own_order.end(), 0);
  const std::vector<int32_t>& members = order ? order->at : own_order;
  const int64_t cost = shape.nnz + kRowCost * shape.rows;
  const int64_t cheapest = std::max(limit(Limit::kBandCost), kRowCost);
  const int64_t least = cost < kFewestBands * cheapest ? kFewestBands * cheapest : cheapest;
  const int64_t budget = std::clamp(cost / tiling.bands + 1, least, kMaxGroupsPerBand);
  const std::vector<Span> spans = cut_bands(*this, rows, members.data(), budget);
  cut_gaps(*this, rows, spans, budget);

  col = padded_indices(shape.nnz), edge = padded_indices(shape.nnz);
  std::vector<std::unique_ptr<BandBuilder>> builders(threads);
  std::vector<int64_t> found(spans.size());
  parallel_for(spans.size(), threads, [&](int64_t b, int worker) {
    auto& builder = builders[worker];
    if (!builder) builder = std::make_unique<BandBuilder>(*this, rows, tiling, tiles);
    const auto [begin, end] = spans[b];
    if (bands[b].piece < 0) {
      found[b] = builder->build(bands[b], &members[begin], end - begin);
    } else {
      int64_t first = b;
      while (first > 0 && spans[first - 1].begin == begin) --first;
      found[b] = builder->build_piece(bands[b], members[begin], (b - first) * rows.hub_length());
    }
  });
  vectors = std::accumulate(found.begin(), found.end(), int64_t{0});
}

EdgeList GroupedLayout::to_edges(int threads) const {
  EdgeList edges(shape);
  parallel_for(bands.size(), threads, [&](int64_t b, int) {
    for_each_nonzero(*this, bands[b], [&](int64_t row, const int32_t* at, int64_t k) {
      edges.row[edge[k]] = int32_t(row);
      edges.col[edge[k]] = *at;
    });
  });
  return edges;
}

int64_t GroupedLayout::bytes() const {
  int64_t total = col.bytes() + edge.bytes();
  for (const Band& band : bands) {
    total += sizeof(Band) + band.strips.size() * sizeof(int32_t) + band.gaps.size() * sizeof(Gap);
  }
  return total;
}

}  // namespace scv
