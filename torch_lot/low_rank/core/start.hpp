// Pair a few hundred points by a rough Sinkhorn, and cluster the pairs, as in start.py.
#pragma once

#include "kmeans.hpp"
#include "scaling.hpp"

namespace torch_lot {

// The size of a subsample, and the key that draws it.
struct Draw {
  Index size;
  std::uint32_t offset;
};

struct StartOptions {
  Draw draw;
  ClusteringOptions clustering;
};

struct Start {
  std::array<Reals, 2> means;
  Numbers g, prices;
  double heat;
};

// The cost's entries, padded with finite numbers.
inline Matrix dense_cost(const Problem& problem, const Team& team) {
  const auto& [x, y] = problem.sides;
  const Cost cost(
      problem.cost.value_or(CostView{CostView::PRODUCT, x.count, y.count, x.width, false, x.features, y.features}));
  Matrix found(cost.n, cost.m);
  team.split(cost.n, cost.m * (cost.width + 1),
             [&](Range rows) { cost.each_band(rows, team.watch, [](Range, const Real*, Index) {}, &found); });
  return found;
}

// From each component's distribution over a side's points.
inline Reals means_of(const Side& side, const Matrix& members, Index rank) {
  Reals found(rank * side.length());
  if (side.features) {
    Numbers sums(rank * side.width);
    add_dots(Rows::of(members), Rows::of(Matrix(side.features, side.width, side.count)), rank, side.width,
             members.width, sums.data());
    std::copy(sums.begin(), sums.end(), found.begin());
  }
  for (Index k = 0; !side.features && k < rank; ++k) std::copy_n(members[k], side.count, &found[k * side.count]);
  return found;
}

// The costs between a few hundred points of each side, with the side that is to be clustered along the rows.
class Block {
 public:
  Block(const Problem& problem, Draw draw, const Team& team)
      : sample_(problem, draw.size, draw.offset), costs_(dense_cost(sample_.problem, team)), team_(team) {
    const auto& [x, y] = sample_.problem.sides;
    const auto square = [](double value) { return value * value; };
    const auto root = [](Real value) { return std::sqrt(value); };
    const auto magnitude = [](Real value) { return std::abs(value); };
    spread = deviation(x.weights, Buffer(y.count, Real(0)), {Buffer(y.weights, y.count), 0});
    double scale = x.features ? 0 : spread;
    for (Index t = 0; t < x.width; ++t) {
      scale +=
          std::sqrt(x.mean(x.features + t * x.count, square)) * std::sqrt(y.mean(y.features + t * y.count, square));
    }
    scale = std::max(scale, double(EPSILON) * (x.mean(x.offsets, magnitude) + y.mean(y.offsets, magnitude)));
    noise = low_rank::NOISE * double(EPSILON) * (scale > std::pow(double(TINY), 0.75) ? scale : 1);
    first_ = y.count < x.count || (y.count == x.count && y.mean(y.leverage, root) < x.mean(x.leverage, root));
  }

  Start paired_clusters(const ClusteringOptions& options) {
    const Side &rows = sample_.problem.sides[first_], &columns = sample_.problem.sides[1 - first_];
    Matrix reduced =
        transposed(costs_[0], costs_.stride, sample_.problem.sides[0].count, sample_.problem.sides[1].count);
    if (first_) std::swap(reduced, costs_);
    pair(rows, columns);
    for (Index j = 0; j < columns.count; ++j) {
      for (Index i = 0; i < reduced.width; i += LANES) store(reduced[j] + i, load(reduced[j] + i) - potential_[j]);
    }
    const auto clusters = cluster(costs_to_partners(reduced, rows.count), masses_, rows.count, options, team_);

    Matrix partners(options.rank, columns.count);
    SparseRow members;
    for (Index k = 0; k < options.rank; ++k) {
      members.assign(clusters.first[k], clusters.first.width, 0);
      members.times(plan_[0], plan_.stride, plan_.width, partners[k]);
    }
    std::array<Reals, 2> means;
    means[first_] = means_of(rows, clusters.first, options.rank),
    means[1 - first_] = means_of(columns, partners, options.rank);
    return {sample_.lifted(std::move(means)), clusters.second, Numbers(options.rank), low_rank::HOT};
  }

  double spread, noise;

 private:
  // The root of the rows' mean variance of the costs less the `potential`, under their `partners`.
  double deviation(const Real* masses, const Real* potential, Rows partners) const {
    const Index count = sample_.problem.sides[first_].count;
    double total = 0;
    for (Index i = 0; i < count; ++i) {
      Vec mean{}, largest_seen = splat(TINY), squares{};
      const auto reduced = [&](Index j) { return load(costs_[i] + j) - load(potential + j); };
      for (Index j = 0; j < costs_.width; j += LANES) {
        mean += reduced(j) * load(partners[i] + j), largest_seen = max(abs(reduced(j)), largest_seen);
      }
      const Real centre = sum(mean), unit = largest(largest_seen), inverse = 1 / unit;
      for (Index j = 0; j < costs_.width; j += LANES) {
        const Vec difference = (reduced(j) - centre) * inverse;
        squares += difference * difference * load(partners[i] + j);
      }
      total += double(masses[i] * sum(squares)) * double(unit) * double(unit);
    }
    return std::sqrt(total);
  }

  // A rough plan with rows that sum to 1, the rows' masses, and the columns' potential.
  void pair(const Side& rows, const Side& columns) {
    const Index n = rows.count, m = columns.count, length = costs_.width;
    const Buffer b(columns.weights, m), inverses(m, Real(0));
    masses_ = Buffer(rows.weights, n), potential_ = Buffer(m, Real(0)), plan_ = Matrix(n, m);
    Real largest_cost = 0;
    for (Index i = 0; i < n; ++i) {
      std::fill(costs_[i] + m, costs_[i] + length, Real(0));
      add_scaled(potential_, rows.weights[i], costs_[i], length);
      Vec peaks{};
      for (Index j = 0; j < length; j += LANES) peaks = max(abs(load(costs_[i] + j)), peaks);
      largest_cost = std::max(largest_cost, largest(peaks));
    }
    for (Index j = 0; j < m; ++j) inverses[j] = 1 / b[j] / Real(m);
    double epsilon = std::max({low_rank::PAIRING_EPSILON * deviation(masses_, potential_, {b, 0}),
                               low_rank::PAIRING_HOT_SHARE * double(largest_cost), noise});
    const double rho = std::min(rows.rho, columns.rho);
    const auto range = [](const Side& side) {
      const auto [least, most] = std::minmax_element(side.offsets, side.offsets + side.count);
      return double(*most - *least);
    };
    epsilon =
        std::max(epsilon, (double(largest_cost) + range(rows) + range(columns)) * low_rank::RELAXED_HOT_SHARE - rho);
    for (Index stage = 0; stage < low_rank::PAIRING_STAGES; ++stage) {
      team_.watch.check();
      const Buffer scaling = sweep(rows, columns, Real(epsilon));
      double sharpness = 0;
      for (Index i = 0; i < n; ++i) {
        const Real inverse = 1 / dot(plan_[i], scaling, length);
        Vec squares{};
        for (Index j = 0; j < length; j += LANES) {
          const Vec share = load(plan_[i] + j) * load(scaling + j) * inverse;
          store(plan_[i] + j, share), squares += share * share * load(inverses + j);
        }
        sharpness += double(masses_[i] * sum(squares));
      }
      if (low_rank::PARTNERS * sharpness > 1) return;
      const double left = deviation(masses_, potential_, Rows::of(plan_));
      if (!(left > noise)) return;
      epsilon = std::min(std::max({low_rank::PAIRING_EPSILON * left, noise,
                                   (epsilon - (runtime::COOLING - 1) * rho) / runtime::COOLING}),
                         epsilon / 2);
    }
  }

  // One stage. It leaves the Gibbs kernel in `plan_`, and returns the columns' scaling.
  Buffer sweep(const Side& rows, const Side& columns, Real epsilon) {
    const Index n = rows.count, m = columns.count, length = costs_.width,
                chunks = std::min(team_.chunks(n * length * LANES / 2), n);
    const Buffer open(potential_, m, LOG_ZERO), peaks(n), sums(n), a(rows.weights, n), b(columns.weights, m);
    Matrix totals(chunks, m);
    team_.split(n, length * EXPONENTIAL_WORK / 4, [&](Range range) {
      for (Index i = range.begin; i < range.end; ++i) {
        Vec largest_gain = splat(-INFINITE);
        for (Index j = 0; j < length; j += LANES)
          largest_gain = max(largest_gain, load(open + j) - load(costs_[i] + j));
        const Real peak = peaks[i] = largest(largest_gain), sharpness = 1 / epsilon;
        for (Index j = 0; j < length; j += LANES) {
          store(plan_[i] + j, exp((load(open + j) - load(costs_[i] + j) - peak) * sharpness, LEAST_LOG_SHARE));
        }
      }
    });

    // The potentials that are in the kernel have their share of any penalty in the weights.
    const bool is_relaxed = rows.is_relaxed() || columns.is_relaxed();
    const Real rho_x = std::max(Real(rows.rho), epsilon), rho_y = std::max(Real(columns.rho), epsilon);
    const Real power_x = 1 / (1 + epsilon / rho_x), power_y = 1 / (1 + epsilon / rho_y);
    Reals log_gains(m);
    if (is_relaxed) {
      reweigh(a, n, [&](Index i) { return (peaks[i] - rows.offsets[i]) / (rho_x + epsilon); });
      log_gains = reweigh(b, m, [&](Index j) { return -(potential_[j] + columns.offsets[j]) / (rho_y + epsilon); });
    }
    Buffer v(b, m);
    for (Index count = 0; count < low_rank::PAIRING_SWEEPS; ++count) {
      team_.run(chunks, [&](Index chunk) {
        const auto [begin, end] = share_of(n, chunk, chunks);
        std::fill_n(totals[chunk], length, Real(0));
        scale_rows(plan_[begin], plan_.stride, end - begin, length, v, is_relaxed ? nullptr : a + begin, sums + begin,
                   totals[chunk]);
        for (Index i = begin; is_relaxed && i < end; ++i)
          add_scaled(totals[chunk], a[i] / std::pow(sums[i], power_x), plan_[i], length);
      });
      for (Index chunk = 1; chunk < chunks; ++chunk) add_scaled(totals[0], 1, totals[chunk], length);
      for (Index j = 0; j < m; ++j) v[j] = b[j] / (is_relaxed ? std::pow(totals[0][j], power_y) : totals[0][j]);
    }
    for (Index j = 0; j < m; ++j) potential_[j] += epsilon * (log_gains[j] - power_y * std::log(totals[0][j]));
    if (is_relaxed) {
      for (Index i = 0; i < n; ++i) masses_[i] = a[i] * std::pow(dot(plan_[i], v, length), 1 - power_x);
      const Real total = std::accumulate(masses_.data(), masses_ + n, Real(0));
      for (Index i = 0; i < n; ++i) masses_[i] /= total;
    }
    return v;
  }

  // Multiplies `weights` by exp of `exponent` and scales them to sum to 1. Returns the log of what each gained.
  template <class Exponent>
  static Reals reweigh(Real* weights, Index count, const Exponent& exponent) {
    Reals logs(count);
    for (Index i = 0; i < count; ++i) logs[i] = exponent(i);
    const Real peak = *std::max_element(logs.begin(), logs.end());
    Real total = 0;
    for (Index i = 0; i < count; ++i) total += weights[i] *= std::exp(logs[i] - peak);
    for (Index i = 0; i < count; ++i) weights[i] /= total, logs[i] = logs[i] - peak - std::log(total);
    return logs;
  }

  // Each row's mean cost to each row's partners. `reduced` is the transposed costs less the columns' potential.
  Matrix costs_to_partners(const Matrix& reduced, Index n) const {
    Matrix found(n, n);
    team_.split(n, n * plan_.width / LANES, [&](Range rows) {
      SparseRow partners;
      for (Index i = rows.begin; i < rows.end; ++i) {
        partners.assign(plan_[i], plan_.width, EPSILON);
        partners.times(reduced[0], reduced.stride, found.width, found[i]);
      }
    });
    return found;
  }

  Subsample sample_;
  Matrix costs_, plan_;
  Buffer masses_, potential_;
  std::size_t first_ = 0;
  const Team& team_;
};

}  // namespace torch_lot
