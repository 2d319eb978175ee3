// Newton's method on the dual of one KL projection. The twin of solvers/low_rank/projections.py.
#pragma once

#include "logits.hpp"

namespace torch_lot {

// What one batch item's projection must meet, for each component.
struct Targets {
  const Real *log_target, *floor;
  const bool* alive;

  bool is_alive(Index k) const { return !alive || alive[k]; }
};

// Zeros in float64, with signed indices.
struct WideVector : std::vector<double> {
  explicit WideVector(Index size) : vector(std::size_t(size)) {}
  double& operator[](Index k) { return data()[k]; }
  double operator[](Index k) const { return data()[k]; }
};

// Vectors of length 2r hold x's components and then y's.
class Dual {
 public:
  // `correction` is the array that the logits of `sides` read.
  Dual(Tally* sides, Real* correction, Targets targets, Relaxation start)
      : relaxation(start), sides_(sides), correction_(correction), targets_(targets), rank_(sides[0].logits.rank) {
    for (Index k = 0; k < rank_; ++k) {
      radius_[k] = radius_[rank_ + k] = low_rank::RADIUS;
      log_floor_[k] = double(std::log(targets.floor[k]));
    }
  }

  void measure(unsigned parts, Index chunks, const Team& team) {
    for (Index side = 0; side < 2 && parts & Tally::SUMS; ++side) sides_[side].plan_pass(relaxation);
    // Each side has a part of every chunk, or else chunks of its own.
    team.run(chunks, [&](Index chunk) {
      for (Index side = 0; side < 2; ++side) {
        const Index count = sides_[side].chunks(), part = count == chunks ? chunk : chunk - side * count;
        const Relaxation own{relaxation.sharpness, side ? -relaxation.tilt : relaxation.tilt, relaxation.epsilon};
        if (0 <= part && part < count) sides_[side].work(part, parts, own, team.watch);
      }
    });
    for (Index side = 0; side < 2; ++side) sides_[side].collect(parts);
    for (Index k = 0; k < rank_ && parts & Tally::SUMS; ++k) {
      log_free_g_[k] = double(targets_.log_target[k]) - double(correction_[k]) - double(correction_[rank_ + k]);
      g_[k] = std::exp(log_g_[k] = std::max(log_free_g_[k], log_floor_[k]));
    }
  }

  // The L1 error plus the mean relative one; infinity after an overflow.
  double error() const {
    double mass = 0, live = 0, total = 0;
    for (Index k = 0; k < rank_; ++k) mass += g_[k], live += targets_.is_alive(k);
    for (Index k = 0; k < rank_; ++k) {
      if (!targets_.is_alive(k)) continue;
      const double misfit = std::abs(g_[k] - sides_[0].sums()[k]) + std::abs(g_[k] - sides_[1].sums()[k]);
      total += misfit / mass + misfit / ((g_[k] + low_rank::NEGLIGIBLE * mass) * live);
    }
    return std::isnan(total) ? double(INFINITE) : total;
  }

  // A damped Newton step, or a retreat along the last one if it overshot.
  void update() {
    double scales[2] = {1, 1}, rates[2] = {0, 0};
    if (is_relaxed()) equal_masses(scales, rates);
    double agreement = 0;
    for (Index j = 0; j < 2 * rank_; ++j) {
      const Index side = j >= rank_, k = j - side * rank_;
      residual_[j] = targets_.is_alive(k) ? g_[k] - scales[side] * sides_[side].sums()[k] : 0;
      agreement += residual_[j] * last_step_[j];
    }
    const bool overshot = agreement < -last_slope_;
    for (Index j = 0; j < 2 * rank_; ++j) {
      if (overshot || residual_[j] * last_step_[j] < 0) {
        const double used = std::min(std::max(std::abs(last_step_[j]), radius_[j] / 4), radius_[j]);
        radius_[j] = std::max(used / 2, low_rank::LEAST_RADIUS);
      } else if (residual_[j] * last_step_[j] > 0) {
        radius_[j] *= 2;
      }
    }
    if (overshot) return retreat();

    solve(scales, rates);
    last_slope_ = 0;
    for (Index j = 0; j < 2 * rank_; ++j) {
      last_slope_ += residual_[j] * (last_step_[j] = double(step_[j]));
      correction_[j] += step_[j];
    }
    last_slope_ = std::abs(last_slope_);
  }

  Relaxation relaxation;

 private:
  bool is_relaxed() const { return sides_[0].side.is_relaxed() || sides_[1].side.is_relaxed(); }

  void retreat() {
    for (Index j = 0; j < 2 * rank_; ++j) {
      correction_[j] += Real((low_rank::RETREAT - 1) * last_step_[j]);
      last_step_[j] *= low_rank::RETREAT;
    }
    last_slope_ *= low_rank::RETREAT;
  }

  // Tilts to one total mass, which multiplies each side's sums by its scale.
  void equal_masses(double* scales, double* rates) {
    double totals[2] = {0, 0};
    for (Index side = 0; side < 2; ++side) {
      rates[side] = relaxation.rate(sides_[side].side.rho);
      for (Index k = 0; k < rank_; ++k) totals[side] += sides_[side].sums()[k];
    }
    const double tilt = std::log(totals[1] / totals[0]) / (rates[0] + rates[1]);
    relaxation.tilt += tilt;
    scales[0] = std::exp(tilt * rates[0]);
    scales[1] = std::exp(-tilt * rates[1]);
  }

  // A failed solve gives no step.
  void solve(const double* scales, const double* rates) {
    hessian_.fill(0);
    step_.fill(0);
    for (Index side = 0; side < 2; ++side) {
      const double *gram = sides_[side].gram(), *sums = sides_[side].sums();
      const double kept = rates[side] > 0 ? 1 - rates[side] / relaxation.sharpness : 1, scale = scales[side];
      for (Index k = 0; k < rank_; ++k) {
        const Index j = side * rank_ + k;
        Real* row = hessian_[j] + side * rank_;
        for (Index l = k + 1; l < rank_; ++l) row[l] = Real(-scale * kept * gram[k * rank_ + l]);
        // A point's shares sum to 1, so the Gram matrix's rows sum to `sums`.
        const double coupling = log_g_[k] == log_free_g_[k] ? g_[k] : 0, own = sums[k] - kept * gram[k * rank_ + k];
        // An excess falls exponentially with the bias, so it is Newton's method on its logarithm that removes it.
        const double sum = scale * sums[k],
                     change = residual_[j] < 0 ? sum * (log_g_[k] - std::log(sum)) : residual_[j];
        row[k] =
            Real(scale * (own + solvers::RIDGE * double(EPSILON) * sums[k]) + coupling + std::abs(change) / radius_[j]);
        if (side == 0) hessian_[k][rank_ + k] = Real(coupling);
        step_[j] = Real(change);
      }
    }
    const bool is_solved = solve_positive(hessian_, step_, 2 * rank_);
    for (Index j = 0; j < 2 * rank_; ++j) step_[j] = is_solved && std::isfinite(step_[j]) ? step_[j] : 0;
  }

  Tally* sides_;
  Real* correction_;
  Targets targets_;
  Index rank_;
  Matrix hessian_{2 * rank_, 2 * rank_};
  Buffer step_{2 * rank_};
  WideVector g_{rank_}, log_free_g_{rank_}, log_g_{rank_}, log_floor_{rank_};
  WideVector radius_{2 * rank_}, residual_{2 * rank_}, last_step_{2 * rank_};
  double last_slope_ = 0;
};

}  // namespace torch_lot
