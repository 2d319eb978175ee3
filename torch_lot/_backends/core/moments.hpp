// From the sums over each factor's components to one marginal g and <C, P>. The twin of solvers/low_rank/moments.py.
#pragma once

#include "call.hpp"

namespace torch_lot {

// One side's rounding onto g: component k keeps the share `kept[k]`, and the rest goes to each l as `handed[l]`.
struct Rounding {
  Rounding(const std::vector<double>& sums, const std::vector<double>& g) : kept(g.size()), handed(g.size()) {
    for (std::size_t k = 0; k < g.size(); ++k) {
      kept[k] = std::min(g[k] / sums[k], 1.0);
      handed[k] = std::max(g[k] - sums[k], std::numeric_limits<double>::min());
    }
    const double total = std::accumulate(handed.begin(), handed.end(), 0.0);
    for (double& share : handed) share /= total;
  }

  // Multiplies `rows`, each of `length` numbers, by the mixing matrix or by its transpose.
  void apply(std::vector<double>& rows, std::size_t length, bool is_transposed) const {
    std::vector<double> pooled(length);
    for (std::size_t k = 0; k < kept.size(); ++k) {
      const double share = is_transposed ? 1 - kept[k] : handed[k];
      for (std::size_t t = 0; t < length; ++t) pooled[t] += share * rows[k * length + t];
    }
    for (std::size_t k = 0; k < kept.size(); ++k) {
      const double share = is_transposed ? handed[k] : 1 - kept[k];
      for (std::size_t t = 0; t < length; ++t)
        rows[k * length + t] = kept[k] * rows[k * length + t] + share * pooled[t];
    }
  }

  std::vector<double> kept, handed;
};

// Between the two sides' sums, and at least the floor.
inline std::vector<double> common_marginal(const std::vector<double> (&sums)[2], const Real* floor) {
  std::vector<double> g(sums[0].size());
  for (std::size_t k = 0; k < g.size(); ++k) g[k] = (sums[0][k] + sums[1][k]) / 2;
  const double mass = std::accumulate(g.begin(), g.end(), 0.0), scale = std::min(mass, 1.0);
  double spare = mass, room = 0;
  for (std::size_t k = 0; k < g.size(); ++k) {
    room += g[k] = std::max(g[k] - scale * double(floor[k]), 0.0);
    spare -= scale * double(floor[k]);
  }
  const double stretch = std::max(spare, 0.0) / std::max(room, std::numeric_limits<double>::min());
  for (std::size_t k = 0; k < g.size(); ++k) g[k] = scale * double(floor[k]) + g[k] * stretch;
  return g;
}

inline void summarise(Call& call) {
  const Argument both = call["moments"];
  call.batch_like(both.item(0), 2);
  const Index rank = both.item(0).size(-2), dimension = both.item(0).size(-1) - 2, size = rank * (dimension + 2);
  const Items<const double> raw[2] = {both.item(0).in<double>({rank, dimension + 2}),
                                      both.item(1).in<double>({rank, dimension + 2})};
  const auto floor = call["floor"].optional({rank, 1});
  const auto slopes = call.out("slopes", {rank, dimension}, BOTH_SIDES);
  const auto mixing = floor.data ? call.out<double>("mixing", {rank, rank}, BOTH_SIDES) : Items<double>();
  const auto means = call.out<double>("means", {rank, dimension}, BOTH_SIDES);
  const auto marginals = call.out<double>("marginals", {rank, 1}, BOTH_SIDES);
  const auto variances = call.out<double>("variances", {rank, 1}, BOTH_SIDES);
  const auto masses = call.out<double>("g", {rank, 1}), transport_cost = call.out<double>("transport_cost", {});
  const double curvature = call["cost"]["CURVATURE"].number(), inner = call["cost"]["INNER"].number();
  const std::size_t count = std::size_t(rank), width = std::size_t(dimension), length = width + 2;

  call.each_item(0, [&](Index item, const Team&) {
    std::vector<double> sums[2];
    for (Index side = 0; side < 2; ++side) {
      for (std::size_t k = 0; k < count; ++k) sums[side].push_back(raw[side][item][k * length + width + 1]);
    }
    const std::vector<double> g = floor.data ? common_marginal(sums, floor[item]) : sums[0];
    const Rounding roundings[2] = {{sums[0], g}, {sums[1], g}};
    for (Index side = 0; side < 2; ++side) {
      const Rounding& rounding = roundings[side];
      std::vector<double> rows(raw[side][item], raw[side][item] + size);
      if (floor.data) rounding.apply(rows, length, true);
      for (std::size_t k = 0; k < count; ++k) {
        const double *row = rows.data() + k * length, inverse = 1 / (marginals(side, item)[k] = row[width + 1]);
        double *mean = means(side, item) + k * width, square = 0;
        for (std::size_t t = 0; t < width; ++t) mean[t] = row[t] * inverse, square += mean[t] * mean[t];
        variances(side, item)[k] = curvature * (row[width] * inverse - square);
        for (std::size_t l = 0; mixing.data && l < count; ++l) {
          mixing(side, item)[k * count + l] =
              (1 - rounding.kept[k]) * rounding.handed[l] + (k == l ? rounding.kept[k] : 0);
        }
      }
    }
    for (Index side = 0; side < 2; ++side) {
      std::vector<double> others(means(1 - side, item), means(1 - side, item) + count * width);
      if (floor.data) roundings[side].apply(others, width, false);
      for (std::size_t t = 0; t < others.size(); ++t) slopes(side, item)[t] = Real(inner * others[t]);
    }
    double total = 0;
    for (std::size_t k = 0; k < count; ++k) {
      double entry = variances(0, item)[k] + variances(1, item)[k];
      for (std::size_t t = k * width; t < (k + 1) * width; ++t) {
        const double x = means(0, item)[t], y = means(1, item)[t];
        entry += curvature * (x - y) * (x - y) + (inner + 2 * curvature) * x * y;
      }
      total += (masses[item][k] = g[k]) * entry;
    }
    *transport_cost[item] = total;
  });
}

}  // namespace torch_lot
