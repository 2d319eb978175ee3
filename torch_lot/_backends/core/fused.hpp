// A whole Sinkhorn step on small clouds, a batch item to a thread: from the points to the value and its gradient.
// The contract is in solvers/sinkhorn/fused.py.
#pragma once

#include "fine_scale.hpp"
#include "sinkhorn.hpp"

namespace torch_lot {

// The weighted points among rows `first`, `first + step`, ... of one item's cloud, less their mean.
struct CentredCloud {
  CentredCloud(const Real* from, const Real* given, Index count, Index columns, Index first, Index step, bool is_cosine)
      : width(columns), mean(std::size_t(width)) {
    double total = 0;
    for (Index i = first; i < count; i += step) {
      const Real weight = given ? given[i] : 1;
      is_valid = is_valid && weight >= 0, total += double(weight);
      if (weight > 0) rows.push_back(i);
    }
    n = Index(rows.size()), is_valid = is_valid && n > 0 && std::isfinite(total);
    weights = Buffer(n, Real(0)), norms = Buffer(n, Real(0)), inverse_lengths = Buffer(n, Real(1));
    points = Matrix(n, width);
    // Sums are about the first point, so that a cloud far from 0 keeps its digits.
    Buffer origin(width), shift(width, Real(0));
    for (Index i = 0; i < n; ++i) {
      const Real* point = from + rows[std::size_t(i)] * width;
      weights[i] = Real((given ? double(given[rows[std::size_t(i)]]) : 1) / total);
      const Real square = is_cosine ? dot_unpadded(point, point, width) : 0;
      if (square > 0) inverse_lengths[i] = 1 / std::sqrt(square);
      const Real scale = inverse_lengths[i], weight = weights[i];
      Real* __restrict row = points[i], * __restrict sums = shift, * __restrict start = origin;
      for (Index t = 0; i == 0 && t < width; ++t) start[t] = scale * point[t];
      for (Index t = 0; t < width; ++t) sums[t] += weight * (row[t] = scale * point[t] - start[t]);
      std::fill(row + width, row + points.width, Real(0));
    }
    for (Index i = 0; i < n; ++i) {
      add_scaled(points[i], -1, shift, points.width);
      norms[i] = dot(points[i], points[i], points.width), variance += double(weights[i] * norms[i]);
    }
    for (Index t = 0; n > 0 && t < width; ++t) mean[std::size_t(t)] = double(origin[t]) + double(shift[t]);
  }

  Index n, width;
  bool is_valid = true;
  std::vector<Index> rows;
  std::vector<double> mean;
  double variance = 0;
  Buffer weights, norms, inverse_lengths;
  Matrix points;
};

// One transport problem. An entry of its cost is curvature (|u|^2 + |v|^2) + inner <u, v>, plus 1 under the cosine.
class FusedTerm {
 public:
  FusedTerm(const CentredCloud& x, const CentredCloud& y, const Matrix& y_transposed, bool is_cosine)
      : clouds_{&x, &y},
        curvature_(is_cosine ? 0 : 1),
        inner_(is_cosine ? -1 : -2),
        plan_(x.n, y.n),
        costs_(x.n * y.n) {
    multiply({x.points[0], x.points.stride, 1}, RightFactor::of(y_transposed), x.n, plan_.width, x.width, plan_[0],
             plan_.stride);
    Buffer squares(y.n, Real(0));
    for (Index i = 0; i < x.n; ++i) {
      for (Index j = 0; j < y.n; ++j) {
        const Real cost = costs_[i * y.n + j] = inner_ * plan_[i][j];
        squares[j] += x.weights[i] * cost * cost;
      }
    }
    spread_ = std::sqrt(dot(squares, y.weights, plan_.width));
    value = double(curvature_) * (x.variance + y.variance) + is_cosine;
    slopes_[0] = Buffer(x.width, Real(0)), slopes_[1] = Buffer(x.width, Real(0));
    for (std::size_t t = 0; t < x.mean.size(); ++t) {
      const double u = x.mean[t], v = y.mean[t];
      value += is_cosine ? -u * v : (u - v) * (u - v);
      slopes_[0][t] = Real(is_cosine ? -v : 2 * (u - v)), slopes_[1][t] = Real(is_cosine ? -u : 2 * (v - u));
    }
  }

  // Returns false, for the general solver to take over, unless this is a problem of one scale that converges soon.
  bool solve(Real epsilon, Aim aim, Real goal_of_stages, const Team& team) {
    const CentredCloud &x = *clouds_[0], &y = *clouds_[1];
    // The spread's square must have kept its digits.
    if (!(spread_ > std::sqrt(TINY) / EPSILON && spread_ < INFINITE)) return false;
    if (!(epsilon > 0)) {
      if (spread_ < Real(sinkhorn::OFFSET_SPREAD * value) || !has_one_scale()) return false;
      epsilon = Real(sinkhorn::DEFAULT_EPSILON) * spread_;
    }
    if (EPSILON * Real(solvers::DIGITS) * spread_ > epsilon) return false;

    const Real range = std::max(Real(sinkhorn::HOTTEST) * spread_ / epsilon, Real(1));
    const Index stages = Index(std::log(range) / std::log(Real(solvers::COOLING)) + Real(0.5));
    const Real rough =
        stages > sinkhorn::ROUGH_STAGES ? goal_of_stages : std::max(Real(sinkhorn::STAGE_ERROR), aim.tolerance);
    Buffer f(x.n, Real(0)), g(y.n, Real(0));
    const CostView cost{CostView::MATRIX, x.n, y.n, 0, false, costs_, nullptr};
    for (Index stage = stages;; --stage) {
      const Real hot = stage ? epsilon * std::pow(range, Real(stage) / Real(stages)) : epsilon;
      const SinkhornProblem problem{cost, {x.weights, y.weights}, {f, g}, {}, {INFINITE, INFINITE}, hot, true, false};
      const Aim own = stage ? Aim{rough, rough, aim.limit} : aim;
      Sweep best(x.n, y.n);
      aim.limit -= converge(problem, own, team, best);
      if (!(best.error <= own.tolerance)) return false;
      if (stage == 0) return conclude({f, g, best.v, epsilon}, best);
      add_scaled(f, hot, best.u, f.padded_size()), add_scaled(g, hot, best.v, g.padded_size());
    }
  }

  // Adds `scale` times the gradient in the points of `side` to their rows of `out`, or if it `is_first` writes it.
  void add_gradient(Index side, Real scale, Real* out, bool is_first) const {
    const CentredCloud &own = *clouds_[side], &other = *clouds_[1 - side];
    const Matrix turned = side ? transposed(plan_[0], plan_.stride, other.n, own.n) : Matrix();
    const Matrix& plan = side ? turned : plan_;
    // As if both marginals were met, so that a translation's gradient is exact.
    Buffer totals(own.n), received(other.n, Real(0)), constant(slopes_[side], own.width), means(own.width);
    for (Index i = 0; i < own.n; ++i) {
      Vec total{};
      for (Index j = 0; j < plan.width; j += LANES) total += load(plan[i] + j);
      add_scaled(received, own.weights[i] / (totals[i] = sum(total)), plan[i], plan.width);
    }
    for (Index j = 0; j < other.n; ++j)
      add_scaled(constant, -inner_ * received[j], other.points[j], other.points.width);
    SparseRow row;
    for (Index i = 0; i < own.n; ++i) {
      row.assign(plan[i], plan.width, EPSILON * totals[i]);
      row.times(other.points[0], other.points.stride, other.points.width, means);
      const Real weight = scale * own.weights[i], pull = inner_ / totals[i], push = 2 * curvature_;
      const Real *point = own.points[i], *mean = means, *shift = constant;
      Real* __restrict to = out + own.rows[std::size_t(i)] * own.width;
      for (Index t = 0; t < own.width; ++t) {
        to[t] = (is_first ? 0 : to[t]) + weight * (push * point[t] + pull * mean[t] + shift[t]);
      }
    }
  }

  double value;

 private:
  bool has_one_scale() const {
    std::vector<Index> samples[2];
    std::vector<Real> offsets[2], sizes[2];
    for (Index side = 0; side < 2; ++side) {
      const CentredCloud& cloud = *clouds_[side];
      for (Index i : samples[side] = sample_of(cloud.weights, cloud.n)) {
        offsets[side].push_back(curvature_ * cloud.norms[i] + dot(cloud.points[i], slopes_[side], cloud.points.width));
        sizes[side].push_back(std::sqrt(Real(solvers::ROUNDING) * EPSILON * cloud.norms[i]));
      }
    }
    const std::size_t n = samples[0].size(), m = samples[1].size();
    std::vector<double> block(n * m);
    Matrix noise{Index(n), Index(m)};
    noise.fill(0);
    for (std::size_t i = 0; i < n; ++i) {
      const Real* costs = costs_ + samples[0][i] * clouds_[1]->n;
      for (std::size_t j = 0; j < m; ++j) block[i * m + j] = costs[samples[1][j]] + offsets[0][i] + offsets[1][j];
      for (std::size_t j = 0; j < m; ++j) noise[Index(i)][j] = sizes[0][i] * sizes[1][j];
    }
    Excess excess(block, std::move(noise), Index(n), Index(m));
    const Real fine = excess.spread_within(excess.reach());
    // Products round more than differences do, so near pairs that seem to tie may not.
    return spread_ <= Real(solvers::ONE_SCALE) * fine && (fine < INFINITE || std::min(n, m) <= 2);
  }

  // The value, and the plan in place of the products.
  bool conclude(Gibbs gibbs, Sweep& sweep) {
    const CentredCloud &x = *clouds_[0], &y = *clouds_[1];
    for (Index j = 0; j < y.n; ++j) {
      if (sweep.v[j] + sweep.column_log_sums[j] > Real(sinkhorn::LARGEST_SURPLUS)) return false;
      value += double(y.weights[j]) * (double(gibbs.g[j]) + double(gibbs.epsilon * sweep.v[j]));
    }
    add_scaled(sweep.v, 1, log_weights(y.weights), plan_.width);
    for (Index i = 0; i < x.n; ++i) {
      value += double(x.weights[i]) * (double(gibbs.f[i]) + double(gibbs.epsilon * sweep.u[i]));
      const Real log_mass = sweep.u[i] + std::log(x.weights[i]);
      for (Index j = 0; j < plan_.width; j += LANES) {
        const Vec entry = exp(gibbs.exponent(inner_ * load(plan_[i] + j), i, j) + log_mass);
        store(plan_[i] + j, load(y.weights + j) > 0 ? entry : Vec{});
      }
    }
    return true;
  }

  const CentredCloud* clouds_[2];
  Real curvature_, inner_, spread_;
  Matrix plan_;
  // The centred cost; and the cost's gradient in each side's mean, at the two means.
  Buffer costs_, slopes_[2];
};

// From the gradient in a cloud's directions to that in its points.
inline void through_lengths(const CentredCloud& cloud, const Real* points, Real* gradient) {
  for (Index i = 0; i < cloud.n; ++i) {
    const Real *point = points + cloud.rows[std::size_t(i)] * cloud.width, scale = cloud.inverse_lengths[i];
    Real* __restrict row = gradient + cloud.rows[std::size_t(i)] * cloud.width;
    const Real radial = dot_unpadded(row, point, cloud.width) * scale * scale;
    for (Index t = 0; t < cloud.width; ++t) row[t] = scale * (row[t] - radial * point[t]);
  }
}

inline void fused_step(Call& call) {
  call.batch_like(call["x"], 2);
  const Index counts[2] = {call["x"].size(-2), call["y"].size(-2)}, width = call["x"].size(-1);
  const Items<const Real> points[2] = {call["x"].in({counts[0], width}), call["y"].in({counts[1], width})};
  const Items<const Real> weights[2] = {call["a"].optional({counts[0]}), call["b"].optional({counts[1]})};
  Items<Real> gradients[2];
  for (Index side = 0; side < 2; ++side) {
    if (call["wanted"].item(side).flag()) gradients[side] = call.out(side ? "in_y" : "in_x", {counts[side], width});
  }
  const auto values = call.out("value", {});
  const bool is_cosine = call["is_cosine"].flag(), is_split = call["is_split"].flag();
  const Real epsilon = Real(call["epsilon"].number());
  // Clouds 0 and 1 are x and y or, if they are split, their even rows; 2 and 3 are then their odd rows.
  struct Pairing {
    Index clouds[2];
    Real scale;
  };
  const std::vector<Pairing> terms =
      is_split ? std::vector<Pairing>{{{0, 1}, 0.5}, {{2, 3}, 0.5}, {{0, 2}, -0.5}, {{1, 3}, -0.5}}
               : std::vector<Pairing>{{{0, 1}, 1}};
  const Argument goals = call["goals"];
  const auto number = [&](const char* name) { return Real(goals[name].number()); };
  const Real tolerance = number("tolerance"), plain = number("plain"), polished = number("polished"),
             deep = number("deep");
  const Index limit = call["limit"].integer();

  const auto step = [&](Index item, const Team& team) {
    std::vector<CentredCloud> clouds;
    std::vector<Matrix> turned;
    for (Index k = 0; k < (is_split ? 4 : 2); ++k) {
      const auto& cloud = clouds.emplace_back(points[k % 2][item], weights[k % 2][item], counts[k % 2], width, k / 2,
                                              1 + is_split, is_cosine);
      if (!cloud.is_valid) return false;
      turned.push_back(k ? transposed(cloud.points[0], cloud.points.stride, cloud.n, width) : Matrix());
    }
    double total = 0;
    for (const auto& [pair, scale] : terms) {
      const CentredCloud &x = clouds[std::size_t(pair[0])], &y = clouds[std::size_t(pair[1])];
      FusedTerm term(x, y, turned[std::size_t(pair[1])], is_cosine);
      const Aim aim{tolerance, x.n * y.n <= sinkhorn::POLISHED_ENTRIES ? polished : plain, limit};
      if (!term.solve(epsilon, aim, deep, team)) return false;
      total += double(scale) * term.value;
      for (Index side = 0; side < 2; ++side) {
        if (Real* out = gradients[pair[side] % 2][item]) term.add_gradient(side, scale, out, scale > 0);
      }
    }
    for (std::size_t k = 0; is_cosine && k < clouds.size(); ++k) {
      if (Real* out = gradients[k % 2][item]) through_lengths(clouds[k], points[k % 2][item], out);
    }
    return std::isfinite(*values[item] = Real(total));
  };

  call.each_item(0, [&](Index item, const Team& team) {
    const bool is_solved = step(item, team);
    if (!is_solved) *values[item] = std::numeric_limits<Real>::quiet_NaN();
    for (Index side = 0; side < 2; ++side) {
      for (Index i = 0; gradients[side].data && i < counts[side]; ++i) {
        if (!is_solved || (weights[side].data && weights[side][item][i] == 0))
          std::fill_n(gradients[side][item] + i * width, width, Real(0));
      }
    }
  });
}

}  // namespace torch_lot
