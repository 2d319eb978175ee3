// Small dense products. Lengths are multiples of PANEL unless a function says otherwise.
#pragma once

#include "storage.hpp"

namespace torch_lot {

// Calls `body(std::integral_constant<int, count>)`, for a count from 1 to MOST.
template <int MOST, class Body>
inline void with_constant(Index count, const Body& body) {
  if constexpr (MOST > 1) {
    if (count < MOST) return with_constant<MOST - 1>(count, body);
  }
  body(std::integral_constant<int, MOST>());
}

inline Real dot(const Real* a, const Real* b, Index length) {
  Vec even{}, odd{};
  for (Index j = 0; j < length; j += PANEL) {
    even += load(a + j) * load(b + j);
    odd += load(a + j + LANES) * load(b + j + LANES);
  }
  return sum(even + odd);
}

// For any length.
inline Real dot_unpadded(const Real* a, const Real* b, Index length) {
  const Index whole = length / PANEL * PANEL;
  Real total = dot(a, b, whole);
  for (Index j = whole; j < length; ++j) total += a[j] * b[j];
  return total;
}

inline void add_scaled(Real* to, Real scale, const Real* from, Index length) {
  for (Index j = 0; j < length; j += LANES) store(to + j, load(to + j) + scale * load(from + j));
}

// Adds each chunk's `length` sums, for any length, to those of the first chunk.
inline void add_up_chunks(std::vector<double>& sums, Index length) {
  for (std::size_t t = std::size_t(length); t < sums.size(); ++t) sums[t % std::size_t(length)] += sums[t];
}

// The transpose of `rows` by `columns` numbers, of any sizes, padded with zeros.
inline Matrix transposed(const Real* from, Index stride, Index rows, Index columns) {
  Matrix result(columns, rows);
  for (Index i = 0; i < result.width; i += LANES) {
    Index j = 0;
    for (; i + LANES <= rows && j + LANES <= columns; j += LANES) {
      Vec square[LANES];
      for (Index lane = 0; lane < LANES; ++lane) square[lane] = load(from + (i + lane) * stride + j);
      transpose(square);
      for (Index lane = 0; lane < LANES; ++lane) store(result[j + lane] + i, square[lane]);
    }
    for (; j < columns; ++j) {
      for (Index row = i; row < i + LANES; ++row) result[j][row] = row < rows ? from[row * stride + j] : 0;
    }
  }
  return result;
}

// The left factor of a product: entry (i, t) is at data[i * row_step + t * depth_step].
struct LeftFactor {
  const Real* data;
  Index row_step, depth_step;
};

// The right one: entry (t, j) is at data[j / PANEL * panel_step + t * depth_step + j % PANEL].
struct RightFactor {
  const Real* data;
  Index panel_step, depth_step;

  static RightFactor of(const Matrix& matrix) { return {matrix[0], PANEL, matrix.stride}; }
};

// The accumulators and the operands fit in the vector registers: 32 with AVX-512, and else 16.
constexpr int PRODUCT_ROWS = 6, DOT_ROWS = VECTOR_BYTES == 64 ? 4 : 3, DOT_COLUMNS = 4;

template <int ROWS>
inline void multiply_panel(LeftFactor left, const Real* right, Index step, Index depth, Real* out, Index stride) {
  Vec totals[ROWS][2] = {};
  for (Index t = 0; t < depth; ++t, right += step, left.data += left.depth_step) {
    const Vec low = load(right), high = load(right + LANES);
#pragma GCC unroll 6
    for (int i = 0; i < ROWS; ++i) {
      const Vec factor = splat(left.data[i * left.row_step]);
      totals[i][0] += factor * low;
      totals[i][1] += factor * high;
    }
  }
#pragma GCC unroll 6
  for (int i = 0; i < ROWS; ++i) {
    store(out + i * stride, totals[i][0]);
    store(out + i * stride + LANES, totals[i][1]);
  }
}

// out = left right, of `rows` by `columns`.
inline void multiply(LeftFactor left, RightFactor right, Index rows, Index columns, Index depth, Real* out,
                     Index stride) {
  for (Index j = 0; j < columns; j += PANEL) {
    const Real* panel = right.data + j / PANEL * right.panel_step;
    for (Index i = 0; i < rows; i += PRODUCT_ROWS) {
      const LeftFactor band{left.data + i * left.row_step, left.row_step, left.depth_step};
      with_constant<PRODUCT_ROWS>(rows - i, [&](auto count) {
        multiply_panel<count()>(band, panel, right.depth_step, depth, out + i * stride + j, stride);
      });
    }
  }
}

template <int ROWS, int COLUMNS>
inline void add_dot_block(const Real* a, Index a_stride, const Real* b, Index b_stride, Index length, double* out,
                          Index stride) {
  Vec totals[ROWS][COLUMNS] = {};
  for (Index t = 0; t < length; t += LANES) {
    Vec left[ROWS];
#pragma GCC unroll 4
    for (int i = 0; i < ROWS; ++i) left[i] = load(a + i * a_stride + t);
#pragma GCC unroll 4
    for (int j = 0; j < COLUMNS; ++j) {
      Vec right = load(b + j * b_stride + t);
#ifdef __AVX2__
      asm("" : "+v"(right));  // or the compiler loads it again for each row
#endif
#pragma GCC unroll 4
      for (int i = 0; i < ROWS; ++i) totals[i][j] += left[i] * right;
    }
  }
#pragma GCC unroll 4
  for (int i = 0; i < ROWS; ++i) {
    add_sums(out + i * stride, totals[i]);
  }
}

struct Rows {
  const Real* data;
  Index stride;

  static Rows of(const Matrix& matrix) { return {matrix[0], matrix.stride}; }
  const Real* operator[](Index row) const { return data + row * stride; }
};

// out += a b^T, for the first `rows` of a and `columns` of b. If `upper`, entries below the diagonal may be left out.
inline void add_dots(Rows a, Rows b, Index rows, Index columns, Index length, double* out, bool upper = false) {
  for (Index i = 0; i < rows; i += DOT_ROWS) {
    for (Index j = upper ? i : 0; j < columns; j += DOT_COLUMNS) {
      with_constant<DOT_ROWS>(rows - i, [&](auto height) {
        with_constant<DOT_COLUMNS>(columns - j, [&](auto width) {
          add_dot_block<decltype(height)::value, width()>(a[i], a.stride, b[j], b.stride, length, out + i * columns + j,
                                                          columns);
        });
      });
    }
  }
}

// Calls `body(j)` for each j at which `row` is above `threshold`.
template <class Body>
inline void each_above(const Real* row, Index length, Real threshold, const Body& body) {
  for (Index j = 0; j < length; j += PANEL) {
    const Vec least = splat(threshold);
    const auto above = [&](Index at) { return unsigned(lanes_above(load(row + at), least)); };
    unsigned lanes = above(j) | above(j + LANES) << LANES;
    for (; lanes; lanes &= lanes - 1) body(j + __builtin_ctz(lanes));
  }
}

// The entries of a vector that matter, for products that skip the rest.
class SparseRow {
 public:
  void assign(const Real* row, Index length, Real threshold) {
    entries_.clear();
    each_above(row, length, threshold, [&](Index j) { entries_.push_back({j, row[j]}); });
  }

  double total() const {
    double found = 0;
    for (const Entry& entry : entries_) found += double(entry.value);
    return found;
  }

  // out = this row times the matrix at `from`, whose rows are `stride` apart; or if it ADDS, out += that.
  template <bool ADDS = false>
  void times(const Real* from, Index stride, Index length, Real* out) const {
    for (Index j = 0; j < length; j += BLOCK) {
      with_constant<BLOCK / PANEL>((length - j) / PANEL, [&](auto panels) {
        Vec totals[2 * panels()] = {};
        for (const Entry& entry : entries_) {
#pragma GCC unroll 8
          for (int k = 0; k < 2 * decltype(panels)::value; ++k) {
            totals[k] += entry.value * load(from + entry.index * stride + j + k * LANES);
          }
        }
#pragma GCC unroll 8
        for (int k = 0; k < 2 * decltype(panels)::value; ++k)
          store(out + j + k * LANES, ADDS ? load(out + j + k * LANES) + totals[k] : totals[k]);
      });
    }
  }

  static constexpr Index BLOCK = 4 * PANEL;

 private:
  struct Entry {
    Index index;
    Real value;
  };
  std::vector<Entry> entries_;
};

// Solves A x = b in place of b, from the upper triangle of A, which becomes its Cholesky factor. The padding
// must be zero. Returns false if A is not positive definite.
inline bool solve_positive(Matrix& a, Real* b, Index size) {
  Matrix earlier(PRODUCT_ROWS, size);
  for (Index i = 0; i < size; ++i) {
    // What the rows above a group take from it is one product; the rows within it follow one by one.
    const Index start = i / PANEL * PANEL, first = i - i % PRODUCT_ROWS;
    if (i == first) {
      multiply({a[0] + i, 1, a.stride}, {a[0] + start, PANEL, a.stride}, std::min<Index>(PRODUCT_ROWS, size - i),
               a.width - start, i, earlier[0] + start, earlier.stride);
    }
    with_constant<PRODUCT_ROWS>(i - first + 1, [&](auto count) {
      constexpr int ABOVE = decltype(count)::value - 1;
      Real factors[ABOVE + 1], *row = a[i];
      const Real *group = a[first], *taken = earlier[ABOVE];
      const Index stride = a.stride, width = a.width;
      for (int k = 0; k < ABOVE; ++k) factors[k] = group[k * stride + i];
      for (Index j = start; j < width; j += LANES) {
        Vec entry = load(row + j) - load(taken + j);
        for (int k = 0; k < ABOVE; ++k) entry -= factors[k] * load(group + k * stride + j);
        store(row + j, entry);
      }
    });
    if (!(a[i][i] > 0)) return false;
    const Real inverse = 1 / std::sqrt(a[i][i]), solved = b[i] * inverse;
    Vec place{};
    for (Index lane = 0; lane < LANES; ++lane) place[lane] = Real(start + lane - i);
    for (Index j = start; j < a.width; j += LANES, place += Real(LANES)) {
      const Vec scaled = place > 0 ? load(a[i] + j) * inverse : Vec{};
      store(a[i] + j, scaled);
      store(b + j, load(b + j) - solved * scaled);
    }
    // The row's first place is free, and keeps the inverse of its diagonal.
    a[i][0] = inverse;
    b[i] = solved;
  }
  for (Index i = size - 1; i >= 0; --i) {
    const Index start = i / PANEL * PANEL;
    const Real inverse = std::exchange(a[i][0], Real(0));
    b[i] = (b[i] - dot(a[i] + start, b + start, a.width - start)) * inverse;
  }
  return true;
}

}  // namespace torch_lot
