// A descent on a product of features, whose iterates stay in the core between steps. The twin of
// solvers/low_rank/walk.py.
#pragma once

#include "mirror.hpp"

namespace torch_lot {

class Walk {
  std::vector<Buffer> memory_;

 public:
  static constexpr const char* CAPSULE = "torch_lot.walk";

  explicit Walk(Call& call)
      : problem(call, call["problem"]),
        spread(call["spread"].per_item()),
        batch(call.batch),
        current(problem, own_arrays(call.count())),
        candidate(problem, own_arrays(call.count())) {
    if (!problem.width) call["problem"].fail("must have features");
    const Iterate start(problem, call["start"]);
    for (Index item = 0; item < call.count(); ++item) current.assign(start, item), candidate.assign(start, item);
    inputs_ = std::move(call.inputs);
  }

  // The call's walk, after it has moved on to its candidate for the batch items that are `kept`.
  static const Walk& of(Call& call) {
    const auto* walk = static_cast<Walk*>(PyCapsule_GetPointer(call["walk"].object.get(), CAPSULE));
    if (!walk) throw Raised();
    call.batch = walk->batch;
    const auto kept = call["kept"].per_item<bool>();
    for (Index item = 0; item < call.count(); ++item) {
      if (kept[item]) walk->current.assign(walk->candidate, item);
    }
    return *walk;
  }

  const LowRankProblem problem;
  const PerItem<Real> spread;
  const std::vector<std::int64_t> batch;
  const Iterate current, candidate;

 private:
  Arrays own_arrays(Index count) {
    return [this, count](const char*, Dims dims, Layout layout) {
      const Index size = dims.begin()[0] * dims.begin()[1], sides = layout == BOTH_SIDES ? 2 : 1;
      return Items<Real>{memory_.emplace_back(sides * count * size), size, count, sides};
    };
  }

  std::vector<std::pair<Owned, Owned>> inputs_;
};

inline void start_walk(Call& call) {
  auto walk = std::make_unique<Walk>(call);
  const auto release = [](PyObject* self) { delete static_cast<Walk*>(PyCapsule_GetPointer(self, Walk::CAPSULE)); };
  const Owned capsule = owned(PyCapsule_New(walk.get(), Walk::CAPSULE, release));
  (void)walk.release();
  call.give("walk", capsule);
}

inline void walk_iterate(Call& call) {
  const Walk& walk = Walk::of(call);
  const Iterate copy(walk.problem, results_of(call)),
      &chosen = call["is_candidate"].flag() ? walk.candidate : walk.current;
  for (Index item = 0; item < call.count(); ++item) copy.assign(chosen, item);
}

// Makes the next candidate, and gives the fields of its `Report`. Each side's gradient is the other's means.
inline void attempt(Call& call) {
  const Walk& walk = Walk::of(call);
  const Step step = Step::of(call);
  const auto stopped = call["stopped"].per_item<bool>();
  const Iterate &old = walk.current, &next = walk.candidate;
  const Index rank = walk.problem.rank, width = walk.problem.width;
  const Items<Real> reported[] = {next.assessed.lagrangian, next.assessed.mean_gap, next.slope.value,
                                  next.point.sharpness,     next.point.error,       next.point.effort};
  const auto reports = call.out("report", {Index(std::size(reported)) + 1});

  call.each_item(walk.problem.work(), [&](Index item, const Team& team) {
    Real* report = reports[item];
    if (stopped[item]) return void(std::fill_n(report, reports.size, Real(0)));
    advance_item(walk.problem, old, step, next.point, item, team);
    const Real *means[2] = {next.point.means[0][item], next.point.means[1][item]}, *g = next.point.g[item];
    for (Index side : {0, 1}) std::copy_n(means[1 - side], rank * width, next.slope.gradient[side][item]);
    double total = 0, mass = 0;
    for (Index k = 0; k < rank; ++k) {
      next.slope.within[item][k] = dot_unpadded(means[0] + k * width, means[1] + k * width, width);
      total += double(g[k]) * double(next.slope.within[item][k]), mass += double(g[k]);
    }
    *next.slope.value[item] = Real(total);
    update_multipliers(walk.problem, next, old.slope, old.assessed.multipliers, step.size[item], walk.spread[item],
                       item);
    measure_gaps(walk.problem, next, walk.spread[item], item, team);
    for (const Items<Real>& field : reported) *report++ = *field[item];
    *report = Real(mass);
  });
}

}  // namespace torch_lot
