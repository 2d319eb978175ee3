// One step of mirror descent with its projection, and the iterate that it leads to. The twin of
// solvers/low_rank/mirror.py.
#pragma once

#include "iterate.hpp"
#include "projection.hpp"

namespace torch_lot {

struct Step {
  static Step of(Call& call) {
    return {call["step"].per_item(), call["epsilon"].per_item(), call["aim"].per_item(), call["patience"].integer()};
  }

  PerItem<Real> size, epsilon, aim;
  Index patience;
};

// `open_bias` gets the bias with the components that are not alive shut.
inline void mirror_step(const LowRankProblem& problem, const Iterate& old, const Step& given, const Projected& point,
                        Index item, Real* log_target, Real* open_bias) {
  const Index rank = problem.rank;
  const Real step = given.size[item], epsilon = given.epsilon[item], keep = 1 - step * epsilon, *g = old.point.g[item];
  *point.sharpness[item] = step + keep * *old.point.sharpness[item];
  for (Index side = 0; side < 2; ++side) {
    const Real *before = old.point.field[side][item], *gradient = old.slope.gradient[side][item];
    Real* field = point.field[side][item];
    for (Index t = 0, size = point.field[side].size; t < size; ++t) field[t] = keep * before[t] - step * gradient[t];
  }
  Real mass = 0, mean_log = 0;
  for (Index k = 0; k < rank; ++k) log_target[k] = std::log(g[k]), mass += g[k], mean_log += g[k] * log_target[k];
  mean_log = std::isfinite(problem.rho[0]) || std::isfinite(problem.rho[1]) ? mean_log / mass : 0;
  for (Index k = 0; k < rank; ++k) {
    const Real prior = (epsilon - Real(problem.epsilon)) * (log_target[k] - mean_log);
    for (Index side = 0; side < 2; ++side) {
      const Real before = old.point.bias(side, item)[k] + old.point.correction(side, item)[k];
      point.bias(side, item)[k] = keep * before + step * (old.assessed.multipliers(side, item)[k] + prior);
      open_bias[side * rank + k] = problem.is_alive(item, k) ? point.bias(side, item)[k] : Real(solvers::LOG_ZERO);
    }
    log_target[k] = problem.g_is_free ? log_target[k] + step * old.assessed.floor_dual[item][k] : -INFINITE;
  }
}

inline void advance_item(const LowRankProblem& problem, const Iterate& old, const Step& step, const Projected& point,
                         Index item, const Team& team) {
  const Index rank = problem.rank, *counts = problem.counts;
  Buffer log_target(rank), open_bias(2 * rank), correction(2 * rank, Real(0));
  mirror_step(problem, old, step, point, item, log_target, open_bias);

  const auto logits = [&](Index side) {
    const Real *features = problem.features[side][item], *field = point.field[side][item];
    return Logits{
        counts[side], problem.width, rank, features, field, open_bias + side * rank, correction + side * rank};
  };
  const Index chunks = team.chunks(problem.work());
  const bool stores = std::max(rank, problem.width / 2) * std::max(counts[0], counts[1]) <= problem.stored_logits;
  // Sides of about one size go to different threads, which then have less to add up.
  const bool is_by_side = chunks % 2 == 0 && 8 * std::abs(counts[0] - counts[1]) < counts[0];
  const auto tally_of = [&](Index side) {
    return Tally({problem.weights[side][item], problem.offsets[side][item], problem.rho[side]}, logits(side), stores,
                 is_by_side ? chunks / 2 : chunks, point.means[side][item]);
  };
  Tally tallies[2] = {tally_of(0), tally_of(1)};
  Dual dual(tallies, correction, {log_target, problem.floor[item], problem.alive[item]},
            {double(*point.sharpness[item]), double(*old.point.tilt[item]), problem.epsilon});

  // A stored factor gives its moments once, after the last update.
  dual.measure(Tally::SUMS | Tally::GRAM, chunks, team);
  for (Index effort = 1;; ++effort) {
    dual.update();
    dual.measure(stores ? Tally::SUMS : Tally::SUMS | Tally::MOMENTS, chunks, team);
    *point.error[item] = Real(dual.error()), *point.effort[item] = Real(effort);
    if (!(*point.error[item] > step.aim[item]) || effort >= step.patience) break;
    team.watch.check();
    dual.measure(Tally::GRAM, chunks, team);
  }
  if (stores) dual.measure(Tally::MOMENTS, chunks, team);

  double penalty = tallies[0].penalty() + tallies[1].penalty();
  for (Index k = 0; k < rank; ++k) {
    const double x = tallies[0].sums()[k], y = tallies[1].sums()[k];
    const double g = std::max((x + y) / 2, double(problem.floor[item][k]));
    point.g[item][k] = Real(g), point.excess[item][k] = Real(y - x);
    if (problem.epsilon > 0) penalty += problem.epsilon * g * (std::log(g) - 1);
  }
  for (Index side = 0; side < 2; ++side) {
    tallies[side].turn_moments_into_means();
    std::copy_n(correction + side * rank, rank, point.correction(side, item));
  }
  *point.penalty[item] = Real(penalty), *point.tilt[item] = Real(dual.relaxation.tilt);
}

inline void advance(Call& call) {
  const LowRankProblem problem(call, call["problem"]);
  const Iterate old(problem, call["iterate"]);
  const Step step = Step::of(call);
  const Projected point(problem, results_of(call));
  call.each_item(problem.work(),
                 [&](Index item, const Team& team) { advance_item(problem, old, step, point, item, team); });
}

// `last` and `multipliers` are of the iterate that `step` left from.
inline void update_multipliers(const LowRankProblem& problem, const Iterate& next, const Slope& last,
                               Items<const Real> multipliers, Real step, Real spread, Index item) {
  const Projected& point = next.point;
  const Real *g = point.g[item], *within = next.slope.within[item], epsilon = Real(problem.epsilon);
  const Real learning_step = std::max({step, *point.sharpness[item] / 2, Real(low_rank::LEAST_LEARNING_STEP) / spread});
  double priced = 0;
  for (Index k = 0; k < problem.rank; ++k) {
    Real found[2];
    for (Index side : {0, 1})
      found[side] = multipliers(side, item)[k] + point.correction(side, item)[k] / learning_step;
    priced += double(point.excess[item][k] * (*point.tilt[item] + (found[0] - found[1]) / 2));
    for (Index side : {0, 1}) {
      const Index length = problem.lengths[side];
      found[side] += within[k] -
                     dot_unpadded(point.means[side][item] + k * length, last.gradient[side][item] + k * length, length);
    }
    const Real rest = within[k] - found[0] - found[1] - (epsilon > 0 ? epsilon * std::log(g[k]) : 0);
    const bool is_on_floor = problem.g_is_free && g[k] <= Real(low_rank::ON_FLOOR) * problem.floor[item][k];
    const Real held = next.assessed.floor_dual[item][k] = is_on_floor ? std::min(rest, Real(0)) : 0;
    for (Index side : {0, 1}) next.assessed.multipliers(side, item)[k] = found[side] + (rest - held) / 2;
  }
  *next.assessed.lagrangian[item] = Real(double(*next.slope.value[item]) + double(*point.penalty[item]) + priced);
}

inline void measure_gaps(const LowRankProblem& problem, const Iterate& next, Real spread, Index item,
                         const Team& team) {
  // The mean costs between the sources of each component and the targets of each.
  const Index rank = problem.rank, length = problem.lengths[0];
  const Matrix targets = transposed(next.slope.gradient[0][item], length, rank, length);
  Matrix costs(rank, rank);
  team.split(rank, rank * length / 2, [&](Range rows) {
    multiply({next.point.means[0][item] + rows.begin * length, length, 1}, RightFactor::of(targets),
             rows.end - rows.begin, costs.width, length, costs[rows.begin], costs.stride);
  });
  const Matrix swapped = transposed(costs[0], costs.stride, rank, rank);
  Buffer own(rank, Real(0)), closed(rank, INFINITE);
  for (Index k = 0; k < rank; ++k) own[k] = costs[k][k], closed[k] = problem.is_alive(item, k) ? 0 : INFINITE;
  // Under several scales, the mean leaves out the components with no near rival, unless that is all of them.
  const Real fine = problem.fine[item], *g = next.point.g[item], rho = Real(std::max(problem.rho[0], problem.rho[1]));
  const Real far = spread <= Real(solvers::ONE_SCALE) * fine ? INFINITE : Real(low_rank::FAR_GAP) * fine;
  double mass = 0, roots = 0, near_mass = 0, near_roots = 0;
  for (Index k = 0; k < rank; ++k) {
    const Real noise = Real(solvers::NOISE) * EPSILON * std::max(std::abs(own[k]), spread);
    Vec least = splat(INFINITE);
    for (Index l = 0; l < costs.width; l += LANES) {
      const Vec swap = abs((load(costs[k] + l) - own[k]) + (load(swapped[k] + l) - load(own + l)));
      least = min(swap > noise ? swap + load(closed + l) : least, least);
    }
    const Real nearest = smallest(least), gap = std::min(nearest == INFINITE ? spread : nearest, rho);
    const double root = double(g[k] * std::sqrt(gap));
    mass += double(g[k]), roots += root;
    if (gap <= far) near_mass += double(g[k]), near_roots += root;
  }
  if (near_mass > low_rank::NEGLIGIBLE * mass) mass = near_mass, roots = near_roots;
  *next.assessed.mean_gap[item] = Real(roots / mass * (roots / mass));
}

inline void assess(Call& call) {
  LowRankProblem problem(call, call["problem"]);
  // A start may have its means on a subsample.
  problem.lengths[0] = call["point"]["means_x"].size(-1), problem.lengths[1] = call["point"]["means_y"].size(-1);
  const Iterate next({problem, fields_of(call["point"])}, {problem, fields_of(call["slope"])},
                     {problem, results_of(call)});
  const Slope last(problem, fields_of(call["last"]));
  const Items<const Real> given = call["multipliers"].in({problem.rank, 1}, BOTH_SIDES);
  const auto step = call["step"].per_item(), spread = call["spread"].per_item();
  call.each_item(problem.rank * problem.rank * problem.lengths[0] / 2, [&](Index item, const Team& team) {
    update_multipliers(problem, next, last, given, step[item], spread[item], item);
    measure_gaps(problem, next, spread[item], item, team);
  });
}

}  // namespace torch_lot
