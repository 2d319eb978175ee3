// Lloyd's k-means on a cloud's features. The twin of _backends/twins/lloyd.py.
#pragma once

#include "logits.hpp"

namespace torch_lot {

inline void lloyd(const Arguments& args, const Team& everyone) {
  const Index count = args.integer("count"), width = args.integer("width"), rank = args.integer("rank");
  const Index budget = args.integer("budget"), size = rank * width;
  const auto weights = args.in("weights", count), features = args.in("features", width * count);
  const auto first_gradient = args.in("first_gradient", size), first_within = args.in("first_within", rank);
  const auto first_value = args.in("value", 1), slack = args.in("slack", 1), noises = args.in("noise", 1);
  const auto alive = args.optional<const bool>("alive", rank);
  const auto fields = args.out("field", size), gradients = args.out("gradient", size);
  const auto biases = args.out("bias", rank), withins = args.out("within", rank);
  const auto gain = args.out("gain", 1), passes = args.out("passes", 1);
  const Real floor = args.real("floor"), shut = args.real("SHUT");

  everyone.each_item(args.batch, [&](Index item, const Team& team) {
    Real *field = fields[item], *gradient = gradients[item], *bias = biases[item], *within = withins[item];
    std::copy_n(first_gradient[item], size, gradient);
    std::copy_n(first_within[item], rank, within);
    const Buffer zero(rank, Real(0));
    const Logits logits{count, width, rank, features[item], field, bias, zero, floor};
    // The means go to `gradient`, which is minus them.
    Tally sums({weights[item], nullptr, double(INFINITE)}, logits, false, team.chunks(logits.work()), gradient);
    const Real noise = *noises[item];
    double value = *first_value[item];
    for (Index pass = 1; pass <= budget; ++pass) {
      for (Index t = 0; t < size; ++t) field[t] = gradient[t] / -noise;
      for (Index k = 0; k < rank; ++k) bias[k] = !alive.data || alive[item][k] ? within[k] / (2 * noise) : shut;
      sums.pass(Tally::SUMS | Tally::MOMENTS, {}, team);
      sums.turn_moments_into_means();
      const double previous = std::exchange(value, 0);
      for (Index k = 0; k < rank; ++k) {
        within[k] = -dot_unpadded(gradient + k * width, gradient + k * width, width);
        value += sums.sums()[k] * double(within[k]);
      }
      for (Index t = 0; t < size; ++t) gradient[t] = -gradient[t];
      *gain[item] = std::isnan(previous - value) ? 0 : Real(previous - value);
      *passes[item] = Real(pass);
      if (!(*gain[item] > *slack[item])) break;
      team.watch.check();
    }
  });
}

}  // namespace torch_lot
