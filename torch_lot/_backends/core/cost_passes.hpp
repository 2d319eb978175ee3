// Passes over a whole cost. Their twins are in _backends/interface.py.
#pragma once

#include "cost.hpp"

namespace torch_lot {

// If the cost `is_symmetric`, each band is computed up to its diagonal, and mirrored.
inline void entries(const Arguments& args, const Team& everyone) {
  const BatchOfCosts batch(args);
  const auto out = args.out("out", batch.n * batch.m);
  const bool is_symmetric = args.flag("is_symmetric") && batch.n == batch.m;
  everyone.each_item(args.batch, [&](Index item, const Team& team) {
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

inline void product(const Arguments& args, const Team& everyone) {
  const BatchOfCosts batch(args);
  const Index count = args.integer("count");
  const auto v = args.in("v", count * batch.m);
  const auto out = args.out("out", count * batch.n);
  everyone.each_item(args.batch, [&](Index item, const Team& team) {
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

// The `Gibbs` matrix of each batch item.
class BatchOfGibbs {
 public:
  BatchOfGibbs(const Arguments& args, Index n, Index m)
      : f_(args.optional("f", n)),
        g_(args.optional("g", m)),
        v_(args.optional("v", m)),
        epsilon_(args.optional("epsilon", 1)) {}

  struct Padded {
    Buffer g, v;
    Gibbs matrix;
  };

  bool is_given() const { return f_.data && g_.data && v_.data && epsilon_.data; }

  Padded operator[](Index item) const {
    if (!is_given()) return {Buffer(), Buffer(), {}};
    Padded padded{Buffer(g_[item], g_.size), Buffer(v_[item], v_.size, LOG_ZERO), {}};
    padded.matrix = {f_[item], padded.g, padded.v, *epsilon_[item]};
    return padded;
  }

 private:
  Items<const Real> f_, g_, v_, epsilon_;
};

// A few values a column go by dot products. More go by the entries that matter, which in a plan are few.
inline void row_means(const Arguments& args, const Team& everyone) {
  const BatchOfCosts batch(args);
  const BatchOfGibbs matrices(args, batch.n, batch.m);
  const Index count = args.integer("count"), padded_count = round_up(count, PANEL);
  const auto values = args.in("values", batch.m * count);
  const auto out = args.out("out", batch.n * count);
  const bool is_narrow = count < 2 * PANEL;
  constexpr Real NEGLIGIBLE = EPSILON / 16;

  everyone.each_item(args.batch, [&](Index item, const Team& team) {
    const Cost cost(batch[item]);
    const auto gibbs = matrices[item];
    Matrix copy;
    if (is_narrow) {  // transposed, with a last row of ones
      copy = Matrix(count + 1, cost.m);
      for (Index j = 0; j < copy.width; ++j) {
        for (Index k = 0; k <= count; ++k) copy[k][j] = j >= cost.m ? 0 : k < count ? values[item][j * count + k] : 1;
      }
    } else if (count < padded_count) {
      copy = Matrix(values[item], cost.m, count);
    }
    const Rows source = copy.width ? Rows::of(copy) : Rows{values[item], count};

    team.split(cost.n, cost.m * (cost.width + count + EXPONENTIAL_WORK), [&](Range range) {
      std::vector<double> totals;
      std::vector<SparseRow> plan(std::size_t(is_narrow ? 0 : cost.band_height()));
      Matrix sums(Index(plan.size()), count);
      cost.each_band(range, team.watch, [&](Range rows, Real* band, Index stride) {
        const Index height = rows.end - rows.begin;
        Real* to = out[item] + rows.begin * count;
        for (Index i = 0; i < height; ++i) gibbs.matrix.exponentiate(rows.begin + i, band + i * stride, cost.length);
        if (is_narrow) {
          totals.assign(std::size_t(height * (count + 1)), 0);
          add_dots({band, stride}, source, height, count + 1, cost.length, totals.data());
          for (const double* row = totals.data(); row < totals.data() + totals.size(); row += count + 1) {
            for (Index k = 0; k < count; ++k) *to++ = Real(row[k] / row[count]);
          }
          return;
        }
        for (Index i = 0; i < height; ++i) plan[std::size_t(i)].assign(band + i * stride, cost.length, NEGLIGIBLE);
        for (Index k = 0; k < padded_count; k += SparseRow::BLOCK) {
          const Index block = std::min(SparseRow::BLOCK, padded_count - k);
          for (Index i = 0; i < height; ++i)
            plan[std::size_t(i)].times(source.data + k, source.stride, block, sums[i] + k);
        }
        for (Index i = 0; i < height; ++i) {
          const Real inverse = 1 / plan[std::size_t(i)].total();
          for (Index k = 0; k < count; ++k) *to++ = sums[i][k] * inverse;
        }
      });
    });
  });
}

// Each row's share of <C, P> under the Euclidean cost and, if it is wanted, the gradient in that row's point. P is
// a `Gibbs` matrix whose rows are multiplied by exp(u), or else the product of two factors.
inline void distance_cost(const Arguments& args, const Team& everyone) {
  const BatchOfCosts batch(args);
  const BatchOfGibbs matrices(args, batch.n, batch.m);
  const Index rank = args.integer("rank"), n = batch.n, width = batch.width;
  const auto u = args.optional("u", n), q = args.optional("q", rank * n), r = args.optional("r", rank * batch.m);
  const auto row_costs = args.out("row_costs", n), gradient = args.optional<Real>("gradient", n * width);

  everyone.each_item(args.batch, [&](Index item, const Team& team) {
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
