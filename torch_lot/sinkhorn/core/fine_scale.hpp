// The scale of a cost among the pairs that are near each other. Its reference is scales.py.
#pragma once

#include "algebra.hpp"
#include "call.hpp"

namespace torch_lot {

inline std::vector<Index> sample_of(const Real* weights, Index count) {
  const Real weighted = Real(std::count_if(weights, weights + count, [](Real weight) { return weight > 0; }));
  const auto is_significant = [&](Real weight) { return weight * weighted >= Real(sinkhorn::SIGNIFICANT); };
  const Index available = std::count_if(weights, weights + count, is_significant),
              size = std::min(sinkhorn::SAMPLE, available);
  std::vector<Index> chosen;
  for (Index i = 0, place = 0; Index(chosen.size()) < size; ++i) {
    if (is_significant(weights[i]) && place++ == Index(chosen.size()) * available / size) chosen.push_back(i);
  }
  return chosen;
}

// Costs less the least of their row and column. Padding is infinite, and its noise is zero.
class Excess {
 public:
  // `block` has `rows` by `columns` costs, and `noise` what rounding could change each by.
  Excess(const std::vector<double>& block, Matrix noise, Index rows, Index columns)
      : n_(rows), m_(columns), values_(rows, columns), noise_(std::move(noise)) {
    const std::size_t n = std::size_t(rows), m = std::size_t(columns);
    constexpr double FAR = std::numeric_limits<double>::infinity();
    const auto lesser = [](double one, double other) { return std::min(one, other); };
    // The least of each row and column; then the least of what the other side's least leaves.
    std::vector<double> row(n, FAR), column(m, FAR), row_rest(n, FAR), column_rest(m, FAR);
    for (std::size_t i = 0; i < n; ++i) {
      for (std::size_t j = 0; j < m; ++j) column[j] = std::min(column[j], block[i * m + j]);
      row[i] = folded(m, FAR, lesser, [&](std::size_t j) { return block[i * m + j]; });
    }
    for (std::size_t i = 0; i < n; ++i) {
      for (std::size_t j = 0; j < m; ++j) column_rest[j] = std::min(column_rest[j], block[i * m + j] - row[i]);
      row_rest[i] = folded(m, FAR, lesser, [&](std::size_t j) { return block[i * m + j] - column[j]; });
    }
    const double least = *std::min_element(row.begin(), row.end());
    double bound = folded(n * m, 0, std::plus<>(), [&](std::size_t k) { return block[k] - least; });
    bound /= double(n * m) * sinkhorn::REACH;
    const auto near = std::count_if(block.begin(), block.end(), [&](double cost) { return cost - least < bound; });
    is_split_ = double(near) > sinkhorn::NEAR_SHARE * double(n * m), bound_ = is_split_ ? Real(bound) : INFINITE;
    values_.fill(INFINITE);
    for (std::size_t i = 0; i < n; ++i) {
      Real* __restrict to = values_[Index(i)];
      for (std::size_t j = 0; j < m; ++j) {
        to[j] = Real(((block[i * m + j] - row[i] - column_rest[j]) + (block[i * m + j] - column[j] - row_rest[i])) / 2);
      }
    }
  }

  Real reach() const {
    Matrix untied(n_, m_);
    Buffer rows(n_), columns(m_, INFINITE);
    for (Index i = 0; i < n_; ++i) {
      Vec least = splat(INFINITE);
      for (Index j = 0; j < values_.width; j += LANES) {
        const Vec value = load(values_[i] + j) > load(noise_[i] + j) ? load(values_[i] + j) : splat(INFINITE);
        store(untied[i] + j, value);
        store(columns + j, min(value, load(columns + j)));
        least = min(value, least);
      }
      rows[i] = smallest(least);
    }
    const auto covering = [&](Real* nearest, Index count) {
      Real* place = nearest + Index(Real(sinkhorn::COVERAGE) * Real(count - 1));
      std::nth_element(nearest, place, nearest + count);
      return *place;
    };
    Real found = std::min(std::max(covering(rows, n_), covering(columns, m_)), bound_);
    found = std::min(found, std::numeric_limits<Real>::max() / (Real(sinkhorn::REACH) * Real(sinkhorn::REACH)));
    for (Index step = 0; step < sinkhorn::REACH_STEPS; ++step) {
      Vec totals{}, counts{};
      for (Index i = 0; i < n_; ++i) {
        for (Index j = 0; j < values_.width; j += LANES) {
          const Vec value = load(untied[i] + j);
          totals += value <= found ? value : Vec{};
          counts += value <= found ? splat(1) : Vec{};
        }
      }
      const Real next = Real(sinkhorn::REACH) * sum(totals) / std::max(sum(counts), Real(1));
      if (!(next > found)) break;
      found = next;
    }
    return found;
  }

  // This overwrites the values.
  Real spread_within(Real reach) {
    Matrix near(n_, m_);
    Real bound = reach, spread = 0, tie = 0, pairs = -1;
    for (Index round = 0; round < sinkhorn::FIT_ROUNDS; ++round) {
      Vec counts{}, ties{};
      for (Index i = 0; i < n_; ++i) {
        for (Index j = 0; j < values_.width; j += LANES) {
          const Vec value = load(values_[i] + j),
                    is_near = abs(value) <= bound ? (round ? load(near[i] + j) : splat(1)) : Vec{};
          store(near[i] + j, is_near);
          store(values_[i] + j, is_near > 0 ? value : Vec{});
          counts += is_near;
          ties += is_near > 0 ? load(noise_[i] + j) : Vec{};
        }
      }
      const bool is_whole = sum(counts) == Real(n_ * m_);
      if (is_whole && round > 0) break;  // the fit to a whole block is exact at once
      pairs = std::max(sum(counts), Real(1)), tie = sum(ties) / pairs;
      for (Index sweep = 0; sweep < (is_whole ? 1 : sinkhorn::FIT_SWEEPS); ++sweep) centre(near);
      double squares = 0;
      for (Index i = 0; i < n_; ++i) {
        Vec row{};
        for (Index j = 0; j < values_.width; j += LANES)
          row += (load(values_[i] + j) / reach) * (load(values_[i] + j) / reach);
        squares += double(sum(row));
      }
      spread = reach * Real(std::sqrt(squares / double(pairs)));
      bound = Real(sinkhorn::TRIM) * spread;
    }
    return (is_split_ || pairs >= Real(sinkhorn::LEAST_PAIRS) * Real(n_ + m_)) && spread > tie ? spread : INFINITE;
  }

 private:
  // In several chains, since each step of one waits for the last.
  template <class Merge, class Term>
  static double folded(std::size_t count, double identity, const Merge& merge, const Term& term) {
    constexpr std::size_t CHAINS = 8;
    double chains[CHAINS];
    std::fill_n(chains, CHAINS, identity);
    for (std::size_t k = 0; k + CHAINS <= count; k += CHAINS) {
      for (std::size_t chain = 0; chain < CHAINS; ++chain) chains[chain] = merge(chains[chain], term(k + chain));
    }
    for (std::size_t k = count - count % CHAINS; k < count; ++k) identity = merge(identity, term(k));
    return std::accumulate(chains, chains + CHAINS, identity, merge);
  }

  // Takes off the mean of two fits: rows and then columns, and columns and then rows.
  void centre(const Matrix& near) {
    const Index width = values_.width;
    Buffer rows(n_), row_counts(n_), columns(m_, Real(0)), counts(m_, Real(0)), rest(m_, Real(0));
    for (Index i = 0; i < n_; ++i) {
      row_counts[i] = std::max(dot(near[i], near[i], width), Real(1));
      rows[i] = dot(values_[i], near[i], width) / row_counts[i];
      add_scaled(columns, 1, values_[i], width);
      add_scaled(counts, 1, near[i], width);
      add_scaled(rest, rows[i], near[i], width);
    }
    for (Index j = 0; j < width; j += LANES) {
      const Vec count = max(splat(1), load(counts + j));
      store(columns + j, load(columns + j) / count);
      store(rest + j, load(columns + j) - load(rest + j) / (2 * count));
    }
    for (Index i = 0; i < n_; ++i) {
      const Real own = rows[i] - dot(columns, near[i], width) / (2 * row_counts[i]);
      for (Index j = 0; j < width; j += LANES)
        store(values_[i] + j, load(values_[i] + j) - (own + load(rest + j)) * load(near[i] + j));
    }
  }

  Index n_, m_;
  Matrix values_, noise_;
  // Whether many pairs are far cheaper than the mean; and if so, what they cost at most.
  bool is_split_;
  Real bound_;
};

// The squared distances between sampled points, and their noise. Differences are exact for points that are close.
inline Excess squared_excess(const Real* x, const Real* y, Index width, const std::vector<Index>& rows,
                             const std::vector<Index>& columns) {
  const Index n = Index(rows.size()), m = Index(columns.size());
  Matrix gathered(m, width), noise(n, m);
  for (Index j = 0; j < m; ++j) std::copy_n(y + columns[std::size_t(j)] * width, width, gathered[j]);
  const Matrix right = transposed(gathered[0], gathered.stride, m, width);
  // A pair's rounding error follows the larger of its two points.
  Buffer sizes(m, Real(0));
  for (Index t = 0; t < width; ++t) {
    for (Index j = 0; j < right.width; j += LANES) store(sizes + j, max(abs(load(right[t] + j)), load(sizes + j)));
  }
  std::vector<double> block(std::size_t(n * m));
  for (Index i = 0; i < n; ++i) {
    const Real* point = x + rows[std::size_t(i)] * width;
    Real size = 0;
    for (Index t = 0; t < width; ++t) size = std::max(size, std::abs(point[t]));
    for (Index j = 0; j < right.width; j += SparseRow::BLOCK) {
      with_constant<SparseRow::BLOCK / PANEL>((right.width - j) / PANEL, [&](auto panels) {
        constexpr int COUNT = 2 * decltype(panels)::value;
        Vec squares[COUNT] = {};
        for (Index t = 0; t < width; ++t) {
          for (int k = 0; k < COUNT; ++k)
            squares[k] += (load(right[t] + j + k * LANES) - point[t]) * (load(right[t] + j + k * LANES) - point[t]);
        }
        for (int k = 0; k < COUNT; ++k) store(noise[i] + j + k * LANES, squares[k]);
      });
    }
    std::copy_n(noise[i], m, block.begin() + i * m);
    for (Index j = 0; j < noise.width; j += LANES)
      store(noise[i] + j,
            Real(sinkhorn::ROUNDING) * EPSILON * max(splat(size), load(sizes + j)) * sqrt(load(noise[i] + j)));
  }
  return Excess(block, std::move(noise), n, m);
}

// From the points `x` and `y` under the squared distance, or else from a sampled `block` with its `noise`, whose
// padding comes last and has weight 0.
inline void fine_scale(Call& call) {
  call.batch_like(call["a"], 1);
  const Index n = call["a"].size(-1), m = call["b"].size(-1), width = call["x"].is_given() ? call["x"].size(-1) : 0;
  const auto a = call["a"].in({n}), b = call["b"].in({m});
  Items<const Real> x, y;
  Items<const double> blocks, noises;
  if (width) x = call["x"].in({n, width}), y = call["y"].in({m, width});
  if (!width) blocks = call["block"].in<double>({n, m}), noises = call["noise"].in<double>({n, m});
  const auto spread = call.out("spread", {1, 1}), reach = call.out("reach", {1, 1});
  call.each_item(0, [&](Index item, const Team&) {
    const std::vector<Index> rows = sample_of(a[item], n), columns = sample_of(b[item], m);
    *spread[item] = *reach[item] = INFINITE;
    if (rows.empty() || columns.empty()) return;
    const auto from_block = [&] {
      std::vector<double> block;
      Matrix noise(Index(rows.size()), Index(columns.size()));
      noise.fill(0);
      for (Index i : rows) {
        for (Index j : columns) block.push_back(blocks[item][i * m + j]), noise[i][j] = Real(noises[item][i * m + j]);
      }
      return Excess(block, std::move(noise), Index(rows.size()), Index(columns.size()));
    };
    Excess excess = blocks.data ? from_block() : squared_excess(x[item], y[item], width, rows, columns);
    *reach[item] = excess.reach();
    *spread[item] = excess.spread_within(*reach[item]);
  });
}

}  // namespace torch_lot
