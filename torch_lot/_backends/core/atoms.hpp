// Whether points form tight clusters, and of what size. The twin of _backends/twins/atoms.py.
#pragma once

#include "arguments.hpp"
#include "storage.hpp"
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
    Index probes = 0;
    Vec total{};
    for (Index i = 0; i < count; i += every) {
      if (!(mass[i] > 0)) continue;
      for (Index j = 0; j < points.width; j += PANEL) {
        Vec squares[2] = {};
        for (Index t = 0; t < width; ++t) {
          for (int k = 0; k < 2; ++k) {
            const Vec difference = load(points[t] + j + k * LANES) - points[t][i];
            squares[k] += difference * difference;
          }
        }
        for (int k = 0; k < 2; ++k) {
          const auto is_real = load(mass + j + k * LANES) > 0;
          total += is_real ? squares[k] : Vec{};
          store(distances[probes] + j + k * LANES, is_real ? squares[k] : splat(INFINITE));
        }
      }
      ++probes;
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
