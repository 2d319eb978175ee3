// A whole low-rank solve, as native.py calls it.
#pragma once

#include "assignment/core/full_rank.hpp"
#include "divergence.hpp"

namespace torch_lot {

// Anneals on a subsample, and finishes on all points. A `start` that is given is on all of them already.
inline Ending descended(const Problem& problem, std::optional<Start> start, Draw annealing,
                        const StartOptions& first_options, const Options& options, const Team& team) {
  std::optional<Subsample> coarse;
  if (!start && annealing.size < std::max(problem.sides[0].count, problem.sides[1].count))
    coarse.emplace(problem, annealing.size, annealing.offset);
  const Problem& first = coarse ? coarse->problem : problem;
  Block block(first, first_options.draw, team);
  Descent descent(first, start ? std::move(*start) : block.paired_clusters(first_options.clustering), block.spread,
                  block.noise, options, team);
  if (coarse) {
    descent.run(first, true);
    descent.means = coarse->lifted(std::move(descent.means));
  }
  return descent.run(problem, false);
}

// With a component for each point of one side, the best plan is exact OT. Its logits are those of its shares.
inline Ending solved_exactly(const Problem& problem, double noise, const Options& options, const Team& team) {
  const auto& [x, y] = problem.sides;
  const Index rank = problem.rank;
  const Matrix padded = dense_cost(problem, team);
  Reals costs(x.count * y.count);
  for (Index i = 0; i < x.count; ++i) std::copy_n(padded[i], y.count, &costs[i * y.count]);
  Ending found{{}, {}, {Reals(rank), Reals(rank)}, noise, 0, 0, noise, 1, false, false, true};
  for (std::size_t side = 0; side < 2; ++side)
    found.logits[side] = {Reals(rank * problem.sides[side].count), Reals(rank), Reals(rank)};
  found.converged = exact_plan(costs.data(), {x.count, y.count}, {x.weights, y.weights}, rank,
                               {found.logits[0].field.data(), found.logits[1].field.data()},
                               {found.multipliers[0].data(), found.multipliers[1].data()}, team.watch);
  double objective = 0;
  for (std::size_t side = 0; side < 2; ++side) {
    const Side& own = problem.sides[side];
    objective += own.mean(own.offsets, [](Real offset) { return offset; });
    for (Index k = 0; k < rank; ++k) {
      Real* shares = &found.logits[side].field[k * own.count];
      objective += own.mean(shares, [](Real share) { return share; }) * double(found.multipliers[side][k]);
      std::transform(shares, shares + own.count, shares, [](Real share) {
        return share < 2 * std::exp(LEAST_LOG_SHARE) ? LEAST_LOG_SHARE : std::log(share);
      });
    }
  }
  found.slack = std::max(low_rank::POLISH * options.tolerance * std::abs(objective) / 2, noise / 4);
  found.is_resolved = !(std::abs(objective) < low_rank::DIGITS * noise);
  return found;
}

// The fields of reference.py's `Descent`, and the logits, for each batch item. If they `are_dense`, these have no
// features.
class Endings {
 public:
  Endings(Call& call, const Side::OfEachItem (&sides)[2], Index rank, bool are_dense)
      : are_dense_(are_dense),
        fields_{call.out("field_x", {rank, are_dense ? sides[0].count : sides[0].width}),
                call.out("field_y", {rank, are_dense ? sides[1].count : sides[1].width})},
        biases_(call.out("bias", {rank, 1}, BOTH_SIDES)),
        corrections_(call.out("correction", {rank, 1}, BOTH_SIDES)),
        multipliers_(call.out("multipliers", {rank, 1}, BOTH_SIDES)),
        numbers_(call.out("numbers", {1, 5})),
        flags_(call.out<bool>("flags", {1, 3})) {
    for (std::size_t side = 0; side < 2; ++side) {
      if (sides[side][0].is_relaxed()) masses_[side] = call.out(side ? "masses_y" : "masses_x", {1, sides[side].count});
    }
  }

  void write(Index item, const Ending& found, const std::array<Logits, 2>& logits) const {
    const auto copy = [](const Reals& from, Real* to) { std::copy(from.begin(), from.end(), to); };
    for (std::size_t side = 0; side < 2; ++side) {
      const Logits& own = logits[side];
      copy(found.logits[side].bias, biases_(Index(side), item)),
          copy(found.logits[side].correction, corrections_(Index(side), item));
      copy(found.multipliers[side], multipliers_(Index(side), item)), copy(found.masses[side], masses_[side][item]);
      if (!(are_dense_ && own.features)) {
        copy(found.logits[side].field, fields_[side][item]);
        continue;
      }
      const Matrix features(own.features, own.width, own.count), values(own.rank, own.count);
      multiply({own.field, own.width, 1}, RightFactor::of(features), own.rank, values.width, own.width, values[0],
               values.stride);
      for (Index k = 0; k < own.rank; ++k) std::copy_n(values[k], own.count, fields_[side][item] + k * own.count);
    }
    const double numbers[] = {found.temperature, found.slack, found.residual, double(found.steps), found.noise};
    const bool flags[] = {found.converged, found.is_resolved, found.is_useful};
    std::copy(std::begin(numbers), std::end(numbers), numbers_[item]),
        std::copy(std::begin(flags), std::end(flags), flags_[item]);
  }

 private:
  bool are_dense_;
  Items<Real> fields_[2], masses_[2], biases_, corrections_, multipliers_, numbers_;
  Items<bool> flags_;
};

inline Draw draw_of(const Argument& given) { return {given.item(0).integer(), std::uint32_t(given.item(1).integer())}; }

inline StartOptions start_options(const Argument& given) {
  return {draw_of(given), {given.item(2).integer(), given.item(3).integer(), std::uint32_t(given.item(4).integer())}};
}

inline void solve_low_rank(Call& call) {
  const Argument posed = call["problem"], given = posed["options"], first = call["start"], clouds = call["clouds"];
  std::optional<BatchOfCosts> costs;
  if (call["cost"].is_given()) costs.emplace(call, call["cost"]);
  call.batch_like(posed["x"]["weights"], 2);
  const Side::OfEachItem sides[2] = {{posed["x"], true}, {posed["y"], true}};
  const Index rank = posed["rank"].integer(), width = sides[0].width;
  if (costs ? costs->n != sides[0].count || costs->m != sides[1].count : !width || width != sides[1].width)
    call["cost"].fail("must be one between the two sides");
  const Options options{given["tolerance"].number(), given["budget"].integer(), given["may_sync"].flag(),
                        posed["may_widen"].flag()};
  const Draw annealing = draw_of(call["annealing"]);
  const StartOptions starts[3] = {start_options(call["starts"].item(0)), start_options(call["starts"].item(1)),
                                  start_options(call["starts"].item(2))};
  const double epsilon = given["epsilon"].number(), heat = first.is_given() ? first["heat"].number() : 0;
  const bool may_be_exact = call["may_be_exact"].flag();
  const Endings endings(call, sides, rank, costs || may_be_exact);

  Items<const Real> means[2], g, prices, rows[2];
  Items<Real> gradients[2];
  double scales[2] = {}, inner = clouds.is_given() ? clouds["INNER"].number() : 0;
  for (Index side = 0; side < 2; ++side) {
    const Index count = sides[side].count;
    if (first.is_given()) means[side] = first["means"].item(side).in({rank, costs ? count : width});
    if (!clouds.is_given()) continue;
    rows[side] = clouds["tensors"].item(side).in({count, width}), scales[side] = clouds["scales"].item(side).number();
    if (call["wanted"].item(side).flag()) gradients[side] = call.out(side ? "in_y" : "in_x", {count, width});
  }
  if (first.is_given()) g = first["g"].in({rank, 1}), prices = first["prices"].in({rank, 1});
  const auto values = clouds.is_given() ? call.out<double>("value", {}) : Items<double>();

  call.each_item((sides[0].count + sides[1].count) * rank * (width + EXPONENTIAL_WORK), [&](Index item,
                                                                                            const Team& team) {
    const std::array<Side, 2> whole{sides[0][item], sides[1][item]};
    Problem problem{whole, {}, rank, epsilon};
    if (costs) problem.cost = (*costs)[item];
    const auto drop_features = [&] {
      for (Side& side : problem.sides) side.features = nullptr, side.width = 0;
    };
    if (costs) drop_features();
    std::optional<Start> start;
    if (first.is_given()) {
      start = {{Reals(means[0][item], means[0].size), Reals(means[1][item], means[1].size)},
               Numbers(rank),
               Numbers(rank),
               heat};
      std::copy_n(g[item], rank, start->g.begin()), std::copy_n(prices[item], rank, start->prices.begin());
    }
    const bool is_exact = may_be_exact && std::min(whole[0].weighted(), whole[1].weighted()) <= rank;
    Ending found = is_exact ? solved_exactly(problem, Block(problem, starts[0].draw, team).noise, options, team)
                            : descended(problem, std::move(start), annealing, starts[0], options, team);
    if (is_exact) drop_features();
    const std::array<Logits, 2> logits{found.logits[0].of(problem.sides[0]), found.logits[1].of(problem.sides[1])};
    if (values.data) {
      const std::array<Cloud, 2> points{Cloud{rows[0][item], scales[0], gradients[0][item]},
                                        Cloud{rows[1][item], scales[1], gradients[1][item]}};
      *values[item] =
          Divergence(whole, logits, points, inner, found, team).solve({starts[1], starts[2]}, options, found.converged);
    }
    endings.write(item, found, logits);
  });
}

}  // namespace torch_lot
