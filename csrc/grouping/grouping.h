// Finding the rows of a matrix that read the same columns. Every result depends on the matrix
// alone, not on the number of threads. Each step takes memory for every column, so it refuses a
// matrix with more rows or columns than non-zeros.
#pragma once

#include <stdexcept>

#include "format/row_sort.h"

namespace scv {

// Whether no row, or no column, holds more than `limit` < 255 non-zeros.
bool is_capped(const RowSorted& rows, int limit);

// The mean share of a row's other columns that a second row also has, in a sample of pairs.
struct Sharing {
  double related;  // Where the two are known to have one column in common.
  double chance;   // Where they have nothing to do with each other.
};
Sharing sample_sharing(const RowSorted& rows);

// An order in which nearby rows read nearby parts of the graph, at every scale. Hubs come last.
// Each round looks one edge further; faint communities need more.
RowOrder order_rows(const RowSorted& rows, int rounds, int threads);

// The rows as they are numbered, but for the hubs, which come last.
RowOrder own_order(const RowSorted& rows);

// How many times less scattered the reads of nearby rows are in `order` than in the rows' own, in a
// sample. It counts both the columns that they read and the runs of neighbouring columns.
double sample_gain(const RowSorted& rows, const RowOrder& order, int threads);

// Refines such an order, so that each `height` consecutive rows have many columns in common.
struct RowGroups {
  RowOrder order;
  double fill;  // The mean number of non-zeros in the column vectors of those groups.
};
RowGroups group_rows(const RowSorted& rows, const RowOrder& order, int height, int threads);

inline void require_groupable(const RowSorted& rows) {
  if (rows.shape.nnz == 0 || rows.shape.cols > rows.shape.nnz || rows.shape.rows > rows.shape.nnz) {
    throw std::invalid_argument("grouping needs as many non-zeros as rows and as columns");
  }
}

// Well-mixed bits for a number, in place of a random generator (the SplitMix64 finaliser).
inline uint64_t scrambled(uint64_t bits) {
  bits = (bits + 1) * 0x9e3779b97f4a7c15;
  bits = (bits ^ bits >> 30) * 0xbf58476d1ce4e5b9;
  bits = (bits ^ bits >> 27) * 0x94d049bb133111eb;
  return bits ^ bits >> 31;
}

}  // namespace scv
