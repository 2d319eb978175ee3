// The records of solvers/low_rank, for a batch. Index 0 is for x, and 1 for y.
#pragma once

#include "logits.hpp"

namespace torch_lot {

// It sets the call's batch.
struct LowRankProblem {
  LowRankProblem(Call& call, const Argument& problem) : stored_logits(call["stored_logits"].integer()) {
    const Argument options = problem["options"], first = problem["x"]["features"];
    call.batch_like(problem["floor"], 2);
    rank = problem["floor"].size(-2), width = first.is_given() ? first.size(-2) : 0;
    epsilon = options["epsilon"].number(), g_is_free = options["g_is_free"].flag();
    floor = problem["floor"].in({rank, 1}), alive = problem["alive"].optional<bool>({rank, 1});
    fine = problem["fine"].per_item();
    for (Index k = 0; k < 2; ++k) {
      const Argument side = problem[k ? "y" : "x"];
      counts[k] = side["weights"].size(-1), lengths[k] = width ? width : counts[k], rho[k] = side["rho"].number();
      weights[k] = side["weights"].in({1, counts[k]}), offsets[k] = side["offsets"].in({1, counts[k]});
      if (width) features[k] = side["features"].in({width, counts[k]});
    }
  }

  Index work() const { return (counts[0] + counts[1]) * rank * (width + EXPONENTIAL_WORK); }
  bool is_alive(Index item, Index k) const { return !alive.data || alive[item][k]; }

  // `lengths` are those of a component's means.
  Index stored_logits, rank, width, counts[2], lengths[2];
  double epsilon, rho[2];
  bool g_is_free;
  Items<const Real> floor, weights[2], offsets[2], features[2];
  Items<const bool> alive;
  PerItem<Real> fine;
};

// Gives a record the array of this name: from an argument, as a result, or in memory of its own.
using Arrays = std::function<Items<Real>(const char*, Dims, Layout)>;

inline Arrays fields_of(const Argument& record) {
  return [&record](const char* name, Dims dims, Layout layout) {
    const Items<const Real> found = record[name].in(dims, layout);  // a record of arguments is only read
    return Items<Real>{const_cast<Real*>(found.data), found.size, found.batch, found.sides};
  };
}

inline Arrays results_of(Call& call) {
  return [&call](const char* name, Dims dims, Layout layout) { return call.out(name, dims, layout); };
}

struct Projected {
  Projected(const LowRankProblem& of, const Arrays& array)
      : field{array("field_x", {of.rank, of.lengths[0]}, PLAIN), array("field_y", {of.rank, of.lengths[1]}, PLAIN)},
        means{array("means_x", {of.rank, of.lengths[0]}, PLAIN), array("means_y", {of.rank, of.lengths[1]}, PLAIN)},
        bias(array("bias", {of.rank, 1}, BOTH_SIDES)),
        correction(array("correction", {of.rank, 1}, BOTH_SIDES)),
        g(array("g", {of.rank, 1}, PLAIN)),
        excess(array("excess", {of.rank, 1}, PLAIN)),
        sharpness(array("sharpness", {1, 1}, PLAIN)),
        tilt(array("tilt", {1, 1}, PLAIN)),
        penalty(array("penalty", {1, 1}, PLAIN)),
        error(array("error", {1, 1}, PLAIN)),
        effort(array("effort", {1, 1}, PLAIN)) {}

  Items<Real> field[2], means[2], bias, correction, g, excess, sharpness, tilt, penalty, error, effort;
};

struct Slope {
  Slope(const LowRankProblem& of, const Arrays& array)
      : gradient{array("gradient_x", {of.rank, of.lengths[0]}, PLAIN),
                 array("gradient_y", {of.rank, of.lengths[1]}, PLAIN)},
        within(array("within", {of.rank, 1}, PLAIN)),
        value(array("value", {1, 1}, PLAIN)) {}

  Items<Real> gradient[2], within, value;
};

// The other fields of an `Iterate`.
struct Assessment {
  Assessment(const LowRankProblem& of, const Arrays& array)
      : multipliers(array("multipliers", {of.rank, 1}, BOTH_SIDES)),
        floor_dual(array("floor_dual", {of.rank, 1}, PLAIN)),
        lagrangian(array("lagrangian", {1, 1}, PLAIN)),
        mean_gap(array("mean_gap", {1, 1}, PLAIN)) {}

  Items<Real> multipliers, floor_dual, lagrangian, mean_gap;
};

struct Iterate {
  Iterate(Projected at, Slope its, Assessment rest) : point(at), slope(its), assessed(rest) {}
  Iterate(const LowRankProblem& of, const Arrays& array) : point(of, array), slope(of, array), assessed(of, array) {}
  Iterate(const LowRankProblem& of, const Argument& iterate)
      : point(of, fields_of(iterate["point"])),
        slope(of, fields_of(iterate["slope"])),
        assessed(of, fields_of(iterate)) {}

  std::vector<Items<Real>> arrays() const {
    // clang-format off
    return {point.field[0], point.field[1], point.means[0], point.means[1], point.bias, point.correction, point.g,
            point.excess, point.sharpness, point.tilt, point.penalty, point.error, point.effort,
            slope.gradient[0], slope.gradient[1], slope.within, slope.value,
            assessed.multipliers, assessed.floor_dual, assessed.lagrangian, assessed.mean_gap};
    // clang-format on
  }

  void assign(const Iterate& other, Index item) const {
    const std::vector<Items<Real>> from = other.arrays(), to = arrays();
    for (std::size_t k = 0; k < to.size(); ++k) {
      for (Index side = 0; side < to[k].sides; ++side) std::copy_n(from[k](side, item), to[k].size, to[k](side, item));
    }
  }

  Projected point;
  Slope slope;
  Assessment assessed;
};

}  // namespace torch_lot
