// Anderson's method and the coarse correction, as in reference.py.
#pragma once

#include "costs/core/cost.hpp"

namespace torch_lot {

// Gauss-Jordan on a positive definite matrix of `size` rows, in place of the columns that follow it in each row.
inline void solve_beside(double* system, Index size, Index stride) {
  for (Index k = 0; k < size; ++k) {
    const double inverse = 1 / system[k * stride + k];
    for (Index t = k + 1; t < stride; ++t) system[k * stride + t] *= inverse;
    for (Index l = 0; l < size; ++l) {
      for (Index t = k + 1; l != k && t < stride; ++t)
        system[l * stride + t] -= system[l * stride + k] * system[k * stride + t];
    }
  }
}

class Anderson {
 public:
  explicit Anderson(const Buffer& weights)
      : weights_(weights),
        length_(weights.padded_size()),
        residual_changes_(MEMORY, length_),
        image_changes_(MEMORY, length_),
        rows_(ROWS, length_) {
    rows_.fill(0);
  }

  void forget() { least_error_ = INFINITE; }

  // Writes the `step` from a point that has this `error`, and returns whether that point is a setback.
  bool step(const Real* residual, const Real* plain, Real error, bool is_last, Real* step) {
    const bool is_setback = error > Real(sinkhorn::SETBACK) * least_error_;
    if (least_error_ == INFINITE) known_ = 0, slot_ = -1;
    if (error < least_error_) least_error_ = error, std::copy_n(plain, length_, rows_[WAY_BACK]);
    if (is_setback) forget();
    if (is_setback || is_last) return std::copy_n(rows_[WAY_BACK], length_, step), is_setback;

    Real *last = rows_[RESIDUAL], *weighted = rows_[WEIGHTED], *jump = rows_[JUMP];
    const Index slot = std::max<Index>(slot_, 0);
    for (Index j = 0; j < length_; j += LANES) {
      const Vec found = load(residual + j), change = found - load(last + j);
      store(residual_changes_[slot] + j, change);
      store(image_changes_[slot] + j, change + load(rows_[LAST_STEP] + j));
      store(last + j, found);
      store(weighted + j, found * load(weights_ + j));
      store(jump + j, change * load(weights_ + j));
    }
    known_ = std::max(known_, slot_ + 1);
    slot_ = (slot_ + 1) % MEMORY;
    for (Index k = 0; k < known_; ++k) {
      gram_[k * MEMORY + slot] = gram_[slot * MEMORY + k] = dot(jump, residual_changes_[k], length_);
    }
    extrapolate(weighted, jump);
    Vec peaks{};
    for (Index j = 0; j < length_; j += LANES) peaks = max(abs(load(jump + j)), peaks);
    const Real scale = std::min(Real(sinkhorn::JUMP) / largest(peaks), Real(1));
    const bool is_uphill = dot(weighted, residual, length_) - scale * dot(weighted, jump, length_) > 0;
    std::copy_n(residual, length_, step);
    add_scaled(step, is_uphill ? -scale : scale, jump, length_);
    return false;
  }

  void moved(const Real* step) {
    std::copy_n(step, length_, rows_[LAST_STEP]);
    add_scaled(rows_[WAY_BACK], -1, step, length_);
  }

 private:
  static constexpr Index MEMORY = sinkhorn::MEMORY;
  enum Row { RESIDUAL, LAST_STEP, WAY_BACK, WEIGHTED, JUMP, ROWS };

  // The mix of past changes that best cancels the residual, from the normal equations.
  void extrapolate(const Real* weighted_residual, Real* jump) {
    const Index size = known_, stride = size + 1;
    double system[MEMORY * (MEMORY + 1)];
    for (Index k = 0; k < size; ++k) {
      std::copy_n(gram_ + k * MEMORY, size, system + k * stride);
      system[k * stride + k] += sinkhorn::ANDERSON_RIDGE * system[k * stride + k] + sinkhorn::LEAST_RIDGE;
      system[k * stride + size] = dot(weighted_residual, residual_changes_[k], length_);
    }
    solve_beside(system, size, stride);
    std::fill_n(jump, length_, Real(0));
    for (Index k = 0; k < size; ++k) {
      const Real mix = Real(system[k * stride + size]);
      if (std::isfinite(mix)) add_scaled(jump, mix, image_changes_[k], length_);
    }
  }

  const Real* weights_;
  Index length_;
  Matrix residual_changes_, image_changes_, rows_;
  double gram_[MEMORY * MEMORY] = {};
  Index known_ = 0, slot_ = -1;
  Real least_error_ = INFINITE;
};

// Evenly spaced rows of a cost, and their potentials.
struct SpacedRows {
  SpacedRows(CostView whole, const Real* potentials, Index count) : cost(whole), f(count) {
    const Index depth = whole.width ? whole.width + whole.has_offsets : whole.m;
    left = Buffer(count * depth);
    for (Index k = 0; k < count; ++k) {
      const Index i = rows.emplace_back(k * whole.n / count);
      f[k] = potentials[i];
      for (Index t = 0; t < depth; ++t) {
        const bool is_by_rows = whole.form == CostView::MATRIX;
        left[is_by_rows ? k * depth + t : t * count + k] = whole.left[is_by_rows ? i * depth + t : t * whole.n + i];
      }
    }
    cost.n = count, cost.left = left;
  }

  CostView cost;
  std::vector<Index> rows;
  Buffer f, left;
};

class CoarseCorrection {
 public:
  // The plan's rows are those of `matrix` times exp(u), and sum to 1.
  CoarseCorrection(CostView view, const Gibbs& matrix, const Real* u, const Real* a, const Real* b, Real error,
                   const Team& team)
      : b_(b), cells_(std::size_t(view.m)), system_(CELLS * 2 * CELLS) {
    const SpacedRows landmarks(view, matrix.f, CELLS), sample(view, matrix.f, ROWS);
    Buffer best(view.m, -INFINITE);
    Cost(landmarks.cost).each_band({0, CELLS}, team.watch, [&](Range rows, const Real* band, Index stride) {
      const Gibbs own{landmarks.f, matrix.g, matrix.v, matrix.epsilon};
      for (Index k = rows.begin; k < rows.end; ++k, band += stride) {
        for (Index j = 0; j < view.m; j += LANES) {
          const Vec found = own.exponent(load(band + j), k, j) + u[landmarks.rows[std::size_t(k)]];
          for (Index lane = 0; lane < std::min(LANES, view.m - j); ++lane) {
            if (found[lane] > best[j + lane])
              best[j + lane] = found[lane], cells_[std::size_t(j + lane)] = std::uint8_t(k);
          }
        }
      }
    });

    std::vector<double> shares(ROWS * CELLS);
    const Cost cost(sample.cost);
    team.split(ROWS, view.m * (view.width + EXPONENTIAL_WORK), [&](Range range) {
      const Gibbs own{sample.f, matrix.g, matrix.v, matrix.epsilon};
      cost.each_band(range, team.watch, [&](Range rows, Real* band, Index stride) {
        for (Index i = rows.begin; i < rows.end; ++i, band += stride) {
          const double scale =
              std::exp(double(own.exponentiate(i, band, cost.length) + u[sample.rows[std::size_t(i)]]));
          each_above(band, cost.length, EPSILON / Real(view.m), [&](Index j) {
            shares[std::size_t(i * CELLS + cells_[std::size_t(j)])] += scale * double(band[j]);
          });
        }
      });
    });

    double total = 0, masses[CELLS];
    std::fill_n(masses, CELLS, sinkhorn::LEAST_RIDGE);
    for (Index j = 0; j < view.m; ++j) masses[cells_[std::size_t(j)]] += double(b[j]);
    for (Index i : sample.rows) total += double(a[i]);
    for (Index i = 0; total > 0 && i < ROWS; ++i) {
      const double* row = shares.data() + i * CELLS;
      for (Index k = 0; k < CELLS; ++k) {
        const double weighted = double(a[sample.rows[std::size_t(i)]]) / total * row[k];
        for (Index l = 0; l < CELLS; ++l) entry(k, l) += weighted * ((k == l) - row[l]);
      }
    }
    const double ridge = std::max(sinkhorn::COARSE_RIDGE * std::min(double(error), 1.0), sinkhorn::LEAST_COARSE_RIDGE);
    for (Index k = 0; k < CELLS; ++k) entry(k, k) += ridge * masses[k], entry(k, CELLS + k) = 1;
    solve_beside(system_.data(), CELLS, 2 * CELLS);
    for (Index k = 0; k < CELLS; ++k) entry(k, CELLS + k) -= 1 / masses[k];
  }

  void add_step(const Real* excess, Real* step) {
    double lacks[CELLS] = {}, moves[CELLS] = {};
    for (std::size_t j = 0; j < cells_.size(); ++j) {
      lacks[cells_[j]] -= double(b_[j] * std::expm1(std::min(excess[j], Real(sinkhorn::LARGEST_EXCESS))));
    }
    for (Index k = 0; k < CELLS; ++k) {
      for (Index l = 0; l < CELLS; ++l) moves[k] += entry(k, CELLS + l) * lacks[l];
      moves[k] = std::isnan(moves[k]) ? 0 : std::clamp(moves[k], -sinkhorn::COARSE_STEP, sinkhorn::COARSE_STEP);
    }
    for (std::size_t j = 0; j < cells_.size(); ++j) step[j] += b_[j] > 0 ? Real(moves[cells_[j]]) : 0;
  }

 private:
  static constexpr Index CELLS = sinkhorn::CELLS, ROWS = sinkhorn::COARSE_ROWS;

  // Of the Hessian, and beside it of its inverse.
  double& entry(Index k, Index l) { return system_[std::size_t(k * 2 * CELLS + l)]; }

  const Real* b_;
  std::vector<std::uint8_t> cells_;
  std::vector<double> system_;
};

}  // namespace torch_lot
