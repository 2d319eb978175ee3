// Exact optimal transport on a small matrix, as a plan of full rank.
#pragma once

#include "paths.hpp"

namespace torch_lot {

// The search leaves many points tied between their own column and another. These prices break every tie that can be
// broken: they are the mean of the highest and the lowest that are optimal, with each column's price held in turn.
inline void centre_prices(const WideProblem::Paths& paths, double* prices, Index count, Watch& watch) {
  // By how much the price of one column can rise over that of another before a point would move: Floyd and Warshall.
  std::vector<double> slacks(std::size_t(count * count), WideProblem::Paths::FAR);
  double* slack = slacks.data();
  const auto lower = [&](Index column, auto bound) {
    double* __restrict row = slack + column * count;
    for (Index other = 0; other < count; ++other) row[other] = std::min(row[other], bound(other));
  };
  for (Index k = 0; k < count; ++k) {
    paths.each_flow(k, [&](Index point, double) {
      lower(k, [&](Index other) { return std::max(paths.reduced(point, other) - paths.reduced(point, k), 0.0); });
    });
  }
  for (Index via = 0; via < count; ++via) {
    watch.check();
    const std::vector<double> onward(slack + via * count, slack + (via + 1) * count);
    for (Index k = 0; k < count; ++k)
      lower(k, [&, first = slack[k * count + via]](Index other) { return first + onward[std::size_t(other)]; });
  }
  for (Index k = 0; k < count; ++k) {
    for (Index held = 0; held < count; ++held)
      prices[k] += (slack[held * count + k] - slack[k * count + held]) / double(2 * count);
  }
}

// The weighted points of one side, with weights that sum to 1 in float64.
struct Support {
  Support(const Real* weights, Index count) {
    const double total = std::accumulate(weights, weights + count, 0.0);
    for (Index i = 0; i < count; ++i) {
      if (weights[i] > 0) points.push_back(i), masses.push_back(double(weights[i]) / total);
    }
  }

  std::vector<Index> points;
  std::vector<double> masses;
};

// Each weighted point of the side that has fewer gets a component. It writes each side's `shares`, none below
// exp(LEAST_LOG_SHARE), and the components' `multipliers`; and returns whether it found the plan.
inline bool exact_plan(const Real* entries, const Index (&sizes)[2], const Real* const (&weights)[2], Index rank,
                       Real* const (&shares)[2], Real* const (&multipliers)[2], Watch& watch) {
  const Real least_share = std::exp(LEAST_LOG_SHARE);
  const Support supports[2] = {{weights[0], sizes[0]}, {weights[1], sizes[1]}};
  const Index few = supports[1].points.size() < supports[0].points.size(), many = 1 - few;
  const Index *sinks = supports[few].points.data(), *points = supports[many].points.data();
  const Index count = Index(supports[few].points.size()), senders = Index(supports[many].points.size());
  if (count > rank || count == 0)
    throw std::invalid_argument("exact transport needs a component for each point of one side");
  const auto cost = [&](Index sink, Index point) {
    return double(entries[few ? point * sizes[1] + sink : sink * sizes[1] + point]);
  };
  WideProblem problem(senders, count);
  for (Index i = 0; i < senders; ++i) {
    for (Index k = 0; k < count; ++k) problem[i][k] = cost(sinks[k], points[i]);
  }
  auto paths = problem.paths(supports[few].masses);
  const bool is_solved = paths.solve(supports[many].masses, watch);
  double* prices = problem.prices.data();
  const auto mean_over = [&](Index k, const auto& of_point) {
    double mass = 0, total = 0;
    paths.each_flow(k, [&](Index i, double flow) { mass += flow, total += flow * of_point(i); });
    return total / mass;
  };

  // A sink that is lighter than the rounding error may have got nothing. It takes its cheapest point.
  for (Index k = 0; k < count; ++k) {
    if (mean_over(k, [](Index) { return 1.0; }) > 0) continue;
    Index best = 0;
    const auto slack = [&](Index i) {
      return paths.reduced(i, k) - paths.reduced(i, std::max<Index>(paths.column_of[std::size_t(i)], 0));
    };
    for (Index i = 1; i < senders; ++i) best = slack(i) < slack(best) ? i : best;
    prices[k] += slack(best);
    paths.add(best, k, supports[few].masses[std::size_t(k)]);
  }
  centre_prices(paths, prices, count, watch);

  for (Index side = 0; side < 2; ++side) {
    std::fill_n(shares[side], rank * sizes[side], least_share);
    std::fill_n(multipliers[side], rank, Real(0));
  }
  for (Index k = 0; k < count; ++k) {
    paths.each_flow(k, [&](Index i, double flow) {
      shares[many][k * sizes[many] + points[i]] += Real(flow / supports[many].masses[std::size_t(i)]);
    });
    shares[few][k * sizes[few] + sinks[k]] = 1;
    multipliers[many][k] = Real(prices[k]);
    multipliers[few][k] = Real(mean_over(k, [&](Index i) { return problem[i][k]; }) - prices[k]);
  }

  // A point of weight 0 joins the component in which it would cost least.
  for (Index side = 0; side < 2; ++side) {
    for (Index own = 0; own < sizes[side]; ++own) {
      if (weights[side][own] > 0) continue;
      Index best = 0;
      double least = double(INFINITE);
      for (Index k = 0; k < count; ++k) {
        const double found =
            (side == few ? mean_over(k, [&](Index i) { return cost(own, points[i]); }) : cost(sinks[k], own)) -
            double(multipliers[side][k]);
        if (found < least) least = found, best = k;
      }
      shares[side][best * sizes[side] + own] = 1;
    }
  }
  return is_solved;
}

inline void exact_shares(Call& call) {
  call.batch_like(call["costs"], 2);
  const Index sizes[2] = {call["costs"].size(-2), call["costs"].size(-1)}, rank = call["rank"].integer();
  const auto costs = call["costs"].in({sizes[0], sizes[1]}), a = call["a"].in({1, sizes[0]}),
             b = call["b"].in({1, sizes[1]});
  const auto x = call.out("shares_x", {rank, sizes[0]}), y = call.out("shares_y", {rank, sizes[1]});
  call.each_item(0, [&](Index item, const Team& team) {
    const Buffer of_x(rank), of_y(rank);
    exact_plan(costs[item], sizes, {a[item], b[item]}, rank, {x[item], y[item]}, {of_x, of_y}, team.watch);
  });
}

}  // namespace torch_lot
