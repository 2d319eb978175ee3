// Sums over the matrix a_i b_j exp((f_i + g_j - C_ij) / epsilon). The reference is sums.py.
#pragma once

#include <optional>

#include "scaling.hpp"
#include "screening.hpp"

namespace torch_lot {

inline Buffer log_weights(const Buffer& weights) {
  Buffer logs(weights.padded_size());
  for (Index j = 0; j < weights.padded_size(); j += LANES) {
    store(logs + j, load(weights + j) > 0 ? log(load(weights + j)) : splat(LOG_ZERO));
  }
  return logs;
}

// The matrix seen from its rows. If it `stores`, it keeps its entries, which hold while v moves by ABSORBING.
class GibbsSums {
 public:
  // `g` and `weights`, of the columns, are padded with zeros.
  GibbsSums(CostView view, const Real* f, const Real* g, const Buffer& weights, bool stores, const Team& team)
      : cost_(view),
        team_(team),
        chunks_(cost_.chunks(team, stores ? LANES : EXPONENTIAL_WORK)),
        stores_(stores),
        weights_(weights),
        log_weights_(log_weights(weights)),
        gibbs_{f, g, shifted_, 0} {
    if (!stores && Screen::suits(view)) screen_.emplace(view);
  }

  // After the potentials or epsilon have changed.
  void renew(Real epsilon) { gibbs_.epsilon = epsilon, is_built_ = false; }

  // With the last v that `sum_rows` got, unless it stores.
  const Gibbs& matrix() const { return gibbs_; }

  // The log of each row's sum, over the columns' weights times exp(v). With the rows scaled to a `mass`, the same
  // pass gives the columns' masses too.
  void sum_rows(const Real* v, const Real* mass, Real* log_sums) {
    const Index length = cost_.length;
    const bool is_fresh = !is_built_;
    for (Index j = 0; !is_fresh && j < length; j += LANES) {
      store(scaling_ + j, load(weights_ + j) > 0 ? exp(load(v + j) - load(origin_ + j)) : Vec{});
    }
    for (Index j = 0; is_fresh && j < length; j += LANES) {
      store(origin_ + j, load(v + j));
      store(shifted_ + j, load(v + j) + load(log_weights_ + j));
      store(scaling_ + j, splat(1));
    }
    is_built_ = stores_;

    team_.run(chunks_, [&](Index chunk) {
      std::fill_n(totals_[chunk], length, Real(0));
      if (screen_) return sum_screened(chunk, mass);
      const auto scale = [&](Range rows, const Real* band, Index stride) {
        scale_rows(band, stride, rows.end - rows.begin, length, scaling_, mass ? mass + rows.begin : nullptr,
                   sums_ + rows.begin, totals_[chunk]);
      };
      const Range range = share_of(cost_.n, chunk, chunks_);
      if (!is_fresh) return scale(range, entries_[range.begin], entries_.stride);
      const auto exponentiate = [&](Range rows, Real* band, Index stride) {
        for (Index i = rows.begin; i < rows.end; ++i) {
          peaks_[i] = gibbs_.exponentiate(i, band + (i - rows.begin) * stride, length);
        }
        scale(rows, band, stride);
      };
      cost_.each_band(range, team_.watch, exponentiate, stores_ ? &entries_ : nullptr);
    });
    for (Index i = 0; i < sums_.padded_size(); i += LANES) store(log_sums + i, load(peaks_ + i) + log(load(sums_ + i)));
  }

  // After `sum_rows` with a mass of at most about 1 a row: the log of each column's sum, without its weight or its
  // v, plus `shift`. Returns false if a weighted column has too little mass for that to be exact.
  bool sum_columns(Real shift, Real* log_sums) {
    // Entries are at least exp(LEAST_EXPONENT), and scalings since then are within exp(ABSORBING) of 1.
    // A screen leaves out less than NEGLIGIBLE of the whole mass from any column.
    const Real least =
        screen_ ? SAFETY * Screen::NEGLIGIBLE : std::exp(LEAST_EXPONENT + ABSORBING) / EPSILON * Real(cost_.n);
    int lacking = 0;
    for (Index chunk = 1; chunk < chunks_; ++chunk) add_scaled(totals_[0], 1, totals_[chunk], cost_.length);
    for (Index j = 0; j < cost_.length; j += LANES) {
      const Vec total = load(totals_[0] + j), weight = load(weights_ + j);
      lacking |= lanes_above(splat(least), total) & lanes_above(weight, Vec{});
      store(log_sums + j, weight > 0 ? log(total / weight) - load(origin_ + j) + shift : Vec{});
    }
    return !lacking;
  }

 private:
  static constexpr Real SAFETY = 16, ABSORBING = Real(sinkhorn::ABSORBING);

  void sum_screened(Index chunk, const Real* mass) {
    Screen::Part part(cost_);
    Buffer totals(cost_.m), masses(Screen::GROUP), sums(Screen::GROUP);
    for (Index group = chunk; group < screen_->groups(); group += chunks_) {
      team_.watch.check();
      const Gibbs matrix = screen_->select(group, gibbs_, part);
      const Cost cost(part.cost);
      std::fill_n(totals.data(), cost.length, Real(0));
      cost.each_band({0, cost.n}, team_.watch, [&](Range rows, Real* band, Index stride) {
        for (Index i = rows.begin; i < rows.end; ++i) {
          peaks_[part.rows[i]] = matrix.exponentiate(i, band + (i - rows.begin) * stride, cost.length);
          masses[i] = mass ? mass[part.rows[i]] : 0;
        }
        scale_rows(band, stride, rows.end - rows.begin, cost.length, scaling_, mass ? masses + rows.begin : nullptr,
                   sums + rows.begin, totals);
      });
      for (Index i = 0; i < cost.n; ++i) sums_[part.rows[i]] = sums[i];
      for (Index j = 0; mass && j < cost.m; ++j) totals_[chunk][part.columns[std::size_t(j)]] += totals[j];
    }
  }

  Cost cost_;
  const Team& team_;
  Index chunks_;
  bool stores_, is_built_ = false;
  const Real* weights_;
  Buffer log_weights_, shifted_{cost_.m}, origin_{cost_.m}, scaling_{cost_.m};
  Buffer peaks_{cost_.n, Real(0)}, sums_{cost_.n, Real(1)};
  Matrix entries_{stores_ ? cost_.n : 0, cost_.m}, totals_{chunks_, cost_.m};
  Gibbs gibbs_;
  std::optional<Screen> screen_;
};

}  // namespace torch_lot
