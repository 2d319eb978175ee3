// The iterate that a step leads to, and a whole attempt. The twins of `assess` in solvers/low_rank/mirror.py, and of
// solvers/low_rank/walk.py.
#pragma once

#include "mirror.hpp"

namespace torch_lot {

class Assess {
 public:
  explicit Assess(const Arguments& args)
      : rank_(args.integer("rank")),
        lengths_{args.integer("length_x"), args.integer("length_y")},
        epsilon_(args.real("user_epsilon")),
        rho_(std::min(args.real("rho_x"), args.real("rho_y"))),
        on_floor_(args.real("ON_FLOOR")),
        least_step_(args.real("LEAST_LEARNING_STEP")),
        noise_(args.real("NOISE") * EPSILON),
        far_gap_(args.real("FAR_GAP")),
        one_scale_(args.real("ONE_SCALE")),
        negligible_(args.number("NEGLIGIBLE")),
        g_is_free_(args.flag("g_is_free")),
        step_(args.per_item("step")),
        alive_(args.optional<const bool>("alive", rank_)),
        means_{args.in("means_x", rank_ * lengths_[0]), args.in("means_y", rank_ * lengths_[1])},
        last_{args.in("old_gradient_x", rank_ * lengths_[0]), args.in("old_gradient_y", rank_ * lengths_[1])},
        gradient_(args.in("gradient_x", rank_ * lengths_[0])),
        within_(args.in("within", rank_)),
        g_(args.in("g", rank_)),
        floor_(args.in("floor", rank_)),
        excess_(args.in("excess", rank_)),
        old_multipliers_(args.in("old_multipliers", rank_, 2)),
        correction_(args.in("correction", rank_, 2)),
        sharpness_(args.in("sharpness", 1)),
        spread_(args.in("spread", 1)),
        fine_(args.in("fine", 1)),
        tilt_(args.in("tilt", 1)),
        value_(args.in("value", 1)),
        penalty_(args.in("penalty", 1)),
        multipliers_(args.out("multipliers", rank_, 2)),
        floor_dual_(args.out("floor_dual", rank_)),
        gaps_(args.out("gaps", rank_)),
        lagrangian_(args.out("lagrangian", 1)),
        mean_gap_(args.out("mean_gap", 1)) {}

  void operator()(Index item, const Team& team) const {
    update_multipliers(item);
    measure_gaps(item, team);
  }

 private:
  void update_multipliers(Index item) const {
    const Real *g = g_[item], *within = within_[item];
    const Real learning_step = std::max({step_[item], *sharpness_[item] / 2, least_step_ / *spread_[item]});
    double priced = 0;
    for (Index k = 0; k < rank_; ++k) {
      Real found[2];
      for (Index side = 0; side < 2; ++side) {
        found[side] = old_multipliers_(side, item)[k] + correction_(side, item)[k] / learning_step;
      }
      priced += double(excess_[item][k] * (*tilt_[item] + (found[0] - found[1]) / 2));
      for (Index side = 0; side < 2; ++side) {
        const Index length = lengths_[side];
        found[side] +=
            within[k] - dot_unpadded(means_[side][item] + k * length, last_[side][item] + k * length, length);
      }
      const Real rest = within[k] - found[0] - found[1] - (epsilon_ > 0 ? epsilon_ * std::log(g[k]) : 0);
      const Real held = g_is_free_ && g[k] <= on_floor_ * floor_[item][k] ? std::min(rest, Real(0)) : 0;
      floor_dual_[item][k] = held;
      for (Index side = 0; side < 2; ++side) multipliers_(side, item)[k] = found[side] + (rest - held) / 2;
    }
    *lagrangian_[item] = Real(double(*value_[item]) + double(*penalty_[item]) + priced);
  }

  void measure_gaps(Index item, const Team& team) const {
    // The mean costs between the sources of each component and the targets of each.
    const Index length = lengths_[0];
    const Matrix targets = transposed(gradient_[item], length, rank_, length);
    Matrix costs(rank_, rank_);
    team.split(rank_, rank_ * length / 2, [&](Range rows) {
      multiply({means_[0][item] + rows.begin * length, length, 1}, RightFactor::of(targets), rows.end - rows.begin,
               costs.width, length, costs[rows.begin], costs.stride);
    });
    const Matrix swapped = transposed(costs[0], costs.stride, rank_, rank_);
    const Real spread = *spread_[item];
    Buffer own(rank_, Real(0)), closed(rank_, INFINITE);
    for (Index k = 0; k < rank_; ++k) own[k] = costs[k][k], closed[k] = !alive_.data || alive_[item][k] ? 0 : INFINITE;
    // Under several scales, a component with no near rival has no say in the temperature, unless none has one.
    const Real far = spread <= one_scale_ * *fine_[item] ? INFINITE : far_gap_ * *fine_[item];
    double mass = 0, roots = 0, near_mass = 0, near_roots = 0;
    for (Index k = 0; k < rank_; ++k) {
      const Real twin = noise_ * std::max(std::abs(own[k]), spread);
      Vec least = splat(INFINITE);
      for (Index l = 0; l < costs.width; l += LANES) {
        const Vec swap = abs((load(costs[k] + l) - own[k]) + (load(swapped[k] + l) - load(own + l)));
        least = min(swap > twin ? swap + load(closed + l) : least, least);
      }
      const Real nearest = -largest(-least);
      gaps_[item][k] = std::min(nearest == INFINITE ? spread : nearest, rho_);
      mass += double(g_[item][k]);
      const double root = double(g_[item][k] * std::sqrt(gaps_[item][k]));
      roots += root;
      if (gaps_[item][k] <= far) near_mass += double(g_[item][k]), near_roots += root;
    }
    if (near_mass > negligible_ * mass) mass = near_mass, roots = near_roots;
    *mean_gap_[item] = Real(roots / mass * (roots / mass));
  }

  Index rank_, lengths_[2];
  Real epsilon_, rho_, on_floor_, least_step_, noise_, far_gap_, one_scale_;
  double negligible_;
  bool g_is_free_;
  PerItem<Real> step_;
  Items<const bool> alive_;
  Items<const Real> means_[2], last_[2], gradient_, within_, g_, floor_, excess_, old_multipliers_, correction_,
      sharpness_, spread_, fine_, tilt_, value_, penalty_;
  Items<Real> multipliers_, floor_dual_, gaps_, lagrangian_, mean_gap_;
};

inline void assess(const Arguments& args, const Team& everyone) { everyone.each_item(args.batch, Assess(args)); }

// Copies each array "name" onto "old_name", for the batch items that are kept.
class Keep {
 public:
  explicit Keep(const Arguments& args) : kept_(args.per_item<bool>("kept")) {
    constexpr std::string_view OLD = "old_";
    for (const Arguments::Entry& old : args.entries) {
      // The gradients are the means.
      if (old.name.substr(0, OLD.size()) != OLD || old.name.find("gradient") != old.name.npos) continue;
      const std::string_view name = old.name.substr(OLD.size());
      const Index sides = name == "bias" || name == "correction" || name == "multipliers" ? 2 : 1;
      const Index size = old.bytes / Index(sizeof(Real)) / sides / args.batch;
      const Items<Real> to{static_cast<Real*>(old.data), size, args.batch};
      const Items<const Real> from = args.in(name, size, sides);
      for (Index side = 0; side < sides; ++side) copies_.push_back({from(side, 0), {to(side, 0), size, args.batch}});
    }
  }

  void operator()(Index item, const Team&) const {
    if (!kept_[item]) return;
    for (const auto& [from, to] : copies_) std::copy_n(from + item * to.size, to.size, to[item]);
  }

 private:
  PerItem<bool> kept_;
  std::vector<std::pair<const Real*, Items<Real>>> copies_;
};

inline void keep(const Arguments& args, const Team& everyone) { everyone.each_item(args.batch, Keep(args)); }

// Keeps the last candidate, and makes the next. For a product of features, each side's gradient is the other's means.
inline void attempt(const Arguments& args, const Team& everyone) {
  const Keep keep_item(args);
  const Advance advance_item(args);
  const Assess assess_item(args);
  const Index rank = args.integer("rank"), width = args.integer("width");
  const auto means_x = args.in("means_x", rank * width), means_y = args.in("means_y", rank * width),
             g = args.in("g", rank);
  const auto within = args.out("within", rank), value = args.out("value", 1);
  const auto stopped = args.per_item<bool>("stopped");
  // The fields of `Report`, but for the last, the mass.
  const Items<const Real> reported[] = {args.in("lagrangian", 1), args.in("mean_gap", 1), args.in("value", 1),
                                        args.in("sharpness", 1),  args.in("error", 1),    args.in("effort", 1)};
  constexpr Index MASS = Index(std::size(reported));
  const auto reports = args.out("reports", 1, MASS + 1);

  everyone.each_item(args.batch, [&](Index item, const Team& team) {
    for (Index field = 0; field <= MASS; ++field) *reports(field, item) = 0;
    keep_item(item, team);
    if (stopped[item]) return;
    advance_item(item, team);
    double total = 0, mass = 0;
    for (Index k = 0; k < rank; ++k) {
      within[item][k] = dot_unpadded(means_x[item] + k * width, means_y[item] + k * width, width);
      total += double(g[item][k]) * double(within[item][k]);
      mass += double(g[item][k]);
    }
    *value[item] = Real(total);
    assess_item(item, team);
    for (Index field = 0; field < MASS; ++field) *reports(field, item) = *reported[field][item];
    *reports(MASS, item) = Real(mass);
  });
}

}  // namespace torch_lot
