// Sums and linear maps per column of a tall matrix, from which batch normalisation is made.
#include "kernels/dense.h"

namespace scv::SCV_ISA {
namespace {

constexpr int L = kLanes<float>;

// A vector that may be read past its end.
Readable<float> padded_row(const float* values, int64_t width) {
  return Readable<float>({const_cast<float*>(values), 1, width, width});
}

}  // namespace

void sum_columns(const ColumnSums& args, int threads) {
  // Short blocks are summed in float32, and the blocks in float64.
  constexpr int64_t kBlockRows = 32;
  const int64_t rows = args.a.rows, width = args.a.width, stride = padded<float>(width);
  const int64_t parts = smaller(threads, rows * width / (4 * light_grain()) + 1);
  const Readable<float> a(args.a), b(args.b), centres = padded_row(args.centre, width);
  Buffer<double> totals(2 * parts * stride);
  std::memset(totals.data(), 0, totals.bytes());
  parallel_for(parts, threads, [&](int64_t part, int) {
    double* total = &totals[2 * part * stride];
    const int64_t last = rows * (part + 1) / parts;
    for (int64_t begin = rows * part / parts; begin < last; begin += kBlockRows) {
      for (int64_t f = 0; f < width; f += L) {
        const Floats centre = load(centres[0] + f);
        Floats sum{}, products{};
        for (int64_t row = begin; row < smaller(begin + kBlockRows, last); ++row) {
          a.from_column(f).prefetch(row + kBlockRows, 1);
          if (b.data) b.from_column(f).prefetch(row + kBlockRows, 1);
          const Floats centred = load(a[row] + f) - centre;
          const Floats other = b.data ? load(b[row] + f) : centred;
          sum += other, products += other * centred;
        }
        for (int lane = 0; lane < L; ++lane) total[f + lane] += sum[lane];
        for (int lane = 0; lane < L; ++lane) total[stride + f + lane] += products[lane];
      }
    }
  });
  for (int64_t f = 0; f < width; ++f) {
    args.first[f] = args.second[f] = 0;
    for (int64_t part = 0; part < parts; ++part) {
      args.first[f] += totals[2 * part * stride + f];
      args.second[f] += totals[(2 * part + 1) * stride + f];
    }
  }
}

void map_columns(const ColumnMap& args, int threads) {
  const int64_t width = args.a.width;
  const Readable<float> a(args.a), b(args.b), centres = padded_row(args.centre, width);
  const Readable<float> a_scales = padded_row(args.a_scale, width);
  const Readable<float> b_scales = padded_row(args.b_scale, width);
  const Readable<float> shifts = padded_row(args.shift, width);
  const float *centre = centres[0], *a_scale = a_scales[0], *b_scale = b_scales[0],
              *shift = shifts[0];
  const Output<float> output(args.out, {});
  parallel_ranges(
      args.a.rows, 4 * light_grain() / width + 1, threads, [&](int64_t begin, int64_t end) {
        for (int64_t row = begin; row < end; ++row) {
          const float *from_a = a[row], *from_b = b.data ? b[row] : nullptr;
          for (int64_t f = 0; f < width; f += L) {
            Floats value[] = {(load(from_a + f) - load(centre + f)) * load(a_scale + f) +
                              load(shift + f)};
            if (from_b) value[0] += load(from_b + f) * load(b_scale + f);
            output.write(row, f, value, width - f);
          }
        }
      });
}

}  // namespace scv::SCV_ISA
