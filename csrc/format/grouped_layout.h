// SCV as the default plans run it: column vectors a few rows high, so that their partial sums stay
// in registers, over groups of rows that need not be neighbours in the matrix.
//
// A vector's mask has a bit for each row of the group in which it has a non-zero. A group's vectors
// in one tile are a strip. Within a strip they are sorted by mask, so a kernel runs one loop for
// each mask, and no zero is stored or multiplied. At height 1 and in one tile this is CSR's order.
#pragma once

#include <vector>

#include "format/row_sort.h"

namespace scv {

// A view of a strip's words: its tag, its group's rows, then its number of vectors for each mask.
struct Strip {
  static constexpr int32_t kResumes = 1;   // An earlier tile holds part of this group.
  static constexpr int32_t kSuspends = 2;  // A later tile, or another piece, does.
  static constexpr int kFlagBits = 2;
  static constexpr int32_t kNoRow = -1;  // Fills up a short group.

  static constexpr int words(int height) { return height + (1 << height); }
  static constexpr int masks(int height) { return (1 << height) - 1; }
  // From a table, since the oldest x86-64 has no instruction that counts bits.
  static constexpr int rows_in(int mask) { return 0x4332322132212110 >> 4 * mask & 15; }
  // The masks in the order of their vectors: those of several rows, then each row alone.
  static constexpr int mask_at(int height, int index) {
    constexpr int kShared[] = {3, 5, 6, 7, 9, 10, 11, 12, 13, 14, 15};
    const int shared = masks(height) - height;
    return index < shared ? kShared[index] : 1 << (index - shared);
  }

  bool resumes() const { return word[0] & kResumes; }
  bool suspends() const { return word[0] & kSuspends; }
  int64_t group() const { return uint32_t(word[0]) >> kFlagBits; }  // Counted within the band.
  int64_t row(int i) const { return word[1 + i]; }
  // Whether the group has a row i, and this strip writes its result.
  bool finishes(int i) const { return i < height && !suspends() && row(i) != kNoRow; }
  int64_t vectors(int mask) const { return word[height + mask]; }

  const int32_t* word;
  int height;
};

// Consecutive rows without non-zeros.
struct Gap {
  int64_t first, count;
};

// One thread's task. Its vectors, and its non-zeros, lie one after another from `first`.
struct Band {
  int64_t first = 0;
  int64_t piece = -1;           // Its number among the pieces of hubs, or -1.
  std::vector<int32_t> strips;  // In the order in which they are walked.
  std::vector<Gap> gaps;
};

// A row too long for one task. Its pieces are bands of one strip each, whose results are merged.
struct Hub {
  int64_t row, first_piece, pieces;
};

struct Tiling {
  int64_t height;     // Rows per vector.
  int64_t tile_size;  // Rows and columns per tile, a power of two; or 0 for one tile.
  bool z_order;       // Of a band's tiles; otherwise they go row by row.
  int64_t bands;      // How many tasks to aim for.
};

struct GroupedLayout {
  static constexpr int kMaxHeight = 4;

  // Each `height` consecutive rows of `order` are a group. Without one, the rows keep their order.
  GroupedLayout(const RowSorted& rows, const RowOrder* order, Tiling tiling, int threads);

  EdgeList to_edges(int threads) const;
  int64_t bytes() const;

  Shape shape;
  int height;
  bool tiled, reordered;
  Buffer<int32_t> col;   // Per vector. A band with fewer vectors than non-zeros ends in zeros.
  Buffer<int32_t> edge;  // Per non-zero: its place in the caller's order.
  std::vector<Band> bands;
  std::vector<Hub> hubs;
  int64_t vectors = 0, pieces = 0, most_groups = 0, longest_row = 0;
};

// Calls body(row, its vector's column, k) for each of the band's non-zeros k.
template <class Body>
inline __attribute__((always_inline)) void for_each_nonzero(const GroupedLayout& layout,
                                                            const Band& band, const Body& body) {
  int64_t v = band.first, k = band.first;
  for (size_t at = 0; at < band.strips.size(); at += Strip::words(layout.height)) {
    const Strip strip{&band.strips[at], layout.height};
    for (int m = 0; m < Strip::masks(layout.height); ++m) {
      const int mask = Strip::mask_at(layout.height, m);
      for (const int64_t end = v + strip.vectors(mask); v < end; ++v) {
        for (int rest = mask; rest; rest &= rest - 1) {
          body(strip.row(__builtin_ctz(rest)), &layout.col[v], k++);
        }
      }
    }
  }
}

}  // namespace scv
