// Whether points form tight clusters, and of what size. The twin of _backends/twins/atoms.py.
#pragma once

#include "algebra.hpp"
#include "arguments.hpp"
#include "team.hpp"

namespace torch_lot {

inline void atom_radius(const Arguments& args, const Team& everyone) {
  const Index count = args.integer("count"), width = args.integer("width"), every = args.integer("PROBE_EVERY");
  const Index trials = args.integer("TRIALS");
  const Real widest = args.real("WIDEST"), shrink = args.real("SHRINK"), tightness = args.real("TIGHTNESS");
  const auto anchors = args.in("anchors", width * count), weights = args.in("weights", count);
  const auto found = args.out("found", 1);
  everyone.each_item(args.batch, [&](Index item, const Team&) {
    const Matrix points(anchors[item], width, count);
    const Buffer mass(weights[item], count);
    // Pairs with a point of weight 0 are infinitely far.
    Matrix distances((count + every - 1) / every, count);
    Buffer probed((count + every - 1) / every * width);
    Index probes = 0;
    for (Index i = 0; i < count; i += every) {
      if (!(mass[i] > 0)) continue;
      for (Index t = 0; t < width; ++t) probed[probes * width + t] = points[t][i];
      ++probes;
    }
    Vec total{};
    constexpr int GROUP = 6;  // these probes share each load
    for (Index j = 0; j < points.width; j += LANES) {
      const auto is_real = load(mass + j) > 0;
      for (Index first = 0; first < probes; first += GROUP) {
        with_constant<GROUP>(probes - first, [&](auto height) {
          Vec squares[height()] = {};
          for (Index t = 0; t < width; ++t) {
            const Vec column = load(points[t] + j);
#pragma GCC unroll 6
            for (int k = 0; k < decltype(height)::value; ++k) {
              const Vec difference = column - probed[(first + k) * width + t];
              squares[k] += difference * difference;
            }
          }
          for (int k = 0; k < decltype(height)::value; ++k) {
            total += is_real ? squares[k] : Vec{};
            store(distances[first + k] + j, is_real ? squares[k] : splat(INFINITE));
          }
        });
      }
    }
    const Index real = std::count_if(mass.data(), mass + count, [](Real weight) { return weight > 0; });
    Real radius = widest * sum(total) / Real(probes * real);
    *found[item] = 0;
    for (Index trial = 0; trial < trials; ++trial, radius *= shrink) {
      Vec near{}, within{};
      for (Index i = 0; i < probes; ++i) {
        for (Index j = 0; j < points.width; j += LANES) {
          const Vec distance = load(distances[i] + j);
          near += distance < radius ? splat(1) : Vec{};
          within += distance < radius ? distance : Vec{};
        }
      }
      const Real pairs = sum(near) - Real(probes);
      if (2 * pairs >= Real(probes) && sum(within) < tightness * radius * pairs) *found[item] = radius;
    }
  });
}

}  // namespace torch_lot
