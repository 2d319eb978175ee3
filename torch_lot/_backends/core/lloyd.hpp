// Lloyd's k-means on a cloud's features. The twin of solvers/low_rank/lloyd.py.
#pragma once

#include "logits.hpp"

namespace torch_lot {

inline void lloyd(Call& call) {
  call.batch_like(call["gradient"], 2);
  const Argument problem = call["problem"], side = problem["x"];
  const Index count = side["weights"].size(-1), width = call["gradient"].size(-1), rank = call["gradient"].size(-2);
  const Index budget = problem["options"]["budget"].integer(), size = rank * width;
  const auto weights = side["weights"].in({1, count}), features = side["features"].in({width, count});
  const auto first_gradient = call["gradient"].in({rank, width}), first_within = call["within"].in({rank, 1});
  const auto first_value = call["value"].per_item(), slack = call["slack"].per_item(),
             noises = call["noise"].per_item();
  const auto alive = problem["alive"].optional<bool>({rank, 1});
  const auto fields = call.out("field", {rank, width}), gradients = call.out("gradient", {rank, width});
  const auto biases = call.out("bias", {rank, 1}), withins = call.out("within", {rank, 1});
  const auto gain = call.out("gain", {1, 1}), passes = call.out("passes", {1, 1});

  call.each_item(count * rank * (width + EXPONENTIAL_WORK), [&](Index item, const Team& team) {
    Real *field = fields[item], *gradient = gradients[item], *bias = biases[item], *within = withins[item];
    std::copy_n(first_gradient[item], size, gradient);
    std::copy_n(first_within[item], rank, within);
    const Buffer zero(rank, Real(0));
    const Logits logits{count, width, rank, features[item], field, bias, zero};
    // The means go to `gradient`, which is minus them.
    Tally sums({weights[item], nullptr, double(INFINITE)}, logits, false, team.chunks(logits.work()), gradient);
    const Real noise = noises[item];
    double value = first_value[item];
    for (Index pass = 1; pass <= budget; ++pass) {
      for (Index t = 0; t < size; ++t) field[t] = gradient[t] / -noise;
      for (Index k = 0; k < rank; ++k)
        bias[k] = !alive.data || alive[item][k] ? within[k] / (2 * noise) : Real(solvers::LOG_ZERO);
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
      if (!(*gain[item] > slack[item])) break;
      team.watch.check();
    }
  });
}

}  // namespace torch_lot
