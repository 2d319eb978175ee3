// Exact optimal transport on a small matrix, by successive shortest paths, as a plan of full rank.
#pragma once

#include "call.hpp"

namespace torch_lot {

// Sends the mass of many points to a few sinks. Throughout, a point sends mass only to the sinks at which its cost
// less the sink's price is least.
class ShortestPaths {
 public:
  struct Flow {
    std::size_t point;
    double mass;
  };

  // `costs` has a row for each point. The capacities sum to the mass that will be sent.
  ShortestPaths(const std::vector<double>& costs, std::vector<double> capacities)
      : prices(capacities.size()),
        flows(capacities.size()),
        room(std::move(capacities)),
        costs_(costs),
        sinks_(room.size()),
        open_(sinks_),
        distances_(sinks_),
        waiting_(sinks_),
        via_(sinks_) {}

  double reduced(std::size_t point, std::size_t sink) const { return costs_[point * sinks_ + sink] - prices[sink]; }

  // Sends some of a point's `mass` along one shortest path, and returns what is left.
  double send(std::size_t point, double mass) {
    const std::size_t end = find_path(point);
    double amount = open_ ? std::min(mass, room[end]) : mass;  // with no sink open, the mass is rounding error
    for (std::size_t sink = end; via_[sink] != START; sink = via_[sink] % sinks_)
      amount = std::min(amount, flow_into(sink).mass);
    open_ -= room[end] > 0 && amount >= room[end];
    room[end] -= amount;
    std::size_t sink = end;
    for (; via_[sink] != START; sink = via_[sink] % sinks_) {
      Flow& flow = flow_into(sink);
      add(sink, flow.point, amount);
      std::vector<Flow>& from = flows[via_[sink] % sinks_];
      if ((flow.mass -= amount) <= 0) flow = from.back(), from.pop_back();
    }
    add(sink, point, amount);
    return mass - amount;
  }

  void add(std::size_t sink, std::size_t point, double mass) {
    for (Flow& flow : flows[sink]) {
      if (flow.point == point) return void(flow.mass += mass);
    }
    flows[sink].push_back({point, mass});
  }

  // The search leaves many points tied between their own sink and another. These prices break every tie that can be
  // broken: they are the mean of the highest and the lowest that are optimal, with each sink's price held in turn.
  void centre_prices(Watch& watch) {
    // By how much the price of one sink can rise over that of another before a point would move: Floyd and Warshall.
    std::vector<double> slack(sinks_ * sinks_, FAR);
    const auto lower = [&](std::size_t sink, auto bound) {
      double* __restrict row = slack.data() + sink * sinks_;
      for (std::size_t other = 0; other < sinks_; ++other) row[other] = std::min(row[other], bound(other));
    };
    for (std::size_t sink = 0; sink < sinks_; ++sink) {
      for (const Flow& flow : flows[sink])
        lower(sink,
              [&](std::size_t other) { return std::max(reduced(flow.point, other) - reduced(flow.point, sink), 0.0); });
    }
    for (std::size_t via = 0; via < sinks_; ++via) {
      watch.check();
      const std::vector<double> onward(slack.data() + via * sinks_, slack.data() + (via + 1) * sinks_);
      for (std::size_t sink = 0; sink < sinks_; ++sink)
        lower(sink, [&, first = slack[sink * sinks_ + via]](std::size_t other) { return first + onward[other]; });
    }
    for (std::size_t sink = 0; sink < sinks_; ++sink) {
      for (std::size_t held = 0; held < sinks_; ++held)
        prices[sink] += (slack[held * sinks_ + sink] - slack[sink * sinks_ + held]) / double(2 * sinks_);
    }
  }

  std::vector<double> prices;
  std::vector<std::vector<Flow>> flows;
  std::vector<double> room;

 private:
  static constexpr std::size_t START = ~std::size_t(0);
  static constexpr double FAR = std::numeric_limits<double>::infinity();

  // The flow that the path moves to `sink` from the sink before it.
  Flow& flow_into(std::size_t sink) { return flows[via_[sink] % sinks_][via_[sink] / sinks_]; }

  // Dijkstra's search for the nearest sink with room. It lowers the prices of the full sinks on the way.
  std::size_t find_path(std::size_t point) {
    for (std::size_t sink = 0; sink < sinks_; ++sink) distances_[sink] = reduced(point, sink), via_[sink] = START;
    std::iota(waiting_.begin(), waiting_.end(), std::size_t(0));
    // The sinks that are settled collect at the end of `waiting_`.
    for (std::size_t count = sinks_;; --count) {
      std::size_t place = 0;
      for (std::size_t k = 1; k < count; ++k) {
        const double found = distances_[waiting_[k]], least = distances_[waiting_[place]];
        if (found < least || (found == least && room[waiting_[k]] > 0)) place = k;
      }
      const std::size_t nearest = waiting_[place];
      if (room[nearest] > 0 || !open_) {
        for (std::size_t k = count; k < sinks_; ++k)
          prices[waiting_[k]] -= distances_[nearest] - distances_[waiting_[k]];
        return nearest;
      }
      std::swap(waiting_[place], waiting_[count - 1]);
      for (std::size_t index = 0; index < flows[nearest].size(); ++index) {
        const std::size_t moved = flows[nearest][index].point;
        const double start = distances_[nearest] - reduced(moved, nearest);
        for (std::size_t k = 0; k + 1 < count; ++k) {
          const std::size_t sink = waiting_[k];
          const double distance = start + reduced(moved, sink);
          if (distance < distances_[sink]) distances_[sink] = distance, via_[sink] = index * sinks_ + nearest;
        }
      }
    }
  }

  const std::vector<double>& costs_;
  std::size_t sinks_, open_;
  std::vector<double> distances_;
  std::vector<std::size_t> waiting_, via_;
};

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
  // Paths for each point. A handful suffice, so only NaN reaches this.
  constexpr Index MOST_PATHS = 64;
  const Support supports[2] = {{weights[0], sizes[0]}, {weights[1], sizes[1]}};
  const Index few = supports[1].points.size() < supports[0].points.size(), many = 1 - few;
  const std::vector<Index>&sinks = supports[few].points, &points = supports[many].points;
  const std::size_t count = sinks.size();
  if (Index(count) > rank || count == 0)
    throw std::invalid_argument("exact transport needs a component for each point of one side");
  const auto cost = [&](Index sink, Index point) {
    return double(entries[few ? point * sizes[1] + sink : sink * sizes[1] + point]);
  };
  std::vector<double> costs;
  costs.reserve(points.size() * count);
  for (Index point : points) {
    for (Index sink : sinks) costs.push_back(cost(sink, point));
  }

  ShortestPaths paths(costs, supports[few].masses);
  Index budget = MOST_PATHS * Index(points.size() + count);
  for (std::size_t point = 0; point < points.size(); ++point) {
    watch.check();
    for (double left = supports[many].masses[point]; left > 0 && budget > 0; --budget) left = paths.send(point, left);
  }

  // A sink that is lighter than the rounding error may have got nothing. It takes its cheapest point.
  std::vector<double> potentials(points.size(), double(INFINITE));
  for (std::size_t point = 0; point < points.size(); ++point) {
    for (std::size_t k = 0; k < count; ++k) potentials[point] = std::min(potentials[point], paths.reduced(point, k));
  }
  for (std::size_t k = 0; k < count; ++k) {
    if (!paths.flows[k].empty()) continue;
    std::size_t best = 0;
    const auto slack = [&](std::size_t point) { return paths.reduced(point, k) - potentials[point]; };
    for (std::size_t point = 1; point < points.size(); ++point) best = slack(point) < slack(best) ? point : best;
    paths.prices[k] += slack(best);
    paths.add(k, best, paths.room[k]);
  }
  paths.centre_prices(watch);

  for (Index side = 0; side < 2; ++side) {
    std::fill_n(shares[side], rank * sizes[side], least_share);
    std::fill_n(multipliers[side], rank, Real(0));
  }
  for (std::size_t k = 0; k < count; ++k) {
    double mass = 0, total = 0;
    for (const auto& flow : paths.flows[k]) {
      shares[many][Index(k) * sizes[many] + points[flow.point]] += Real(flow.mass / supports[many].masses[flow.point]);
      mass += flow.mass;
      total += flow.mass * costs[flow.point * count + k];
    }
    shares[few][Index(k) * sizes[few] + sinks[k]] = 1;
    multipliers[many][k] = Real(paths.prices[k]);
    multipliers[few][k] = Real(total / mass - paths.prices[k]);
  }

  // A point of weight 0 joins the component in which it would cost least.
  for (Index side = 0; side < 2; ++side) {
    for (Index i = 0; i < sizes[side]; ++i) {
      if (weights[side][i] > 0) continue;
      std::size_t best = 0;
      double least = double(INFINITE);
      for (std::size_t k = 0; k < count; ++k) {
        double mass = 0, total = 0;
        for (const auto& flow : paths.flows[k])
          mass += flow.mass, total += side == few ? flow.mass * cost(i, points[flow.point]) : 0;
        const double found = (side == few ? total / mass : cost(sinks[k], i)) - double(multipliers[side][k]);
        if (found < least) least = found, best = k;
      }
      shares[side][Index(best) * sizes[side] + i] = 1;
    }
  }
  return budget > 0;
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
