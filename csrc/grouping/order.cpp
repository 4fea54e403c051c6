// Every column starts at a random point on a sphere, and every row moves to the mean of its
// columns' points, several times over. Rows that read the same part of the graph end up close
// together. Halving the cloud of points again and again then puts them in a line.
#include <algorithm>
#include <cmath>
#include <cstring>
#include <numeric>
#include <optional>

#include "grouping/grouping.h"
#include "support/parallel.h"

namespace scv {
namespace {

constexpr int kAxes = 16;
// A byte an axis, so that the points of a large graph stay in the cache.
struct alignas(kAxes) Point {
  int8_t axis[kAxes];
};
constexpr int kRadius = 127, kEarlyRound = 3;

// Points settle into large communities late, and by then have lost the detail within them.
struct Site {
  int8_t axis[2 * kAxes];  // The early point, then the late one.
  int32_t row;
};

typedef int8_t Bytes __attribute__((vector_size(16)));
typedef int16_t Shorts __attribute__((vector_size(16)));
typedef int32_t Ints __attribute__((vector_size(16)));
typedef uint32_t Words __attribute__((vector_size(16)));
typedef uint64_t Longs __attribute__((vector_size(16)));
typedef float Floats __attribute__((vector_size(16)));

Buffer<Point> random_points(int64_t count, int threads) {
  Buffer<Point> points(count);
  parallel_ranges(count, light_grain(8), threads, [&](int64_t begin, int64_t end) {
    for (int64_t i = begin; i < end; ++i) {
      const Bytes axes = Bytes(Longs{scrambled(2 * i), scrambled(2 * i + 1)}) / 2;
      std::memcpy(&points[i], &axes, sizeof axes);
    }
  });
  return points;
}

// A sum of points. The axes are taken apart by shifts, which every vector unit has.
struct PointSum {
  static constexpr int kMost = 256;
  Shorts low{}, high{};
  int count = 0;

  void add(const Point& point) {
    Shorts pairs;
    std::memcpy(&pairs, &point, sizeof pairs);
    low += Shorts(Words(pairs) << 8) >> 8, high += pairs >> 8, ++count;
  }
  // Axes i, i + 4, i + 8 and i + 12.
  Floats quarter(int i) const {
    const Words pairs = Words(i % 2 ? high : low);
    return __builtin_convertvector(Ints(i < 2 ? pairs << 16 : pairs) >> 16, Floats);
  }
};

// A vector between two points, as four quarters of its axes.
struct Offset {
  Floats quarter[4];

  // From the mean of `all` to that of `some`, times the number of `some`.
  static Offset between(const PointSum& all, const PointSum& some) {
    Offset offset;
    for (int i = 0; i < 4; ++i) {
      offset.quarter[i] = some.quarter(i) - float(some.count) / PointSum::kMost * all.quarter(i);
    }
    return offset;
  }
  float squared_length() const {
    Floats squares{};
    for (const Floats& part : quarter) squares += part * part;
    return squares[0] + squares[1] + squares[2] + squares[3];
  }
  Point times(float scale) const {
    Words bytes{};
    for (int i = 0; i < 4; ++i) {
      bytes |= (Words(__builtin_convertvector(quarter[i] * scale, Ints)) & 0xff) << 8 * i;
    }
    Point point;
    std::memcpy(&point, &bytes, sizeof point);
    return point;
  }
};

// For each row, a few of its columns, evenly spread. The rows go by their number of voters within
// each task, which makes the ends of the loops over them predictable.
class Voters {
 public:
  Voters(const RowSorted& rows, bool with_own, int threads)
      : threads_(threads), row_(rows.filled()), count_(rows.filled()), first_(1, 0) {
    const auto voters = [&](int64_t i) { return int(std::min<int64_t>(rows.length(i), kMost)); };
    for (int64_t i = 0; i < rows.filled(); ++i) {
      if (i % kTask == 0) first_.push_back(first_.back());
      first_.back() += voters(i) + with_own;
    }
    col_ = Buffer<int32_t>(first_.back() + kAhead);
    std::fill_n(&col_[first_.back()], kAhead, 0);
    parallel_ranges(rows.filled(), kTask, threads, [&](int64_t begin, int64_t end) {
      int32_t place[kMost + 2] = {}, sorted[kTask];
      for (int64_t i = begin; i < end; ++i) ++place[voters(i) + 1];
      std::partial_sum(place, place + kMost + 1, place);
      for (int64_t i = begin; i < end; ++i) sorted[place[voters(i)]++] = int32_t(i);
      int32_t* col = &col_[first_[begin / kTask]];
      for (int64_t at = begin; at < end; ++at) {
        const int32_t i = sorted[at - begin], count = voters(i);
        if (at + 8 < end) rows.prefetch(sorted[at - begin + 8]);
        row_[at] = rows.row[i], count_[at] = uint8_t(count + with_own);
        if (with_own) *col++ = rows.row[i];
        const int64_t step = (rows.length(i) << 16) / count;
        for (int k = 0; k < count; ++k) *col++ = rows.begin(i)[(k * step + step / 2) >> 16].col;
      }
    });
  }

  // Moves each row towards the mean of its voters' points.
  void move_points(const Buffer<Point>& from, Buffer<Point>& to) const {
    // Without its centre taken away, the cloud would shrink to one point.
    PointSum all;
    for (int s = 0; s < PointSum::kMost; ++s) all.add(from[col_[scrambled(s) % first_.back()]]);
    parallel_ranges(row_.size(), kTask, threads_, [&](int64_t begin, int64_t end) {
      const PointSum centre = all;
      const int32_t* col = &col_[first_[begin / kTask]];
      const Point* const points = from.data();
      // Three loops, since each row's square root would hold up all that follows it in one.
      Offset offsets[kTask];
      float scales[kTask];
      for (int64_t at = begin; at < end; ++at) {
        PointSum sum;
        for (const int32_t* const last = col + count_[at]; col != last; ++col) {
          __builtin_prefetch(&points[col[kAhead]]);
          sum.add(points[*col]);
        }
        offsets[at - begin] = Offset::between(centre, sum);
        scales[at - begin] = offsets[at - begin].squared_length();
      }
      for (int64_t i = 0; i < end - begin; ++i) scales[i] = kRadius / std::sqrt(scales[i] + 1);
      for (int64_t i = 0; i < end - begin; ++i) to[row_[begin + i]] = offsets[i].times(scales[i]);
    });
  }

 private:
  static constexpr int64_t kMost = 20, kTask = 512, kAhead = 64;
  int threads_;
  Buffer<int32_t> row_, col_;
  Buffer<uint8_t> count_;
  std::vector<int64_t> first_;  // Per task: where its voters start in col_.
};

RowSorted transposed(const RowSorted& rows, int threads) {
  EdgeList edges({rows.shape.cols, rows.shape.rows, rows.shape.nnz});
  parallel_ranges(rows.filled(), 1024, threads, [&](int64_t begin, int64_t end) {
    for (int64_t i = begin; i < end; ++i) {
      for (int64_t k = rows.ptr[i]; k < rows.ptr[i + 1]; ++k) {
        edges.row[k] = rows.entries[k].col, edges.col[k] = rows.row[i];
      }
    }
  });
  return sort_by_row(edges, threads);
}

// The sites of all rows but the hubs.
std::vector<Site> place_rows(const RowSorted& rows, int rounds, int threads) {
  // In a square matrix, a row's point is also that of the column with its number. Otherwise the
  // points go back and forth between the two sides.
  const bool square = rows.shape.rows == rows.shape.cols;
  const Voters forth(rows, square, threads);
  std::optional<Voters> back;
  if (!square) back.emplace(transposed(rows, threads), false, threads);
  Buffer<Point> from = random_points(rows.shape.cols, threads);
  Buffer<Point> to = random_points(rows.shape.rows, threads);
  std::vector<Site> sites;
  sites.reserve(rows.filled());
  for (int32_t i = 0; i < rows.filled(); ++i) {
    if (!rows.is_hub(i)) sites.push_back({{}, i});
  }
  for (int round = 1; round <= rounds; ++round) {
    forth.move_points(from, to);
    if (round == kEarlyRound || round == rounds) {
      const int first = round == rounds ? kAxes : 0;
      parallel_ranges(sites.size(), light_grain(8), threads, [&](int64_t begin, int64_t end) {
        for (Site* site = &sites[begin]; site < &sites[0] + end; ++site) {
          std::memcpy(site->axis + first, &to[rows.row[site->row]], kAxes);
        }
      });
    }
    square ? std::swap(from, to) : back->move_points(to, from);
  }
  return sites;
}

// A plane between two clusters of sites.
struct Plane {
  int16_t normal[2 * kAxes];
  int32_t level;

  bool is_above(const Site& site) const {
    int32_t height = 0;
    for (int a = 0; a < 2 * kAxes; ++a) height += int16_t(site.axis[a]) * normal[a];
    return height > level;
  }
};

// Two-means on a sample.
Plane find_plane(const Site* sites, int64_t count) {
  const int64_t samples = std::min<int64_t>(std::max<int64_t>(count / 8, 32), 512);
  const int64_t step = count / samples;
  Plane plane{};
  for (int a = 0; a < 2 * kAxes; ++a) plane.normal[a] = sites[0].axis[a] - sites[count / 2].axis[a];
  for (int round = 0; round < 4; ++round) {
    int32_t sum[2][2 * kAxes] = {}, size[2] = {};
    for (int64_t s = 0; s < samples; ++s) {
      const Site& site = sites[s * step];
      const bool side = plane.is_above(site);
      for (int a = 0; a < 2 * kAxes; ++a) sum[side][a] += site.axis[a];
      ++size[side];
    }
    // With all sites on one side, the plane keeps its direction and moves to their mean.
    const bool divided = size[0] && size[1];
    float level = 0;
    for (int a = 0; a < 2 * kAxes; ++a) {
      const float below = float(sum[0][a]) / std::max(size[0], 1);
      const float above = float(sum[1][a]) / std::max(size[1], 1);
      if (divided) plane.normal[a] = int16_t(32 * (above - below));
      level += plane.normal[a] * (above + below) * (divided ? 0.5f : 1.f);
    }
    plane.level = int32_t(level);
  }
  return plane;
}

// Moves one cluster to the front, and returns its size.
int64_t halve(Site* sites, int64_t count) {
  const Plane plane = find_plane(sites, count);
  int64_t front = 0;
  for (int64_t i = 0; i < count; ++i) {
    const Site site = sites[i];
    sites[i] = sites[front];
    sites[front] = site;
    front += plane.is_above(site);
  }
  return front == 0 || front == count ? count / 2 : front;
}

// Completes an order of the other rows.
RowOrder with_hubs_last(RowOrder order, const RowSorted& rows) {
  for (int32_t i = 0; i < rows.filled(); ++i) {
    if (rows.is_hub(i)) order.at.push_back(i);
  }
  return order;
}

}  // namespace

RowOrder order_rows(const RowSorted& rows, int rounds, int threads) {
  require_groupable(rows);
  // The limit on levels keeps the time linear, however unevenly the sites divide.
  constexpr int kLeaf = 160, kMostLevels = 40;
  std::vector<Site> sites = place_rows(rows, rounds, threads);
  struct Range {
    int64_t begin, count;
  };
  std::vector<Range> level{{0, int64_t(sites.size())}};
  for (int depth = 0; depth < kMostLevels; ++depth) {
    const auto is_leaf = [&](Range range) { return range.count <= kLeaf; };
    level.erase(std::remove_if(level.begin(), level.end(), is_leaf), level.end());
    std::vector<Range> next(2 * level.size());
    parallel_for(level.size(), threads, [&](int64_t r, int) {
      const auto [begin, count] = level[r];
      const int64_t front = halve(&sites[begin], count);
      next[2 * r] = {begin, front}, next[2 * r + 1] = {begin + front, count - front};
    });
    level = std::move(next);
  }

  RowOrder order;
  order.at.reserve(rows.filled());
  for (const Site& site : sites) order.at.push_back(site.row);
  return with_hubs_last(std::move(order), rows);
}

RowOrder own_order(const RowSorted& rows) {
  RowOrder order;
  order.at.reserve(rows.filled());
  for (int32_t i = 0; i < rows.filled(); ++i) {
    if (!rows.is_hub(i)) order.at.push_back(i);
  }
  return with_hubs_last(std::move(order), rows);
}

}  // namespace scv
