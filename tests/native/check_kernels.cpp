// Random graphs through the constructors and the kernels, against scalar code. It needs no Python,
// so it also runs under an emulator. usage: check_kernels [rounds]
#include <cmath>
#include <cstdio>
#include <cstring>
#include <functional>
#include <random>
#include <stdexcept>

#include "grouping/grouping.h"
#include "kernels/kernels.h"
#include "support/limits.h"

using namespace scv;

namespace {

std::mt19937_64 generator;

int64_t below(int64_t limit) { return limit > 0 ? generator() % limit : 0; }
int64_t one_of(std::initializer_list<int64_t> values) {
  return values.begin()[below(values.size())];
}

void expect(bool condition, const char* what) {
  if (!condition) throw std::runtime_error(what);
}

// A matrix of any element type, in memory of exactly its size, so that a sanitizer sees overruns.
class Matrix {
 public:
  // Holds small multiples of 1/4, which every type represents exactly.
  Matrix(DType dtype, int64_t rows, int64_t width, int percent_filled = 100)
      : dtype_(dtype),
        size_(dtype == DType::kFloat64   ? 8
              : dtype == DType::kFloat32 ? 4
                                         : 2) {
    const int64_t stride = width + one_of({0, 0, 0, 1, 2, 16});
    bytes_ = Buffer<char>(rows ? ((rows - 1) * stride + width) * size_ : 0);
    view = {bytes_.data(), rows, width, stride};
    for (int64_t i = 0; i < bytes_.size() / size_; ++i) {
      set(i, below(100) < percent_filled ? (below(17) - 8) / 4.f : 0);
    }
  }

  double operator()(int64_t row, int64_t f) const {
    const int64_t i = row * view.stride + f;
    if (dtype_ == DType::kFloat64) return view.row<double>(0)[i];
    if (dtype_ == DType::kFloat32) return view.row<float>(0)[i];
    const int bits = view.row<uint16_t>(0)[i], digits = fraction_bits();
    const int exponent = (bits & 0x7fff) >> digits, fraction = bits & ((1 << digits) - 1);
    const int scale = std::max(exponent, 1) - exponent_bias() - digits;
    return (bits >> 15 ? -1 : 1) * std::ldexp(fraction + (exponent ? 1 << digits : 0), scale);
  }

  void expect_equal(const std::function<double(int64_t, int64_t)>& right, const char* what) const {
    const double tolerance = size_ == 2 ? 8e-3 : size_ == 4 ? 1e-3 : 1e-9;
    for (int64_t row = 0; row < view.rows; ++row) {
      for (int64_t f = 0; f < view.width; ++f) {
        const double value = right(row, f);
        expect(std::abs((*this)(row, f) - value) <= tolerance * (1 + std::abs(value)), what);
      }
    }
  }

  Dense view;

 private:
  int fraction_bits() const { return dtype_ == DType::kBFloat16 ? 7 : 10; }
  int exponent_bias() const { return dtype_ == DType::kBFloat16 ? 127 : 15; }

  void set(int64_t i, float value) {
    if (size_ == 8) return void(view.row<double>(0)[i] = value);
    if (size_ == 4) return void(view.row<float>(0)[i] = value);
    int exponent;
    const int fraction =
        int(std::ldexp(std::frexp(std::abs(value), &exponent) * 2 - 1, fraction_bits()));
    const int magnitude =
        value ? (exponent - 1 + exponent_bias()) << fraction_bits() | fraction : 0;
    view.row<uint16_t>(0)[i] = uint16_t((value < 0) << 15 | magnitude);
  }

  DType dtype_;
  int size_;
  Buffer<char> bytes_;
};

// A table of right answers, filled edge by edge.
struct Table {
  Table(int64_t rows, int64_t width) : width(width), values(rows * width, 0) {}
  double& operator()(int64_t row, int64_t f) { return values[row * width + f]; }
  int64_t width;
  std::vector<double> values;
};

struct Case {
  EdgeList edges;
  int threads;
  // At any height that the type allows, and with the rows grouped, merely ordered or as they are.
  GroupedLayout grouped(DType dtype, int64_t tile_size = 0) const {
    const RowSorted rows = sort_by_row(edges, threads);
    const int height = dtype == DType::kFloat32 ? 1 + below(GroupedLayout::kMaxHeight) : 1;
    const Tiling tiling{height, tile_size, bool(below(2)), one_of({1, 5, 64})};
    if (std::max(rows.shape.rows, rows.shape.cols) > rows.shape.nnz || below(4) == 0) {
      return GroupedLayout(rows, nullptr, tiling, threads);
    }
    expect(sample_sharing(rows).related >= 0 && !is_capped(rows, 0), "sample");
    RowOrder order = order_rows(rows, 1 + below(8), threads);
    if (below(4)) order = group_rows(rows, order, height, threads).order;
    return GroupedLayout(rows, &order, tiling, threads);
  }
  VectorLayout vectors() const {
    return VectorLayout(edges, one_of({1, 7, 512}), below(2), threads);
  }
};

Case random_case() {
  const int64_t rows = 1 + below(200), cols = below(2) ? rows : 1 + below(200);
  const int64_t nnz = one_of({0, 1, 30, 900, 900, 9000}), hubs = one_of({0, 0, 1, 3});
  std::vector<int64_t> row(nnz), col(nnz);
  for (int64_t e = 0; e < nnz; ++e) {
    row[e] = hubs && below(4) ? below(std::min(hubs, rows)) : below(rows);
    col[e] = below(4) ? (below(cols) / 5 * 5 + row[e] % 5) % cols : below(cols);
  }
  const int threads = 1 + below(4);
  const auto copy = [&] {
    return copy_edges({row.data(), 1, true}, {col.data(), 1, true}, {rows, cols, nnz}, threads);
  };
  Case made{copy(), threads};
  if (nnz == 0) return made;
  (below(2) ? row : col)[below(nnz)] = one_of({-1, 200, int64_t{1} << 32, INT64_MIN, INT64_MAX});
  try {
    copy();
  } catch (const std::out_of_range&) {
    return made;
  }
  throw std::runtime_error("a bad index was accepted");
}

void expect_same_edges(const EdgeList& a, const EdgeList& b) {
  expect(!std::memcmp(a.row.data(), b.row.data(), a.row.bytes()) &&
             !std::memcmp(a.col.data(), b.col.data(), a.col.bytes()),
         "a layout lost an edge");
}

// Shapes up to the limit, which must cost nothing when there are few edges.
void check_huge_shapes() {
  const Shape shape{one_of({1, 70000, kMaxIndex}), one_of({1, 70000, kMaxIndex}), below(600)};
  EdgeList edges(shape);
  for (int64_t e = 0; e < shape.nnz; ++e) {
    edges.row[e] = one_of({0, shape.rows - 1, below(shape.rows)});
    edges.col[e] = one_of({0, shape.cols - 1, below(shape.cols)});
  }
  expect_same_edges(
      edges,
      GroupedLayout(sort_by_row(edges, 2), nullptr, {1, 0, true, one_of({1, 64})}, 2).to_edges(2));
  expect_same_edges(edges, VectorLayout(edges, one_of({1, 3, 65536}), below(2), 2).to_edges(2));
}

template <class Layout>
void check_product(const Case& c, const Layout& layout, DType dtype) {
  expect_same_edges(c.edges, layout.to_edges(c.threads));
  const auto [rows, cols, nnz] = c.edges.shape;
  const auto reduce = Reduce(below(3));
  const int64_t width = one_of({1, 3, 16, 47, 129, 144, 150});
  const Matrix x(dtype, cols, width), out(dtype, rows, width), bias(dtype, 1, width);
  const Matrix values(dtype == DType::kFloat64 ? dtype : DType::kFloat32, 1, nnz);
  const bool weighted = below(2);
  Epilogue epilogue;
  epilogue.bias = bias.view;
  kernels().on(layout).product(layout,
                               {dtype, reduce, weighted ? values.view.data : nullptr, x.view,
                                out.view, epilogue, one_of({16, 64, 999}), bool(below(2))},
                               c.threads);

  Table right(rows, width), seen(rows, width);
  for (int64_t k = 0; k < nnz; ++k) {
    const int64_t row = c.edges.row[layout.edge[k]], col = c.edges.col[layout.edge[k]];
    for (int64_t f = 0; f < width; ++f) {
      const double term = (weighted ? values(0, k) : 1) * x(col, f);
      double& so_far = right(row, f);
      so_far = !seen(row, f)++          ? term
               : reduce == Reduce::kSum ? so_far + term
               : reduce == Reduce::kMax ? std::max(so_far, term)
                                        : std::min(so_far, term);
    }
  }
  out.expect_equal([&](auto row, auto f) { return right(row, f) + bias(0, f); }, "product");
}

template <class Layout>
void check_product_gradients(const Case& c, const Layout& layout, const Layout& transposed) {
  const auto [rows, cols, nnz] = c.edges.shape;
  const auto dtype = DType(below(2));
  const int64_t width = one_of({1, 16, 47});
  const Matrix x(dtype, cols, width), result(dtype, rows, width), dots(dtype, nnz, 1);
  const Matrix count(dtype, rows, width, 0), paid(dtype, cols, width, 0);
  const Winners winners{dtype, nullptr, x.view, result.view};
  kernels().on(layout).sampled_product(layout, {dtype, result.view, x.view, dots.view}, c.threads);
  kernels().on(layout).count_winners(layout, winners, count.view, c.threads);
  kernels().on(layout).pay_winners(transposed, winners, result.view, paid.view, {}, c.threads);

  Table right_dots(nnz, 1), right_count(rows, width), right_paid(cols, width);
  for (int64_t e = 0; e < nnz; ++e) {
    for (int64_t f = 0, row = c.edges.row[e], col = c.edges.col[e]; f < width; ++f) {
      right_dots(e, 0) += result(row, f) * x(col, f);
      right_count(row, f) += result(row, f) == x(col, f);
      right_paid(col, f) += (result(row, f) == x(col, f)) * result(row, f);
    }
  }
  dots.expect_equal(right_dots, "sampled product");
  count.expect_equal(right_count, "count of winners");
  paid.expect_equal(right_paid, "winners' gradient");
}

void check_attention(const Case& c, const Case& transposed) {
  const int64_t rows = c.edges.shape.rows, cols = c.edges.shape.cols, nnz = c.edges.shape.nnz;
  const auto dtype = DType(below(2));
  const int64_t heads = one_of({1, 3, 4, 17}), channels = one_of({1, 4, 5, 16});
  const int64_t width = heads * channels;
  const Matrix x(dtype, cols, width), source(dtype, cols, heads), target(dtype, rows, heads);
  const Matrix out(dtype, rows, width), statistics(dtype, rows, 2 * heads), g(dtype, rows, width);
  const Matrix to_x(dtype, cols, width, 0), to_source(dtype, cols, heads, 0),
      to_target(dtype, rows, heads, 0);
  const Attention args{dtype, heads,           0.25,    x.view, source.view, target.view,
                       {},    statistics.view, out.view};
  kernels().attention(c.grouped(dtype), args, {}, c.threads);
  kernels().attention_backward(c.grouped(dtype), transposed.grouped(dtype), args,
                               {g.view, to_x.view, to_source.view, to_target.view}, c.threads);

  const auto for_each_score = [&](const auto& body) {
    for (int64_t e = 0; e < nnz; ++e) {
      for (int64_t h = 0, row = c.edges.row[e], col = c.edges.col[e]; h < heads; ++h) {
        const double raw = source(col, h) + target(row, h), slope = raw > 0 ? 1 : 0.25;
        body(row, col, h, std::exp(raw * slope), slope);
      }
    }
  };
  Table total(rows, heads), right(rows, width), right_x(cols, width);
  Table right_source(cols, heads), right_target(rows, heads);
  for_each_score([&](auto row, auto, auto h, double weight, double) { total(row, h) += weight; });
  for_each_score([&](auto row, auto col, auto h, double weight, double) {
    for (int64_t f = h * channels; f < (h + 1) * channels; ++f) {
      right(row, f) += weight / total(row, h) * x(col, f);
      right_x(col, f) += weight / total(row, h) * g(row, f);
    }
  });
  for_each_score([&](auto row, auto col, auto h, double weight, double slope) {
    for (int64_t f = h * channels; f < (h + 1) * channels; ++f) {
      const double part = weight / total(row, h) * slope * g(row, f) * (x(col, f) - right(row, f));
      right_source(col, h) += part;
      right_target(row, h) += part;
    }
  });
  out.expect_equal(right, "attention");
  to_x.expect_equal(right_x, "attention's gradient for x");
  to_source.expect_equal(right_source, "attention's gradient for sources");
  to_target.expect_equal(right_target, "attention's gradient for targets");
}

// Without `from_sources`, x has a row for each edge.
void check_direct_sum(const Case& c, bool from_sources) {
  const auto [rows, cols, nnz] = c.edges.shape;
  const std::vector<int64_t> source(c.edges.col.data(), c.edges.col.data() + nnz);
  const std::vector<int64_t> target(c.edges.row.data(), c.edges.row.data() + nnz);
  const DType dtype = below(2) ? DType::kFloat32 : DType::kFloat64;
  const int64_t width = one_of({1, 7, 16, 45});
  const Matrix x(dtype, from_sources ? cols : nnz, width), weight(dtype, 1, nnz);
  const Matrix out(dtype, rows, width);
  kernels().direct_sum({dtype, nnz, from_sources ? source.data() : nullptr, target.data(),
                        weight.view.data, x.view, out.view, false, false},
                       c.threads);
  Table right(rows, width);
  for (int64_t e = 0; e < nnz; ++e) {
    for (int64_t f = 0; f < width; ++f) {
      right(target[e], f) += weight(0, e) * x(from_sources ? source[e] : e, f);
    }
  }
  out.expect_equal(right, "direct sum");
}

void check_linear(int threads) {
  const int64_t rows = one_of({1, 50, 500}), inputs = one_of({1, 19, 70, 151}),
                outputs = one_of({1, 20, 48, 131, 261});
  const DType dtype = DType::kFloat32;
  const Matrix x(dtype, rows, inputs, one_of({3, 100})), weight(dtype, outputs, inputs);
  const Matrix out(dtype, rows, outputs), g(dtype, rows, outputs),
      to_weight(dtype, outputs, inputs), to_x(dtype, rows, inputs);
  kernels().linear({x.view, weight.view, out.view, {}}, threads);
  kernels().linear({g.view, weight.view, to_x.view, {}, true}, threads);
  kernels().linear_weight_gradient(x.view, g.view, to_weight.view, threads);

  Table right(rows, outputs), right_weight(outputs, inputs), right_x(rows, inputs);
  for (int64_t row = 0; row < rows; ++row) {
    for (int64_t k = 0; k < inputs; ++k) {
      for (int64_t j = 0; j < outputs; ++j) right_x(row, k) += g(row, j) * weight(j, k);
      for (int64_t j = 0; j < outputs && x(row, k) != 0; ++j) {
        right(row, j) += x(row, k) * weight(j, k);
        right_weight(j, k) += x(row, k) * g(row, j);
      }
    }
  }
  out.expect_equal(right, "linear");
  to_x.expect_equal(right_x, "linear with transposed weights");
  to_weight.expect_equal(right_weight, "linear's weight gradient");
}

// Each limit is either as users have it, or so low that small inputs pass it.
void draw_limits() {
  static const auto usual = limits();
  for (const auto& [name, value] : usual) {
    // A huge page for every small block would take most of the time.
    set_limit(name, below(3) && name != "huge_page_bytes" ? 1 + below(100) : value);
  }
}

}  // namespace

int main(int argc, char** argv) {
  const int rounds = argc > 1 ? std::atoi(argv[1]) : 100;
  for (const std::string& name : instruction_sets()) {
    select_instruction_set(name);
    for (int round = 0; round < rounds; ++round) {
      generator.seed(round);
      try {
        draw_limits();
        const Case c = random_case();
        check_huge_shapes();
        const auto dtype = DType(below(2) ? 0 : below(4));
        check_product(c, c.grouped(dtype, one_of({0, 1, 32})), dtype);
        check_product(c, c.vectors(), dtype);
        const Case transposed{transpose(c.edges, c.threads), c.threads};
        check_product_gradients(c, c.grouped(DType::kFloat32, one_of({0, 16})),
                                transposed.grouped(DType::kFloat32));
        check_product_gradients(c, c.vectors(), transposed.vectors());
        check_attention(c, transposed);
        check_linear(c.threads);
        check_direct_sum(c, below(2));
      } catch (const std::exception& error) {
        std::printf("%s, round %d: wrong %s\n", name.c_str(), round, error.what());
        return 1;
      }
    }
    std::printf("%s: %d rounds passed\n", name.c_str(), rounds);
  }
}
