// The descent of reference.py, on one batch item. That file says why each step is as it is.
#pragma once

#include "start.hpp"

namespace torch_lot {

struct Options {
  double tolerance;
  Index budget;
  bool may_stop, may_widen;
};

// One side's logits, with their memory. With no features, the field has a number for each point.
struct OwnedLogits {
  Reals field, bias, correction;

  Logits of(const Side& side) const {
    return {side.count, side.width, Index(bias.size()), side.features, field.data(), bias.data(), correction.data()};
  }
};

// The fields of reference.py's `Descent`, with the last iterate's logits and its relaxed sides' masses.
struct Ending {
  std::array<OwnedLogits, 2> logits;
  std::array<Reals, 2> masses, multipliers;
  double temperature, slack, residual, noise;
  Index steps;
  bool converged, is_resolved, is_useful;
};

class Descent {
 public:
  Descent(const Problem& problem, Start start, double spread, double noise, const Options& options, const Team& team)
      : means(std::move(start.means)),
        options_(options),
        team_(team),
        rank_(problem.rank),
        noise_(noise),
        g_(std::move(start.g)),
        prices_(std::move(start.prices)),
        temperature_(std::max({start.heat * spread, noise, problem.epsilon})),
        size_(std::max(spread, temperature_)),
        is_fresh_(start.heat == low_rank::HOT) {
    for (double& mass : g_) mass = mass > low_rank::EMPTY ? mass : 0;
  }

  // Iterates from `means` until the stop rule holds or, if it `is_rough`, until the shares are crisp or it stalls.
  Ending run(const Problem& problem, bool is_rough) {
    Passes passes(problem, team_);
    const bool is_small = options_.may_stop && std::min(problem.sides[0].weighted(), problem.sides[1].weighted()) <=
                                                   low_rank::POLISHED_POINTS;
    const double floor = std::max(noise_, problem.epsilon);
    Search search{Numbers(rank_)};
    fields_ = problem.fields(means, team_), objective_ = double(INFINITE);
    for (Index left = low_rank::PASSES_A_STEP * options_.budget + low_rank::SPARE_PASSES - 1;; --left) {
      team_.watch.check();
      make_logits(problem);
      passes.make({logits_[0].of(problem.sides[0]), logits_[1].of(problem.sides[1])}, temperature_,
                  options_.tolerance * size_ * (is_small ? 0 : 1));
      const Pass seen = read(problem, passes.sums, is_small);

      // The stop rule.
      const bool is_step = seen.is_balanced && !is_settled_;
      if (is_step) count_step(seen, floor, !is_rough);
      const bool is_spent = steps_ + is_rough >= options_.budget || left < 2 * low_rank::FINAL_PASSES;
      is_settled_ = is_settled_ || (is_spent && !is_rough), polished_ += converged_, is_fresh_ = false;
      search.waited += !(seen.imbalance < low_rank::HEADWAY * search.least);
      const bool is_stalled =
          !is_step && search.waited >= low_rank::STALL_PASSES + low_rank::STALL_GROWTH * search.stalls;
      if (is_spent || (is_stalled && is_settled_)) polished_ = low_rank::POLISH_PASSES;
      const bool is_done = is_rough ? is_spent || is_stalled || (is_step && seen.is_cold)
                                    : is_settled_ && seen.is_clear && seen.is_feasible;
      const bool is_lost =
          search.stalls > low_rank::NARROW_STALLS || (is_step && std::abs(seen.objective) < low_rank::DIGITS * noise_);
      if (is_done || left == 0 || std::isnan(seen.objective) || (is_lost && options_.may_widen))
        return ending(problem, passes, seen);

      // Newton's step on the prices. Then a mirror step and a lower temperature, or after a stall a higher one.
      const bool may_change = left >= low_rank::FINAL_PASSES;
      const bool moves_on = seen.is_balanced && !(is_settled_ && seen.is_clear) && may_change;
      const bool reheats = (is_stalled || seen.is_frozen) && !moves_on && may_change;
      if (moves_on) search.slope = 0;
      newton(problem, passes.sums, seen, search.move, search.slope);
      search.least = std::min(search.least, seen.imbalance);
      if (!moves_on && !reheats) continue;
      step(passes.sums, seen, moves_on && !is_settled_);
      temperature_ = std::max(temperature_ * (moves_on ? cooling(seen) : runtime::COOLING), floor);
      for (double& each : search.move) each = reheats ? each / runtime::COOLING : 0;
      search.slope = 0, search.least = double(INFINITE), search.waited = 0, search.stalls += reheats;
    }
  }

  std::array<Reals, 2> means;

 private:
  // `turns` are how far the prices follow a whole step, and `shares` how much of one each component takes.
  struct Pass {
    Numbers g, lack, within, turns, shares;
    std::array<Reals, 2> fields;
    double slack, tolerated, blur, imbalance, cost, objective, motion;
    bool is_polishing, is_cold, is_unmixed, is_clear, is_frozen, is_balanced, is_feasible, has_target;
  };

  struct Search {
    Numbers move;
    double slope = 0, least = double(INFINITE);
    Index waited = 0, stalls = 0;
  };

  void count_step(const Pass& seen, double floor, bool may_stop) {
    const double rise = seen.objective - objective_, gain = std::max(std::abs(rise), std::min(seen.motion, change_));
    const bool has_risen = rise > (converged_ ? seen.slack : seen.tolerated + seen.blur * !seen.is_clear);
    pace_ = has_risen ? pace_ / 2 : seen.is_clear ? pace_ : std::min(pace_ * low_rank::RECOVERY, 1.0);
    residual_ = converged_ ? residual_ : gain / size_, objective_ = seen.objective, change_ = std::abs(rise);
    size_ = std::max(std::min(std::abs(seen.objective) / 4, std::abs(seen.cost)), floor);
    converged_ = converged_ || (seen.is_clear && gain <= seen.tolerated && may_stop);
    is_settled_ = converged_ && (gain <= seen.slack || !seen.is_polishing) && options_.may_stop;
    team_.watch.reach(++steps_);
  }

  double cooling(const Pass& seen) const {
    const bool is_still = is_settled_ || std::min(seen.motion, change_) < low_rank::STILL * temperature_;
    const double factor = is_still ? low_rank::FAST_COOLING : low_rank::SLOW_COOLING;
    return seen.is_polishing && converged_ && !is_settled_ ? 1 - pace_ * (1 - factor)
           : seen.is_cold && !seen.is_feasible             ? 1
                                                           : factor;
  }

  Index length() const { return Index(means[0].size()) / rank_; }
  double dot_of(const Reals& left, const Reals& right, Index k) const {
    return dot_unpadded(&left[k * length()], &right[k * length()], length());
  }
  double price(Index k) const { return prices_[k] + temperature_ * corrections_[k]; }

  void make_logits(const Problem& problem) {
    for (Index k = 0; k < rank_; ++k) within_[k] = dot_of(means[0], fields_[0], k);
    for (std::size_t side = 0; side < 2; ++side) {
      auto& [field, bias, correction] = logits_[side];
      const double sign = side ? -1 : 1;
      const Real scale = Real(-1 / temperature_);
      field.resize(fields_[side].size()), bias.resize(g_.size()), correction.resize(g_.size());
      std::transform(fields_[side].begin(), fields_[side].end(), field.begin(),
                     [&](Real each) { return each * scale; });
      for (Index k = 0; k < rank_; ++k) {
        const double pay = (within_[k] - (problem.epsilon > 0 ? problem.epsilon * std::log(g_[k]) : 0)) / 2;
        bias[k] = g_[k] > 0 ? Real((pay + sign * prices_[k]) / temperature_) : LOG_ZERO;
        correction[k] = Real(sign * corrections_[k]);
      }
    }
  }

  Pass read(const Problem& problem, const std::array<Sums, 2>& sums, bool is_small) const {
    const auto& [x, y] = sums;
    Pass seen;
    seen.g = seen.lack = seen.within = seen.turns = seen.shares = Numbers(rank_);
    seen.is_polishing = is_small && polished_ < low_rank::POLISH_PASSES;
    const double tolerated = options_.tolerance * size_, least = noise_ / 4;
    seen.slack = std::max(tolerated * (is_small ? low_rank::POLISH : 1), least),
    seen.tolerated = std::max(tolerated, least);

    // From the mass that each two components share: the softness, and each one's overlap with its nearest rival.
    Numbers soft_x(rank_), soft_y(rank_), norm_x(rank_), norm_y(rank_), overlaps(rank_);
    for (Index k = 0; k < rank_; ++k) {
      norm_x[k] = 1 / std::sqrt(x.gram[k * (rank_ + 1)] + low_rank::TRACE),
      norm_y[k] = 1 / std::sqrt(y.gram[k * (rank_ + 1)] + low_rank::TRACE);
    }
    const double total_x = std::accumulate(x.masses.begin(), x.masses.end(), 0.0),
                 total_y = std::accumulate(y.masses.begin(), y.masses.end(), 0.0);
    double blur = 0, mixing = 0, softness = 0, imbalance = 0;
    for (Index k = 0; k < rank_; ++k) {
      for (Index l = k + 1; l < rank_; ++l) {
        const double in_x = x.gram[k * rank_ + l], in_y = y.gram[k * rank_ + l];
        const double cosine = std::min(in_x * norm_x[k] * norm_x[l], in_y * norm_y[k] * norm_y[l]);
        mixing += 2 * temperature_ * std::min(in_x, in_y);
        soft_x[k] += in_x, soft_x[l] += in_x, soft_y[k] += in_y, soft_y[l] += in_y;
        overlaps[k] = std::max(overlaps[k], cosine), overlaps[l] = std::max(overlaps[l], cosine);
      }
      seen.g[k] = (x.masses[k] + y.masses[k]) / 2, seen.lack[k] = y.masses[k] / total_y - x.masses[k] / total_x;
      blur += temperature_ * (soft_x[k] + soft_y[k]) / 2, imbalance += std::abs(seen.lack[k]);
      softness += seen.g[k] * std::min(soft_x[k] / x.masses[k], soft_y[k] / y.masses[k]);
    }
    const double least_rho = std::min(problem.sides[0].rho, problem.sides[1].rho);
    const double allowed = low_rank::BLUR * tolerated - std::max(temperature_ - least_rho - problem.epsilon, 0.0);
    const bool is_lowest = temperature_ <= std::max({low_rank::COLDEST * tolerated, problem.epsilon, noise_});
    seen.is_cold = is_lowest || (softness <= low_rank::CRISP && blur <= allowed), seen.is_unmixed = mixing <= allowed;
    seen.is_frozen = softness <= low_rank::CRISP && is_fresh_ && !is_lowest;
    seen.is_clear = seen.is_unmixed || is_lowest, seen.blur = blur, seen.imbalance = imbalance;

    const double rounding = imbalance <= low_rank::NOISE * double(EPSILON) ? 0 : rounding_cost(seen.lack, imbalance);
    blur = std::max(blur, low_rank::COLDEST * tolerated);
    const double allowance = is_settled_  ? low_rank::SETTLED_ROUNDING * blur
                             : converged_ ? std::max(low_rank::ROUGH_ROUNDING * seen.slack, change_)
                                          : low_rank::ROUGH_ROUNDING * blur;
    seen.is_balanced = imbalance < low_rank::ROUGH && rounding <= std::max(allowance, least) && !seen.is_frozen;
    seen.is_feasible =
        imbalance <= low_rank::FINAL &&
        rounding <= std::max(low_rank::FINAL_ROUNDING * (seen.is_polishing ? seen.slack : seen.tolerated), least);

    seen.has_target = !problem.cost || seen.is_balanced || is_settled_;
    if (problem.cost && seen.has_target) seen.fields = problem.fields({x.means, y.means}, team_);
    const Reals &mean = seen.has_target ? x.means : means[0], &field = !problem.cost     ? y.means
                                                                       : seen.has_target ? seen.fields[0]
                                                                                         : fields_[0];
    seen.cost = seen.motion = 0, seen.objective = x.penalty + y.penalty;
    for (Index k = 0; k < rank_; ++k) {
      // In differences, which keep their digits where the means are far from 0.
      Real forth = 0, back = 0, curvature = 0;
      dots_of_changes(&means[0][k * length()], &mean[k * length()], &fields_[0][k * length()], &field[k * length()],
                      forth, back, curvature);
      seen.within[k] = dot_of(mean, field, k), seen.turns[k] = double(forth - back) / 2;
      seen.cost += seen.g[k] * seen.within[k] + seen.lack[k] * (price(k) + seen.turns[k]);
      seen.objective += problem.epsilon > 0 ? problem.epsilon * seen.g[k] * std::log(seen.g[k]) : 0;
      const double apart =
          (low_rank::MERGING_OVERLAP - overlaps[k]) / (low_rank::MERGING_OVERLAP - low_rank::SAFE_OVERLAP);
      const double share = pace_ * (seen.is_cold ? 1 : std::clamp(apart, low_rank::WAITING_STEP, 1.0)) * seen.g[k] /
                           (seen.g[k] + low_rank::EMPTY);
      seen.shares[k] = low_rank::DAMPING * share, seen.motion += seen.g[k] * share * double(std::abs(curvature));
    }
    seen.objective += seen.cost;
    return seen;
  }

  // <mean, the field's change>, <the mean's change, field>, and the product of the two changes.
  void dots_of_changes(const Real* mean, const Real* new_mean, const Real* field, const Real* new_field, Real& forth,
                       Real& back, Real& both) const {
    Vec sums[3] = {};
    Index t = 0;
    for (; t + LANES <= length(); t += LANES) {
      const Vec moved = load(new_mean + t) - load(mean + t), turned = load(new_field + t) - load(field + t);
      sums[0] += load(mean + t) * turned, sums[1] += moved * load(field + t), sums[2] += moved * turned;
    }
    forth = sum(sums[0]), back = sum(sums[1]), both = sum(sums[2]);
    for (; t < length(); ++t) {
      const Real moved = new_mean[t] - mean[t], turned = new_field[t] - field[t];
      forth += mean[t] * turned, back += moved * field[t], both += moved * turned;
    }
  }

  // The sum of a component's `rows` under `weights`.
  template <class Weight>
  Numbers combined(const Reals& rows, const Weight& weight) const {
    Numbers found(length());
    for (Index k = 0; k < rank_; ++k) {
      const double by = weight(k);
      for (Index t = 0, end = by > 0 ? length() : 0; t < end; ++t) found[t] += by * double(rows[k * end + t]);
    }
    return found;
  }

  static double product(const Numbers& left, const Numbers& right) {
    return std::inner_product(left.begin(), left.end(), right.begin(), 0.0);
  }

  double rounding_cost(const Numbers& lack, double imbalance) const {
    const auto over = [&](Index k) { return -lack[k]; };
    const auto under = [&](Index k) { return lack[k]; };
    double cost = product(combined(means[0], over), combined(fields_[0], under)) +
                  product(combined(means[0], under), combined(fields_[0], over));
    cost /= std::max(imbalance, double(TINY));
    for (Index k = 0; k < rank_; ++k) cost -= std::abs(lack[k]) * within_[k] / 2 + lack[k] * price(k);
    return std::abs(cost);
  }

  // Changes the corrections. `move` is the step that they have then made, and `slope` the dual's along it.
  void newton(const Problem& problem, const std::array<Sums, 2>& sums, const Pass& seen, Numbers& move, double& slope) {
    if (slope > 0 && product(seen.lack, move) < -slope / 2) {
      for (Index k = 0; k < rank_; ++k)
        corrections_[k] += (low_rank::RETREAT - 1) * move[k], move[k] *= low_rank::RETREAT;
      slope *= low_rank::RETREAT;
      return;
    }
    const auto& [x, y] = sums;
    const double relaxed_x = temperature_ * problem.rate(problem.sides[0], temperature_),
                 relaxed_y = temperature_ * problem.rate(problem.sides[1], temperature_);
    Numbers degrees(rank_);
    const Buffer solution(rank_, Real(0));
    hessian_.fill(0);
    for (Index k = 0; k < rank_; ++k) {
      for (Index l = k + 1; l < rank_; ++l) {
        const double link = (1 - relaxed_x) * x.gram[k * rank_ + l] + relaxed_x * x.masses[k] * x.masses[l] +
                            (1 - relaxed_y) * y.gram[k * rank_ + l] + relaxed_y * y.masses[k] * y.masses[l];
        hessian_[k][l] = Real(-link), degrees[k] += link, degrees[l] += link;
      }
      const double radius =
          std::max(std::abs(move[k]) * (seen.lack[k] * move[k] > 0 ? low_rank::GROWTH : 0.5), low_rank::RADIUS);
      hessian_[k][k] =
          Real(degrees[k] + std::abs(seen.lack[k]) / radius + low_rank::NOISE * double(EPSILON) * 2 * seen.g[k]);
      solution[k] = Real(seen.lack[k]);
    }
    const bool is_solved = solve_positive(hessian_, solution, rank_);
    for (Index k = 0; k < rank_; ++k)
      corrections_[k] += move[k] = is_solved && std::isfinite(solution[k]) ? double(solution[k]) : 0;
    slope = product(seen.lack, move);
  }

  // Takes the corrections into the prices, and makes the mirror step if the means are `to_move`.
  void step(const std::array<Sums, 2>& sums, const Pass& seen, bool to_move) {
    for (Index k = 0; k < rank_; ++k) {
      prices_[k] = price(k) + (to_move ? seen.shares[k] * seen.turns[k] : 0), corrections_[k] = 0;
      if (to_move && g_[k] > 0) g_[k] *= std::pow(seen.g[k] / g_[k], seen.shares[k]);
    }
    const auto approach = [&](Reals& own, const Reals& target) {
      const Index size = Index(own.size()) / rank_;
      for (Index k = 0; k < rank_; ++k) {
        const Real share = Real(seen.shares[k]);
        for (Index t = k * size; t < (k + 1) * size; ++t) own[t] += share * (target[t] - own[t]);
      }
    };
    for (std::size_t side = 0; to_move && side < 2; ++side) {
      approach(means[side], sums[side].means);
      approach(fields_[side], seen.fields[side].empty() ? sums[1 - side].means : seen.fields[side]);
    }
  }

  Ending ending(const Problem& problem, Passes& passes, const Pass& seen) {
    std::array<Reals, 2> multipliers{Reals(rank_), Reals(rank_)};
    for (Index k = 0; k < rank_; ++k) {
      const double pay = (seen.within[k] - problem.epsilon * std::log(seen.g[k])) / 2;
      multipliers[0][k] = Real(pay + price(k) + seen.turns[k]),
      multipliers[1][k] = Real(pay - price(k) - seen.turns[k]);
    }
    const auto mass = [&](Index k) { return seen.g[k]; };
    const Reals& field = !problem.cost ? passes.sums[1].means : seen.has_target ? seen.fields[0] : fields_[0];
    const double independent = product(combined(passes.sums[0].means, mass), combined(field, mass));
    const bool is_resolved =
        (seen.is_unmixed || temperature_ > noise_) && !(std::abs(seen.objective) < low_rank::DIGITS * noise_);
    return {logits_,
            std::move(passes.relaxed),
            std::move(multipliers),
            temperature_,
            seen.slack,
            residual_,
            noise_,
            steps_,
            converged_ && seen.is_feasible,
            is_resolved,
            !(seen.cost > independent + noise_)};
  }

  const Options& options_;
  const Team& team_;
  const Index rank_;
  const double noise_;

  std::array<Reals, 2> fields_;
  std::array<OwnedLogits, 2> logits_;
  Numbers g_, prices_, corrections_{rank_}, within_{rank_};
  Matrix hessian_{rank_, rank_};
  double temperature_, size_, objective_ = double(INFINITE), change_ = double(INFINITE), residual_ = double(INFINITE),
                              pace_ = 1;
  Index steps_ = 0, polished_ = 0;
  bool converged_ = false, is_settled_ = false, is_fresh_;
};

}  // namespace torch_lot
