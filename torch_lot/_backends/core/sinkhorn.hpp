// Sinkhorn's iteration at one temperature. The twin of solvers/sinkhorn/iteration.py.
#pragma once

#include "anderson.hpp"
#include "gibbs_sums.hpp"

namespace torch_lot {

struct Sweep {
  Sweep(Index n, Index m) : u(n, Real(0)), v(m, Real(0)), row_log_sums(n, Real(0)), column_log_sums(m, Real(0)) {}

  Buffer u, v, row_log_sums, column_log_sums;
  Real error = INFINITE;
  // The cost moved between the two potentials that gives both sides one total mass.
  double tilt = 0;
};

// One batch item's problem. Index 0 is for the rows, and 1 for the columns.
struct SinkhornProblem {
  CostView cost;
  const Real *weights[2], *potentials[2], *offsets[2];
  double rho[2];
  Real epsilon;
  bool stores, is_symmetric;

  bool is_relaxed() const { return std::isfinite(rho[0]) || std::isfinite(rho[1]); }
};

class Iteration {
 public:
  Iteration(const SinkhornProblem& problem, const Team& team)
      : b(problem.weights[1], problem.cost.m),
        problem_(problem),
        team_(team),
        a_(problem.weights[0], problem.cost.n),
        f_(problem.potentials[0], problem.cost.n),
        g_(problem.potentials[1], problem.cost.m),
        rows_(problem.cost, f_, g_, b, problem.epsilon, problem.stores, team) {}

  // Fits the rows to `sweep.v` and measures the columns. `image` gets the v that would fit them.
  void run(Sweep& sweep, Real* image) {
    if (problem_.is_relaxed()) return run_relaxed(sweep, image);
    rows_.sum_rows(sweep.v, problem_.is_symmetric ? nullptr : a_.data(), sweep.row_log_sums);
    for (Index i = 0; i < a_.padded_size(); i += LANES) store(sweep.u + i, -load(sweep.row_log_sums + i));
    if (problem_.is_symmetric) {
      sweep.column_log_sums.assign(sweep.row_log_sums);
    } else if (!rows_.sum_columns(0, sweep.column_log_sums)) {
      sum_columns_exactly(sweep);
    }
    Vec errors{};
    for (Index j = 0; j < b.padded_size(); j += LANES) {
      const Vec columns = load(sweep.column_log_sums + j);
      errors += load(b + j) * abs(exp(min(splat(Real(sinkhorn::LARGEST_EXCESS)), columns + load(sweep.v + j))) - 1);
      store(image + j, -columns);
    }
    sweep.error = sum(errors);
  }

  // Gives the columns of weight 0 their sums, and the v that would fit them.
  void fit_empty_columns(Sweep& sweep) {
    if (!problem_.is_symmetric) sum_columns_exactly(sweep);
    for (Index j = 0; j < problem_.cost.m; ++j) {
      if (b[j] > 0) continue;
      const double price = double(g_[j]) + double(problem_.offsets[1][j]) - sweep.tilt;
      const double rate = 1 / problem_.rho[1];
      sweep.v[j] = Real((-double(sweep.column_log_sums[j]) - price * rate) / (1 + double(problem_.epsilon) * rate));
    }
  }

  const Buffer b;

 private:
  // A pass of its own, which is exact whatever a column's weight or mass.
  void sum_columns_exactly(Sweep& sweep) {
    if (!columns_) columns_.emplace(problem_.cost.transposed(), g_, f_, a_, problem_.epsilon, false, team_);
    columns_->sum_rows(sweep.u, nullptr, sweep.column_log_sums);
    std::fill(sweep.column_log_sums + problem_.cost.m, sweep.column_log_sums + b.padded_size(), Real(0));
  }

  // Turns log(mass / weight) into masses that sum to 1, and returns the log of their total.
  static double normalise(const Real* weights, const std::vector<double>& log_ratios, Buffer& masses) {
    double peak = -double(INFINITE), total = 0;
    for (std::size_t i = 0; i < log_ratios.size(); ++i) peak = weights[i] > 0 ? std::max(peak, log_ratios[i]) : peak;
    for (std::size_t i = 0; i < log_ratios.size(); ++i) {
      total += double(masses[i] = weights[i] > 0 ? weights[i] * std::exp(Real(log_ratios[i] - peak)) : 0);
    }
    for (std::size_t i = 0; i < log_ratios.size(); ++i) masses[i] /= Real(total);
    return peak + std::log(total);
  }

  void run_relaxed(Sweep& sweep, Real* image) {
    const std::size_t n = std::size_t(problem_.cost.n), m = std::size_t(problem_.cost.m);
    const double epsilon = problem_.epsilon, rates[2] = {1 / (problem_.rho[0] + epsilon), 1 / problem_.rho[1]};
    rows_.sum_rows(sweep.v, nullptr, sweep.row_log_sums);
    // Each is log(mass / weight) at the optimum, for the potentials as they are.
    std::vector<double> row_ratio(n), column_ratio(m);
    for (std::size_t i = 0; i < n; ++i) {
      row_ratio[i] =
          (epsilon * double(sweep.row_log_sums[i]) - double(f_[i]) - double(problem_.offsets[0][i])) * rates[0];
    }
    for (std::size_t j = 0; j < m; ++j) {
      column_ratio[j] = -(double(g_[j]) + double(problem_.offsets[1][j]) + epsilon * double(sweep.v[j])) * rates[1];
    }
    Buffer row_mass(problem_.cost.n), column_mass(problem_.cost.m);
    const double log_mass = normalise(a_, row_ratio, row_mass), other = normalise(b, column_ratio, column_mass);
    const double tilt = sweep.tilt = problem_.is_symmetric ? 0 : (log_mass - other) / (rates[0] + rates[1]);
    for (std::size_t i = 0; i < n; ++i)
      sweep.u[i] = Real(row_ratio[i] - tilt * rates[0] - double(sweep.row_log_sums[i]));

    if (problem_.is_symmetric) {
      sweep.column_log_sums.assign(sweep.row_log_sums);
    } else {
      if (problem_.stores) rows_.sum_rows(sweep.v, row_mass, sweep.row_log_sums);
      if (!problem_.stores || !rows_.sum_columns(Real(log_mass - tilt * rates[0]), sweep.column_log_sums)) {
        sum_columns_exactly(sweep);
      }
    }
    double error = 0;
    for (std::size_t j = 0; j < m; ++j) {
      const double excess = double(sweep.column_log_sums[j]) + double(sweep.v[j]) - column_ratio[j] - tilt * rates[1];
      error += double(column_mass[j] * std::abs(std::expm1(std::min(Real(excess), Real(sinkhorn::LARGEST_EXCESS)))));
      image[j] = Real(double(sweep.v[j]) - excess / (1 + epsilon * rates[1]));
    }
    sweep.error = Real(error);
  }

  const SinkhornProblem& problem_;
  const Team& team_;
  const Buffer a_, f_, g_;
  GibbsSums rows_;
  std::optional<GibbsSums> columns_;
};

struct Aim {
  Real tolerance, goal;
  Index limit;
};

// Leaves the `best` sweep, and returns how many it took.
inline Index converge(const SinkhornProblem& problem, Aim aim, const Team& team, Sweep& best) {
  const Index m = problem.cost.m;
  const Real averaging[] = {Real(sinkhorn::SMOOTH_AVERAGING), Real(sinkhorn::ROUGH_AVERAGING)};
  Iteration iteration(problem, team);
  Anderson anderson(iteration.b);
  Sweep current(problem.cost.n, m);
  Buffer point(m, Real(0)), image(m, Real(0));
  Index count = 0;
  for (Index polished = 0; count < aim.limit;) {
    current.v.assign(point);
    iteration.run(current, image);
    const Real found = current.error;
    const bool is_saturated = problem.is_relaxed() && best.error > Real(sinkhorn::SATURATED);
    if (!(found >= best.error) || is_saturated) std::swap(best, current);
    team.watch.reach(++count);
    polished += best.error <= aim.tolerance;
    if (!(best.error > aim.goal) || polished > sinkhorn::POLISH_ITERATIONS) break;
    team.watch.check();
    // A column of weight 0 has no part in the iteration.
    for (Index j = 0; j < image.padded_size(); j += LANES)
      store(image + j, load(iteration.b + j) > 0 ? load(image + j) : Vec{});
    if (problem.is_symmetric) {
      for (Index j = 0; j < m; ++j) point[j] += averaging[(count - 1) % 2] * (image[j] - point[j]);
    } else {
      anderson.step(point, image, found);
    }
  }
  if (std::count(problem.weights[1], problem.weights[1] + m, Real(0))) iteration.fit_empty_columns(best);
  return count;
}

inline void iterate(Call& call) {
  const BatchOfCosts costs(call, call["cost"]);
  const Argument given = call["problem"], aim = call["aim"], rhos = given["options"]["rhos"];
  const Index n = costs.n, m = costs.m, limit = aim["limit"].integer();
  const auto a = given["a"].in({n}), f = call["f"].in({n}), row = given["row"].in({n});
  const auto b = given["b"].in({m}), g = call["g"].in({m}), column = given["column"].in({m});
  const auto epsilon = call["epsilon"].per_item();
  const auto rests = aim["rests"].per_item<bool>();
  const auto u = call.out("u", {n}), row_log_sums = call.out("row_log_sums", {n}), error = call.out("error", {1});
  const auto v = call.out("v", {m}), column_log_sums = call.out("column_log_sums", {m});
  const Real tolerance = Real(aim["tolerance"].number()), goal = Real(aim["goal"].number());
  const double rho_x = rhos.item(0).number(), rho_y = rhos.item(1).number();
  const bool stores = call["stores"].flag(), is_symmetric = aim["is_symmetric"].flag();
  if (is_symmetric && n != m) call["cost"].fail("must be square if it is symmetric");
  std::vector<Index> taken(std::size_t(call.count()));

  call.each_item(costs.work(LANES), [&](Index item, const Team& team) {
    const SinkhornProblem problem{
        costs[item], {a[item], b[item]}, {f[item], g[item]}, {row[item], column[item]}, {rho_x, rho_y}, epsilon[item],
        stores,      is_symmetric};
    Sweep best(n, m);
    if (!rests[item]) taken[std::size_t(item)] = converge(problem, {tolerance, goal, limit}, team, best);
    *error[item] = best.error;
    std::copy_n(best.u.data(), n, u[item]);
    std::copy_n(best.v.data(), m, v[item]);
    std::copy_n(best.row_log_sums.data(), n, row_log_sums[item]);
    std::copy_n(best.column_log_sums.data(), m, column_log_sums[item]);
  });
  call.give("taken", owned(PyLong_FromSsize_t(*std::max_element(taken.begin(), taken.end()))));
}

// The twin is in solvers/sinkhorn/value.py.
inline void dual_value(Call& call) {
  const Argument problem = call["problem"], fixed = call["fixed"];
  call.batch_like(problem["a"], 1);
  const auto epsilon = fixed["epsilon"].per_item();
  const auto out = call.out<double>("out", {});
  std::fill_n(out.data, call.count(), 0.0);
  for (bool side : {false, true}) {
    const Index count = problem[side ? "b" : "a"].size(-1);
    const auto weights = problem[side ? "b" : "a"].in({count}), offsets = problem[side ? "column" : "row"].in({count});
    const auto f = fixed[side ? "g" : "f"].in({count}), u = fixed["sweep"][side ? "v" : "u"].in({count});
    for (Index item = 0; item < out.batch; ++item) {
      double total = 0, mass = 0;
      for (Index i = 0; i < count; ++i) {
        const double potential =
            double(f[item][i]) + double(offsets[item][i]) + double(epsilon[item]) * double(u[item][i]);
        total += double(weights[item][i]) * potential, mass += double(weights[item][i]);
      }
      *out[item] += total / mass;
    }
  }
}

}  // namespace torch_lot
