// Sinkhorn's annealing and iteration on one centred problem, as in reference.py.
#pragma once

#include "acceleration.hpp"
#include "sums.hpp"

namespace torch_lot {

// One batch item's problem. Index 0 is for the rows, and 1 for the columns.
struct SinkhornProblem {
  CostView cost;
  const Real *weights[2], *offsets[2];
  double rho[2];
  bool stores, is_symmetric;

  bool is_relaxed() const { return std::isfinite(rho[0]) || std::isfinite(rho[1]); }
};

// As in options.py.
struct Schedule {
  explicit Schedule(const Argument& given)
      : tolerance(Real(given["tolerance"].number())),
        goal(Real(given["goal"].number())),
        polished_goal(Real(given["polished_goal"].number())),
        rough(Real(given["rough"].number())),
        deep(Real(given["deep"].number())),
        budget(given["budget"].integer()),
        most_stages(given["most_stages"].integer()),
        self_budget(given["self_budget"].integer()) {}

  Real tolerance, goal, polished_goal, rough, deep;
  Index budget, most_stages, self_budget;
};

// The plan is a_i b_j exp((f_i + g_j - C_ij) / epsilon + u_i + v_j). All of these start at 0.
class Sinkhorn {
 public:
  Sinkhorn(const SinkhornProblem& given, const Team& team)
      : problem(given),
        a(problem.weights[0], problem.cost.n),
        b(problem.weights[1], problem.cost.m),
        team_(team),
        rows_(problem.cost, f, g, b, problem.stores, team) {}

  // Cools from about `hottest` to `target`.
  void anneal(Real target, Real hottest, const Schedule& schedule) {
    const Real range = hottest / target, log_range = range > 1 && range < INFINITE ? std::log(range) : 0;
    const Index stages =
        std::min<Index>(std::lround(log_range / std::log(Real(runtime::COOLING))), schedule.most_stages);
    const Real goal = stages > sinkhorn::ROUGH_STAGES ? schedule.deep : schedule.rough;
    iterations = 0;
    for (Index stage = stages; stage > 0; --stage) {
      const Index limit = (Index(sinkhorn::ANNEALING_BUDGET * double(schedule.budget)) - iterations) / stage;
      iterate(target * std::exp(log_range * Real(stage) / Real(stages)), goal, goal, limit);
      add_scaled(f, epsilon, u, f.padded_size()), add_scaled(g, epsilon, v, g.padded_size());
    }
    iterate(target, schedule.tolerance, schedule.goal, schedule.budget - iterations);
  }

  // A pass of its own, which is exact whatever a column's weight or mass.
  void sum_columns_exactly() {
    if (!columns_) columns_.emplace(problem.cost.transposed(), g, f, a, false, team_);
    columns_->renew(epsilon);
    columns_->sum_rows(u, nullptr, column_log_sums);
    std::fill(column_log_sums + problem.cost.m, column_log_sums + b.padded_size(), Real(0));
  }

  const SinkhornProblem problem;
  const Buffer a, b;
  Buffer f{problem.cost.n, Real(0)}, u{problem.cost.n, Real(0)}, row_log_sums{problem.cost.n, Real(0)};
  Buffer g{problem.cost.m, Real(0)}, v{problem.cost.m, Real(0)}, column_log_sums{problem.cost.m, Real(0)};
  Real epsilon = 0, error = INFINITE;
  // With rho, the cost to add to x's potential and take from y's that gives both sides one total mass.
  double shift = 0;
  Index iterations = 0;

 private:
  void iterate(Real temperature, Real tolerance, Real goal, Index limit) {
    const Index length = b.padded_size();
    const bool is_scaled = !problem.is_relaxed() && !problem.is_symmetric;
    const bool is_large =
        is_scaled && !problem.stores && std::min(problem.cost.n, problem.cost.m) >= sinkhorn::COARSE_POINTS;
    const Real damping = Real(-1 / (1 + double(temperature) / problem.rho[1]));
    std::optional<CoarseCorrection> coarse;
    rows_.renew(epsilon = temperature), v.fill(0), anderson_.forget();
    for (Index count = 1, polished = 0, releases = 0;; ++count) {
      problem.is_relaxed() ? sweep_relaxed() : sweep_balanced();
      team_.watch.reach(++iterations);
      Vec peaks{};
      for (Index j = 0; j < length; j += LANES) {
        // A column of weight 0 has no part in the iteration.
        const Vec own = load(b + j) > 0 ? load(excess_ + j) : Vec{};
        store(excess_ + j, own), store(plain_ + j, damping * own);
        peaks = max(own, peaks);
      }
      const bool has_surplus = is_scaled && largest(peaks) > LARGEST_SURPLUS;
      polished += error <= tolerance;
      const bool is_solved =
          polished > sinkhorn::POLISH_ITERATIONS ? error <= tolerance : error <= goal && !has_surplus;
      if (is_solved || count >= limit || !std::isfinite(error)) return;
      team_.watch.check();

      if (problem.is_symmetric) {
        add_scaled(v, Real(count % 2 ? sinkhorn::SMOOTH_AVERAGING : sinkhorn::ROUGH_AVERAGING), plain_, length);
      } else {
        if (is_large && (count == sinkhorn::COARSE_FIRST || count == sinkhorn::COARSE_AGAIN)) {
          coarse.emplace(problem.cost, rows_.matrix(), u, a, b, error, team_), anderson_.forget();
        }
        if (coarse && count == sinkhorn::COARSE_END) coarse.reset(), anderson_.forget();
        if (coarse) residual_.assign(plain_), coarse->add_step(excess_, residual_);
        const bool is_setback = anderson_.step(coarse ? residual_ : plain_, plain_, error, count + 1 >= limit, step_);
        if (is_setback) coarse.reset();
        if (has_surplus && count > sinkhorn::RELEASE_DELAY && !is_setback) {
          const Real beyond = Real(std::pow(sinkhorn::RELEASE_GROWTH, double(releases)) - 1);
          for (Index j = 0; j < length; ++j) step_[j] -= excess_[j] > LARGEST_SURPLUS ? beyond * excess_[j] : 0;
        }
        releases = has_surplus && count > sinkhorn::RELEASE_DELAY ? (releases + 1) % (sinkhorn::RELEASES + 1) : 0;
        anderson_.moved(step_), add_scaled(v, 1, step_, length);
      }
      absorb_any_drift();
    }
  }

  void absorb_any_drift() {
    Vec drift{};
    for (Index j = 0; j < b.padded_size(); j += LANES) drift = max(abs(load(v + j)), drift);
    if (!(largest(drift) > Real(sinkhorn::ABSORBING))) return;
    for (Index j = 0; j < b.padded_size(); j += LANES) {
      const Vec moved = load(g + j) + epsilon * load(v + j);
      store(v + j, load(v + j) - (moved - load(g + j)) / epsilon), store(g + j, moved);
    }
    problem.is_symmetric ? f.assign(g) : add_scaled(f, epsilon, u, f.padded_size());
    rows_.renew(epsilon);
  }

  // Each sweep fits the rows to v, and measures the columns' excess and error.
  void sweep_balanced() {
    rows_.sum_rows(v, problem.is_symmetric ? nullptr : a.data(), row_log_sums);
    for (Index i = 0; i < a.padded_size(); i += LANES) store(u + i, -load(row_log_sums + i));
    if (problem.is_symmetric) {
      column_log_sums.assign(row_log_sums);
    } else if (!rows_.sum_columns(0, column_log_sums)) {
      sum_columns_exactly();
    }
    Vec errors{};
    for (Index j = 0; j < b.padded_size(); j += LANES) {
      const Vec own = load(column_log_sums + j) + load(v + j);
      errors += load(b + j) * abs(exp(min(splat(LARGEST_EXCESS), own)) - 1);
      store(excess_ + j, own);
    }
    error = sum(errors);
  }

  void sweep_relaxed() {
    const std::size_t n = std::size_t(problem.cost.n), m = std::size_t(problem.cost.m);
    const double wide = epsilon, rates[2] = {1 / (problem.rho[0] + wide), 1 / problem.rho[1]};
    rows_.sum_rows(v, nullptr, row_log_sums);
    // Each is log(mass / weight) at the optimum, for the potentials as they are.
    std::vector<double> row_ratio(n), column_ratio(m);
    for (std::size_t i = 0; i < n; ++i) {
      row_ratio[i] = (wide * double(row_log_sums[i]) - double(f[i]) - double(problem.offsets[0][i])) * rates[0];
    }
    for (std::size_t j = 0; j < m; ++j) {
      column_ratio[j] = -(double(g[j]) + double(problem.offsets[1][j]) + wide * double(v[j])) * rates[1];
    }
    Buffer row_mass(problem.cost.n), column_mass(problem.cost.m);
    const double log_mass = normalise(a, row_ratio, row_mass), other = normalise(b, column_ratio, column_mass);
    shift = problem.is_symmetric ? 0 : (log_mass - other) / (rates[0] + rates[1]);
    for (std::size_t i = 0; i < n; ++i) u[i] = Real(row_ratio[i] - shift * rates[0] - double(row_log_sums[i]));

    if (problem.is_symmetric) {
      column_log_sums.assign(row_log_sums);
    } else {
      if (problem.stores) rows_.sum_rows(v, row_mass, row_log_sums);
      if (!problem.stores || !rows_.sum_columns(Real(log_mass - shift * rates[0]), column_log_sums))
        sum_columns_exactly();
    }
    double total = 0;
    for (std::size_t j = 0; j < m; ++j) {
      excess_[j] = Real(double(column_log_sums[j]) + double(v[j]) - column_ratio[j] - shift * rates[1]);
      total += double(column_mass[j] * std::abs(std::expm1(std::min(excess_[j], LARGEST_EXCESS))));
    }
    error = Real(total);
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

  static constexpr Real LARGEST_EXCESS = Real(sinkhorn::LARGEST_EXCESS),
                        LARGEST_SURPLUS = Real(sinkhorn::LARGEST_SURPLUS);

  const Team& team_;
  GibbsSums rows_;
  std::optional<GibbsSums> columns_;
  Anderson anderson_{b};
  Buffer excess_{problem.cost.m, Real(0)}, plain_{problem.cost.m}, residual_{problem.cost.m}, step_{problem.cost.m};
};

inline void sinkhorn_anneal(Call& call) {
  const BatchOfCosts costs(call, call["cost"]);
  const Argument given = call["problem"], rhos = given["options"]["rhos"];
  const Index n = costs.n, m = costs.m;
  const auto a = given["a"].in({n}), first_f = call["start"].item(0).in({n}), row = given["row"].in({n});
  const auto b = given["b"].in({m}), first_g = call["start"].item(1).in({m}), column = given["column"].in({m});
  const auto epsilon = call["epsilon"].per_item(), hottest = call["hottest"].per_item();
  const auto f = call.out("f", {n}), u = call.out("u", {n}), row_log_sums = call.out("row_log_sums", {n});
  const auto g = call.out("g", {m}), v = call.out("v", {m}), column_log_sums = call.out("column_log_sums", {m});
  const auto error = call.out("error", {1});
  const Schedule schedule(call["schedule"]);
  const double rho_x = rhos.item(0).number(), rho_y = rhos.item(1).number();
  const bool stores = call["stores"].flag(), is_symmetric = given["is_symmetric"].flag();
  if (is_symmetric && n != m) call["cost"].fail("must be square if it is symmetric");
  std::vector<Index> taken(std::size_t(call.count()));

  call.each_item(costs.work(LANES), [&](Index item, const Team& team) {
    Sinkhorn solver({costs[item], {a[item], b[item]}, {row[item], column[item]}, {rho_x, rho_y}, stores, is_symmetric},
                    team);
    std::copy_n(first_f[item], n, solver.f.data()), std::copy_n(first_g[item], m, solver.g.data());
    solver.anneal(epsilon[item], hottest[item], schedule);
    if (!is_symmetric && std::count(b[item], b[item] + m, Real(0))) solver.sum_columns_exactly();
    taken[std::size_t(item)] = solver.iterations, *error[item] = solver.error;
    std::copy_n(solver.f.data(), n, f[item]), std::copy_n(solver.g.data(), m, g[item]);
    std::copy_n(solver.u.data(), n, u[item]), std::copy_n(solver.v.data(), m, v[item]);
    std::copy_n(solver.row_log_sums.data(), n, row_log_sums[item]);
    std::copy_n(solver.column_log_sums.data(), m, column_log_sums[item]);
  });
  call.give("taken", owned(PyLong_FromSsize_t(*std::max_element(taken.begin(), taken.end()))));
}

}  // namespace torch_lot
