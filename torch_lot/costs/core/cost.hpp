// A cost, computed a band of rows at a time: a stored matrix, a product of features, or the Euclidean distance.
#pragma once

#include "algebra.hpp"
#include "call.hpp"

namespace torch_lot {

// One batch item's cost as the caller has it. Points and features are `width` by n or m; a distance may have a
// further row, of offsets to subtract.
struct CostView {
  enum Form { MATRIX, TRANSPOSED_MATRIX, PRODUCT, DISTANCE };

  Form form;
  Index n, m, width;
  bool has_offsets;
  const Real *left, *right;

  CostView transposed() const {
    if (form == PRODUCT || form == DISTANCE) return {form, m, n, width, has_offsets, right, left};
    return {form == MATRIX ? TRANSPOSED_MATRIX : MATRIX, m, n, width, false, left, nullptr};
  }
};

// From a `Computable` of _backends/native.py. It sets the call's batch.
class BatchOfCosts {
 public:
  BatchOfCosts(Call& call, const Argument& cost) : has_offsets_(cost["has_offsets"].flag()) {
    const Argument left = cost["left"], right = cost["right"];
    call.batch_like(left, 2);
    n = left.size(-2), m = right.is_given() ? right.size(-2) : left.size(-1);
    if (right.is_given()) {
      form_ = cost["is_distance"].flag() ? CostView::DISTANCE : CostView::PRODUCT;
      width = left.size(-1) - has_offsets_;
      if (width < 1) left.fail("has no coordinates");
      left_ = left.in({n, left.size(-1)}, TRANSPOSED), right_ = right.in({m, left.size(-1)}, TRANSPOSED);
    } else {
      form_ = left.tensor().is_dense(false) ? CostView::MATRIX : CostView::TRANSPOSED_MATRIX;
      left_ = left.in({n, m}, form_ == CostView::MATRIX ? PLAIN : TRANSPOSED), has_offsets_ = false;
    }
  }

  Index work(Index per_entry) const { return n * m * (width + per_entry); }
  CostView operator[](Index item) const { return {form_, n, m, width, has_offsets_, left_[item], right_[item]}; }

  Index n, m, width = 0;

 private:
  CostView::Form form_;
  bool has_offsets_;
  Items<const Real> left_, right_;
};

class Cost : public CostView {
 public:
  // If `is_triangle`, a band leaves out the columns beyond its last row.
  explicit Cost(CostView view, bool is_triangle = false)
      : CostView(view), length(round_up(m, PANEL)), is_triangle_(is_triangle), panels_(width * length) {
    for (Index j = 0; j < length; j += PANEL) {
      for (Index t = 0; t < width; ++t) {
        Real* to = panels_ + j * width + t * PANEL;
        const Real* from = right + t * m + j;
        if (j + PANEL <= m) {
          std::memcpy(to, from, PANEL * sizeof(Real));
        } else {
          std::fill(std::copy(from, from + (m - j), to), to + PANEL, Real(0));
        }
      }
    }
    if (has_offsets) column_offsets_ = Buffer(right + width * m, m);
  }

  // How many rows to compute at once: few enough to stay in the cache, and enough to reuse wide columns.
  Index band_height() const {
    constexpr Index CACHED = 1 << 15, WIDE = 16, VERY_WIDE = 256;
    if (width >= WIDE || form == TRANSPOSED_MATRIX) return (width >= VERY_WIDE ? 16 : 4) * PRODUCT_ROWS;
    return std::clamp<Index>(CACHED / length, 2, 2 * PRODUCT_ROWS);
  }

  Index chunks(const Team& team, Index work_per_entry) const {
    return std::min(team.chunks(n * m * (width + work_per_entry)), n);
  }

  // Calls `body(rows, band, stride)` on each band of `range`, with its costs; their padding is finite. They are
  // written to the rows of `whole` if there is one.
  template <class Body>
  void each_band(Range range, Watch& watch, const Body& body, Matrix* whole = nullptr, bool with_offsets = true,
                 Index least_height = 0) const {
    const Index height = std::min(std::max(band_height(), least_height), range.end - range.begin);
    Matrix band(whole ? 0 : height, m);
    Buffer packed(width * round_up(height, PRODUCT_ROWS));
    for (Index begin = range.begin; begin < range.end; begin += height) {
      if (begin > range.begin) watch.check();
      const Range rows{begin, std::min(begin + height, range.end)};
      Real* out = whole ? (*whole)[begin] : band[0];
      fill(rows, packed, out, band.stride);
      for (Index i = rows.begin; has_offsets && with_offsets && i < rows.end; ++i) {
        Real* row = out + (i - rows.begin) * band.stride;
        for (Index j = 0; j < length; j += LANES) store(row + j, less_offsets(load(row + j), i, j));
      }
      body(rows, out, band.stride);
    }
  }

  Vec less_offsets(Vec distances, Index i, Index j) const {
    return has_offsets ? (-left[width * n + i] - load(column_offsets_ + j)) + distances : distances;
  }

  // Coordinate `t` of the columns from `j` on.
  Vec coordinate(Index t, Index j) const { return load(panels_ + j / PANEL * PANEL * width + t * PANEL + j % PANEL); }

  const Index length;

 private:
  void fill(Range rows, Real* packed, Real* out, Index stride) const {
    const Index height = rows.end - rows.begin;
    if (form == MATRIX || form == TRANSPOSED_MATRIX) {
      for (Index j = 0; form == TRANSPOSED_MATRIX && j < m; ++j) {
        for (Index i = 0; i < height; ++i) out[i * stride + j] = left[j * n + rows.begin + i];
      }
      for (Index i = 0; i < height; ++i) {
        if (form == MATRIX) std::copy_n(left + (rows.begin + i) * m, m, out + i * stride);
        std::fill(out + i * stride + m, out + i * stride + length, Real(0));
      }
      return;
    }
    // Each group of rows gets its coordinates side by side.
    for (Index t = 0; t < width; ++t) {
      for (Index first = 0; first < height; first += PRODUCT_ROWS) {
        for (Index i = 0; i < std::min<Index>(PRODUCT_ROWS, height - first); ++i) {
          packed[first * width + t * PRODUCT_ROWS + i] = left[t * n + rows.begin + first + i];
        }
      }
    }
    // Wide panels are used by every group while they are in the cache; narrow ones are not worth the dispatch.
    constexpr Index CACHED = 1 << 12;
    const Index run = std::max<Index>(CACHED / width / PANEL, 1) * PANEL;
    const Index last = is_triangle_ ? round_up(rows.end, PANEL) : length;
    for (Index start = 0; start < last; start += run) {
      for (Index first = 0; first < height; first += PRODUCT_ROWS) {
        with_constant<PRODUCT_ROWS>(height - first, [&](auto count) {
          const Real *group = packed + first * width, *panels = panels_;
          const Index depth = width, end = std::min(start + run, last);
          const bool is_product = form == PRODUCT;
          for (Index j = start; j < end; j += PANEL) {
            Real* to = out + first * stride + j;
            is_product ? multiply_panel<count()>({group, 1, PRODUCT_ROWS}, panels + j * depth, PANEL, depth, to, stride)
                       : distance_panel<count()>(group, panels + j * depth, depth, to, stride);
          }
        });
      }
    }
  }

  // Direct differences, which stay exact for points that are close.
  template <int ROWS>
  static void distance_panel(const Real* group, const Real* panel, Index depth, Real* out, Index stride) {
    for (Index half = 0; half < PANEL; half += LANES) {
      Vec squares[ROWS] = {};
      for (Index t = 0; t < depth; ++t) {
        const Vec column = load(panel + t * PANEL + half);
#pragma GCC unroll 6
        for (int i = 0; i < ROWS; ++i) {
          const Vec difference = column - group[t * PRODUCT_ROWS + i];
          squares[i] += difference * difference;
        }
      }
#pragma GCC unroll 6
      for (int i = 0; i < ROWS; ++i) store(out + i * stride + half, sqrt(squares[i]));
    }
  }

  bool is_triangle_;
  Buffer panels_, column_offsets_;
};

// The matrix exp((f_i + g_j - C_ij) / epsilon + v_j). `g` and `v` are padded, the latter with a very low number.
struct Gibbs {
  const Real *f, *g, *v;
  Real epsilon;

  Vec exponent(Vec costs, Index i, Index j) const { return (f[i] + load(g + j) - costs) * (1 / epsilon) + load(v + j); }

  // Turns row `i` of the costs into that of this matrix, divided by exp of the number returned.
  Real exponentiate(Index i, Real* __restrict row, Index length) const {
    const Gibbs matrix = *this;
    Vec peaks[2] = {splat(-INFINITE), splat(-INFINITE)};
    for (Index j = 0; j < length; j += PANEL) {
      for (Index h = 0; h < 2; ++h) {
        const Vec found = matrix.exponent(load(row + j + h * LANES), i, j + h * LANES);
        store(row + j + h * LANES, found);
        peaks[h] = max(peaks[h], found);
      }
    }
    const Real peak = largest(max(peaks[0], peaks[1]));
    for (Index j = 0; j < length; j += PANEL) {
      for (Index h = 0; h < 2; ++h) store(row + j + h * LANES, exp(load(row + j + h * LANES) - peak));
    }
    return peak;
  }
};

constexpr Real LOG_ZERO = Real(runtime::LOG_ZERO);

}  // namespace torch_lot
