// Passes over a whole cost. Their references are in costs/passes.py and sinkhorn/gibbs.py.
#pragma once

#include "cloud.hpp"
#include "cost.hpp"

namespace torch_lot {

// If the cost `is_symmetric`, each band is computed up to its diagonal, and mirrored.
inline void entries(Call& call) {
  const BatchOfCosts batch(call, call["cost"]);
  const auto out = call.out("out", {batch.n, batch.m});
  const bool is_symmetric = call["is_symmetric"].flag() && batch.n == batch.m;
  call.each_item(batch.work(LANES), [&](Index item, const Team& team) {
    const Cost cost(batch[item], is_symmetric);
    const Index height = cost.band_height(), bands = (cost.n + height - 1) / height, m = cost.m;
    Team(team.chunks(cost.n * m * (cost.width + LANES)) > 1 ? team : Team(1, team.watch)).run(bands, [&](Index index) {
      const Index begin = (bands - 1 - index) * height;  // the longest first
      team.watch.check();
      cost.each_band({begin, std::min(begin + height, cost.n)}, team.watch,
                     [&](Range rows, const Real* band, Index stride) {
                       for (Index i = rows.begin; i < rows.end; ++i) {
                         std::copy_n(band + (i - begin) * stride, is_symmetric ? rows.end : m, out[item] + i * m);
                       }
                       for (Index j = 0; is_symmetric && j < begin; ++j) {
                         for (Index i = rows.begin; i < rows.end; ++i)
                           out[item][j * m + i] = band[(i - begin) * stride + j];
                       }
                     });
    });
  });
}

inline void product(Call& call) {
  const BatchOfCosts batch(call, call["cost"]);
  const Index count = call["v"].size(-2);
  const auto v = call["v"].in({count, batch.m});
  const auto out = call.out("out", {count, batch.n});
  call.each_item(batch.work(count + LANES), [&](Index item, const Team& team) {
    const Cost cost(batch[item]);
    const Matrix vectors(v[item], count, cost.m);
    team.split(cost.n, cost.m * (cost.width + count + LANES), [&](Range range) {
      std::vector<double> totals;
      cost.each_band(range, team.watch, [&](Range rows, const Real* band, Index stride) {
        const Index height = rows.end - rows.begin;
        totals.assign(std::size_t(count * height), 0);
        add_dots(Rows::of(vectors), {band, stride}, count, height, cost.length, totals.data());
        for (Index k = 0; k < count; ++k)
          std::copy_n(totals.data() + k * height, height, out[item] + k * cost.n + rows.begin);
      });
    });
  });
}

// The `Gibbs` matrix of each batch item, but for its u.
class BatchOfGibbs {
 public:
  BatchOfGibbs(const Argument& matrix, Index n, Index m) {
    if (!matrix.is_given()) return;
    f_ = matrix["f"].in({n}), g_ = matrix["g"].in({m}), v_ = matrix["v"].in({m}), epsilon_ = matrix["epsilon"].in({1});
  }

  struct Padded {
    Buffer g, v;
    Gibbs matrix;
  };

  Padded operator[](Index item) const {
    if (!f_.data) return {Buffer(), Buffer(), {}};
    Padded padded{Buffer(g_[item], g_.size), Buffer(v_[item], v_.size, LOG_ZERO), {}};
    padded.matrix = {f_[item], padded.g, padded.v, *epsilon_[item]};
    return padded;
  }

 private:
  Items<const Real> f_, g_, v_, epsilon_;
};

// Calls `take(i, mean)` with each row's mean of `values`, which has `count` numbers for each column and is padded with
// zeros. A few go by dot products, and more by the entries above rounding error.
template <class Take>
inline void each_row_mean(const Cost& cost, const Gibbs& matrix, const Matrix& values, Index count, const Team& team,
                          const Take& take) {
  const bool is_narrow = count < 2 * PANEL;
  // Beside a row's peak of 1. A short row can drop more of each entry, and still lose only a few roundings in all.
  const Real negligible = EPSILON * std::clamp(64 / Real(cost.m), Real(1) / 16, Real(1));
  // Many values do not stay in the cache. So a tall band of rows takes them a run of columns at a time.
  constexpr Index CACHED = 1 << 16, TALL = 8 * PRODUCT_ROWS;
  const Index run = round_up(CACHED / values.width + 1, PANEL);
  const Index tallest = std::max(cost.band_height(), is_narrow || cost.length <= run ? 0 : TALL);
  Matrix turned(is_narrow ? count + 1 : 0, cost.m);  // with a last row of ones
  for (Index j = 0; is_narrow && j < turned.width; ++j) {
    for (Index k = 0; k <= count; ++k) turned[k][j] = j >= cost.m ? 0 : k < count ? values[j][k] : 1;
  }
  team.split(cost.n, cost.m * (cost.width + count + EXPONENTIAL_WORK), [&](Range range) {
    std::vector<double> totals;
    SparseRow plan;
    Matrix means(tallest, count);
    const auto on_band = [&](Range rows, Real* band, Index stride) {
      const Index height = rows.end - rows.begin;
      for (Index i = 0; i < height; ++i) matrix.exponentiate(rows.begin + i, band + i * stride, cost.length);
      if (is_narrow) {
        totals.assign(std::size_t(height * (count + 1)), 0);
        add_dots({band, stride}, Rows::of(turned), height, count + 1, cost.length, totals.data());
        for (Index i = 0; i < height; ++i) {
          const double* row = totals.data() + i * (count + 1);
          for (Index k = 0; k < count; ++k) means[i][k] = Real(row[k] / row[count]);
        }
      } else {
        means.fill(0), totals.assign(std::size_t(height), 0);
        for (Index j = 0; j < cost.length; j += run) {
          for (Index i = 0; i < height; ++i) {
            plan.assign(band + i * stride + j, std::min(run, cost.length - j), negligible);
            if (const double total = plan.total(); total > 0)
              totals[std::size_t(i)] += total, plan.times<true>(values[j], values.stride, means.width, means[i]);
          }
        }
        for (Index i = 0; i < height; ++i) {
          const Real scale = Real(1 / std::max(totals[std::size_t(i)], double(TINY)));
          for (Index k = 0; k < means.width; k += LANES) store(means[i] + k, scale * load(means[i] + k));
        }
      }
      for (Index i = 0; i < height; ++i) take(rows.begin + i, means[i]);
    };
    cost.each_band(range, team.watch, on_band, nullptr, true, tallest);
  });
}

inline void row_means(Call& call) {
  const BatchOfCosts batch(call, call["cost"]);
  const BatchOfGibbs matrices(call["matrix"], batch.n, batch.m);
  const Index count = call["v"].size(-1);
  const auto values = call["v"].in({batch.m, count});
  const auto out = call.out("out", {batch.n, count});
  call.each_item(batch.work(count + EXPONENTIAL_WORK), [&](Index item, const Team& team) {
    each_row_mean(Cost(batch[item]), matrices[item].matrix, Matrix(values[item], batch.m, count), count, team,
                  [&](Index i, const Real* mean) { std::copy_n(mean, count, out[item] + i * count); });
  });
}

// Each row's share of <C, P> under the Euclidean cost and, on request, the gradient in that row's point. P is
// a `Gibbs` matrix whose rows are multiplied by exp(u), or else the product of two factors.
inline void distance_cost(Call& call) {
  const BatchOfCosts batch(call, call["cost"]);
  const Index n = batch.n, width = batch.width, rank = call["q"].is_given() ? call["q"].size(-2) : 0;
  const BatchOfGibbs matrices(call["matrix"], n, batch.m);
  const auto u = rank ? Items<const Real>() : call["matrix"]["u"].in({n}), q = call["q"].optional({rank, n});
  const auto r = rank ? call["r"].in({rank, batch.m}) : Items<const Real>();
  const auto row_costs = call.out("row_costs", {n});
  const auto gradient = call["with_gradient"].flag() ? call.out("gradient", {n, width}) : Items<Real>();

  call.each_item(batch.work(rank + EXPONENTIAL_WORK), [&](Index item, const Team& team) {
    const Cost cost(batch[item]);
    const auto gibbs = matrices[item];
    const Matrix right(r[item], rank, cost.m);
    team.split(n, cost.m * (2 * width + rank + EXPONENTIAL_WORK), [&](Range range) {
      Matrix plan(cost.band_height(), cost.m);
      const auto on_band = [&](Range rows, const Real* band, Index stride) {
        const Index height = rows.end - rows.begin;
        if (rank)
          multiply({q[item] + rows.begin, 1, n}, RightFactor::of(right), height, cost.length, rank, plan[0],
                   plan.stride);
        for (Index i = rows.begin; i < rows.end; ++i, band += stride) {
          Real* row = plan[i - rows.begin];
          Vec total{};
          for (Index j = 0; j < cost.length; j += LANES) {
            const Vec distance = load(band + j), entry = cost.less_offsets(distance, i, j);
            const Vec mass = rank ? load(row + j)
                                  : exp(min(splat(-LEAST_EXPONENT), gibbs.matrix.exponent(entry, i, j) + u[item][i]));
            total += mass * entry;
            store(row + j, distance > 0 ? mass / distance : Vec{});
          }
          row_costs[item][i] = sum(total);
        }
        for (Index t = 0; gradient.data && t < width; ++t) {
          for (Index i = rows.begin; i < rows.end; ++i) {
            const Real *row = plan[i - rows.begin], own = cost.left[t * n + i];
            Vec low{}, high{};
            for (Index j = 0; j < cost.length; j += PANEL) {
              low += load(row + j) * (own - cost.coordinate(t, j));
              high += load(row + j + LANES) * (own - cost.coordinate(t, j + LANES));
            }
            gradient[item][i * width + t] = sum(low + high);
          }
        }
      };
      cost.each_band(range, team.watch, on_band, nullptr, false);
    });
  });
}

}  // namespace torch_lot
