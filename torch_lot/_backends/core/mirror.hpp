// One step of mirror descent with its projection. The twin of `advance` in solvers/low_rank/mirror.py.
#pragma once

#include "projection.hpp"

namespace torch_lot {

// One side's arguments to `advance`. Their names end on `suffix`.
struct SideArrays {
  SideArrays(const Arguments& args, const std::string& suffix, Index rank, Index width)
      : count(args.integer("count" + suffix)),
        size(rank * (width ? width : count)),
        rho(args.number("rho" + suffix)),
        weights(args.in("weights" + suffix, count)),
        offsets(args.in("offsets" + suffix, count)),
        features(args.optional("features" + suffix, width * count)),
        old_field(args.in("old_field" + suffix, size)),
        gradient(args.in("old_gradient" + suffix, size)),
        field(args.out("field" + suffix, size)),
        means(args.out("means" + suffix, size)) {}

  Index count, size;
  double rho;
  Items<const Real> weights, offsets, features, old_field, gradient;
  Items<Real> field, means;
};

class Advance {
 public:
  explicit Advance(const Arguments& args)
      : rank_(args.integer("rank")),
        width_(args.integer("width")),
        patience_(args.integer("patience")),
        stored_logits_(args.integer("STORED_LOGITS")),
        user_epsilon_(args.number("user_epsilon")),
        exponent_floor_(args.real("exponent_floor")),
        shut_(args.real("SHUT")),
        g_is_free_(args.flag("g_is_free")),
        tuning_(args),
        sides_{{args, "_x", rank_, width_}, {args, "_y", rank_, width_}},
        alive_(args.optional<const bool>("alive", rank_)),
        stopped_(args.per_item<bool>("stopped")),
        floor_(args.in("floor", rank_)),
        gaps_(args.in("old_gaps", rank_)),
        floor_dual_(args.in("old_floor_dual", rank_)),
        multipliers_(args.in("old_multipliers", rank_, 2)),
        old_bias_(args.in("old_bias", rank_, 2)),
        old_correction_(args.in("old_correction", rank_, 2)),
        old_g_(args.in("old_g", rank_)),
        old_sharpness_(args.in("old_sharpness", 1)),
        old_tilt_(args.in("old_tilt", 1)),
        step_(args.per_item("step")),
        epsilon_(args.per_item("epsilon")),
        aim_(args.per_item("aim")),
        bias_(args.out("bias", rank_, 2)),
        correction_(args.out("correction", rank_, 2)),
        g_(args.out("g", rank_)),
        excess_(args.out("excess", rank_)),
        sharpness_(args.out("sharpness", 1)),
        tilt_(args.out("tilt", 1)),
        penalty_(args.out("penalty", 1)),
        error_(args.out("error", 1)),
        effort_(args.out("effort", 1)) {}

  void operator()(Index item, const Team& team) const {
    if (stopped_[item]) return clear(item);
    Buffer log_target(rank_), open_bias(2 * rank_), correction(2 * rank_, Real(0));
    mirror_step(item, log_target, open_bias);

    const auto logits = [&](Index side) {
      const SideArrays& arrays = sides_[side];
      return Logits{arrays.count,
                    width_,
                    rank_,
                    arrays.features[item],
                    arrays.field[item],
                    open_bias + side * rank_,
                    correction + side * rank_,
                    exponent_floor_};
    };
    const Index chunks = team.chunks(logits(0).work() + logits(1).work());
    const bool stores = std::max(rank_, width_ / 2) * std::max(sides_[0].count, sides_[1].count) <= stored_logits_;
    // Sides of about one size go to different threads, which then have less to add up.
    const bool is_by_side = chunks % 2 == 0 && 8 * std::abs(sides_[0].count - sides_[1].count) < sides_[0].count;
    const auto tally_of = [&](Index side) {
      const SideArrays& arrays = sides_[side];
      return Tally({arrays.weights[item], arrays.offsets[item], arrays.rho}, logits(side), stores,
                   is_by_side ? chunks / 2 : chunks, arrays.means[item]);
    };
    Tally tallies[2] = {tally_of(0), tally_of(1)};
    Dual dual(tallies, correction, {log_target, floor_[item], gaps_[item], alive_[item]},
              {double(*sharpness_[item]), double(*old_tilt_[item]), user_epsilon_}, tuning_);

    // What is stored can give the moments later, when they are sure to be needed.
    dual.measure(Tally::SUMS | Tally::GRAM, chunks, team);
    for (Index effort = 1;; ++effort) {
      dual.update();
      dual.measure(stores ? Tally::SUMS : Tally::SUMS | Tally::MOMENTS, chunks, team);
      *error_[item] = Real(dual.error());
      *effort_[item] = Real(effort);
      if (!(*error_[item] >= aim_[item]) || effort >= patience_) break;
      team.watch.check();
      dual.measure(Tally::GRAM, chunks, team);
    }
    if (stores) dual.measure(Tally::MOMENTS, chunks, team);

    double penalty = tallies[0].penalty() + tallies[1].penalty();
    for (Index k = 0; k < rank_; ++k) {
      const double x = tallies[0].sums()[k], y = tallies[1].sums()[k];
      const double g = std::max((x + y) / 2, double(floor_[item][k]));
      g_[item][k] = Real(g);
      excess_[item][k] = Real(y - x);
      if (user_epsilon_ > 0) penalty += user_epsilon_ * g * (std::log(g) - 1);
    }
    for (Index side = 0; side < 2; ++side) {
      tallies[side].turn_moments_into_means();
      std::copy_n(correction + side * rank_, rank_, correction_(side, item));
    }
    *penalty_[item] = Real(penalty);
    *tilt_[item] = Real(dual.relaxation.tilt);
  }

 private:
  // `open_bias` gets the bias with the components that are not alive shut.
  void mirror_step(Index item, Real* log_target, Real* open_bias) const {
    const Real step = step_[item], epsilon = epsilon_[item], keep = 1 - step * epsilon, *g = old_g_[item];
    *sharpness_[item] = step + keep * *old_sharpness_[item];
    for (const SideArrays& side : sides_) {
      const Real *old = side.old_field[item], *gradient = side.gradient[item];
      Real* field = side.field[item];
      for (Index t = 0; t < side.size; ++t) field[t] = keep * old[t] - step * gradient[t];
    }
    Real mass = 0, mean_log = 0;
    for (Index k = 0; k < rank_; ++k) {
      log_target[k] = std::log(g[k]);
      mass += g[k];
      mean_log += g[k] * log_target[k];
    }
    mean_log = std::isfinite(sides_[0].rho) || std::isfinite(sides_[1].rho) ? mean_log / mass : 0;
    for (Index k = 0; k < rank_; ++k) {
      const Real prior = (epsilon - Real(user_epsilon_)) * (log_target[k] - mean_log);
      for (Index side = 0; side < 2; ++side) {
        const Real old = old_bias_(side, item)[k] + old_correction_(side, item)[k];
        bias_(side, item)[k] = keep * old + step * (multipliers_(side, item)[k] + prior);
        open_bias[side * rank_ + k] = !alive_.data || alive_[item][k] ? bias_(side, item)[k] : shut_;
      }
      log_target[k] = g_is_free_ ? log_target[k] + step * floor_dual_[item][k] : -INFINITE;
    }
  }

  void clear(Index item) const {
    for (const Items<Real>& items : {sides_[0].field, sides_[1].field, sides_[0].means, sides_[1].means, bias_,
                                     correction_, g_, excess_, sharpness_, tilt_, penalty_, error_, effort_}) {
      std::fill_n(items[item], items.size, Real(0));
    }
    for (const Items<Real>& items : {bias_, correction_}) std::fill_n(items(1, item), rank_, Real(0));
  }

  Index rank_, width_, patience_, stored_logits_;
  double user_epsilon_;
  Real exponent_floor_, shut_;
  bool g_is_free_;
  NewtonTuning tuning_;
  SideArrays sides_[2];
  Items<const bool> alive_;
  PerItem<bool> stopped_;
  Items<const Real> floor_, gaps_, floor_dual_, multipliers_, old_bias_, old_correction_, old_g_, old_sharpness_,
      old_tilt_;
  PerItem<Real> step_, epsilon_, aim_;
  Items<Real> bias_, correction_, g_, excess_, sharpness_, tilt_, penalty_, error_, effort_;
};

inline void advance(const Arguments& args, const Team& everyone) { everyone.each_item(args.batch, Advance(args)); }

}  // namespace torch_lot
