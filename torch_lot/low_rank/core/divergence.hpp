// The debiased loss and its gradient from a solved cross term, as in debiasing.py and value.py. It is for the squared
// and cosine costs, with no epsilon or rho.
//
// For the components' centred means mu and nu, and with the sign s of y's rows in the cost, the loss is in proportion
// to |mean x - s mean y|^2 + sum g |mu - s nu|^2, plus what k-means adds to sum g |mu|^2 and to sum g |nu|^2.
#pragma once

#include "descent.hpp"

namespace torch_lot {

// One side's rows in the cost, and where its gradient goes, if it is wanted. Its features are `scale` times the rows.
struct Cloud {
  const Real* rows;
  double scale;
  Real* gradient;
};

class Divergence {
 public:
  // `sides` have features, though `logits` need not. An entry of the cost has `inner` times the product of two rows.
  Divergence(const std::array<Side, 2>& sides, const std::array<Logits, 2>& logits, const std::array<Cloud, 2>& clouds,
             double inner, const Ending& cross, const Team& team)
      : sides_(sides),
        logits_(logits),
        clouds_(clouds),
        cross_(cross),
        team_(team),
        weight_(std::abs(inner) / 2),
        sign_(inner < 0 ? 1 : -1) {
    for (std::size_t side = 0; side < 2; ++side) {
      const std::vector<double> mean =
          mean_row(clouds[side].rows, sides[side].weights, sides[side].count, width_, team);
      origins_[side] = Reals(width_), std::copy_n(mean.begin(), width_, origins_[side].begin());
      sums_[side] =
          moments_of(logits[side], sides[side].weights, clouds[side].rows, origins_[side].data(), width_, team);
    }
    for (Index k = 0; k < rank_; ++k) g_[k] = (mass(0, k) + mass(1, k)) / 2;
    round(0), round(1);
  }

  // Returns the value. It clears `converged` if a self term does not within the budget.
  double solve(const std::array<StartOptions, 2>& own_options, const Options& options, bool& converged) {
    double mismatch = 0, centred = 0, shift = 0, costs[2];
    for (Index t = 0; t < width_; ++t) {
      shift += std::pow(centres_[0][t] - sign_ * centres_[1][t], 2);
      for (Index k = 0; k < rank_; ++k) {
        const double x = means_[0][k * width_ + t], y = sign_ * means_[1][k * width_ + t];
        mismatch += g_[k] * (x - y) * (x - y), centred -= 2 * g_[k] * x * y;
      }
    }
    for (std::size_t side = 0; side < 2; ++side) costs[side] = 2 * weight_ * (variances_[side] - squares_[side]);
    const bool agree =
        weight_ * mismatch <= cross_.slack && weight_ * std::abs(centred) > cross_.slack &&
        std::abs(costs[0] - costs[1]) <= low_rank::LIKE_COSTS * std::abs(costs[0] + costs[1]) + cross_.noise;

    double gains = 0;
    for (std::size_t side = 0; side < 2; ++side) {
      std::optional<Lloyd> own;
      if (!agree) {
        const double rounding = low_rank::NOISE / 4 * double(EPSILON) * 2 * weight_ * squares_[side];
        const double slack = std::max(cross_.slack, rounding);
        own.emplace(descend(side, own_options[side], slack, options.budget));
        converged = converged && own->gain <= slack;
        const double gain = squares_of(*own, clouds_[side].scale) - squares_[side];
        gain >= 0 ? void(gains += gain) : own.reset();
      }
      if (clouds_[side].gradient) differentiate(side, own);
    }
    // The cosine's rows end on a 1.
    return std::max(weight_ * (shift + mismatch + gains) - (sign_ < 0 ? 2 : 0), 0.0);
  }

 private:
  const double* sums(std::size_t side, Index k) const { return sums_[side].data() + k * (width_ + 2); }
  double mass(std::size_t side, Index k) const { return sums(side, k)[width_ + 1]; }

  // Each component keeps a share of its mass, and takes a share of all that the others hand on.
  void round(std::size_t side) {
    Numbers &kept = kept_[side] = Numbers(rank_), &missing = missing_[side] = Numbers(rank_), handed(width_ + 2),
            whole(width_ + 2);
    for (Index k = 0; k < rank_; ++k) {
      kept[k] = cross_.is_useful ? std::min(g_[k] / mass(side, k), 1.0) : 0;
      missing[k] = std::max(g_[k] - kept[k] * mass(side, k), std::numeric_limits<double>::min());
      for (Index t = 0; t < width_ + 2; ++t)
        handed[t] += (1 - kept[k]) * sums(side, k)[t], whole[t] += sums(side, k)[t];
    }
    const double total = std::accumulate(missing.begin(), missing.end(), 0.0);
    means_[side] = Numbers(rank_ * width_), centres_[side] = Numbers(width_), variances_[side] = whole[width_];
    for (Index t = 0; t < width_; ++t) {
      whole[t] /= whole[width_ + 1];
      centres_[side][t] = double(origins_[side][t]) + whole[t], variances_[side] -= whole[t] * whole[t];
    }
    for (Index k = 0; k < rank_; ++k) {
      missing[k] /= total;
      const double inverse = 1 / (kept[k] * mass(side, k) + missing[k] * handed[width_ + 1]);
      for (Index t = 0; t < width_; ++t) {
        const double mean = means_[side][k * width_ + t] =
            (kept[k] * sums(side, k)[t] + missing[k] * handed[t]) * inverse - whole[t];
        squares_[side] += g_[k] * mean * mean;
      }
    }
  }

  // From the cross term's means. Clusters that have none, or that fall empty, start afresh if points remain.
  Lloyd descend(std::size_t side, const StartOptions& options, double slack, Index steps) const {
    const Side& own = sides_[side];
    const Index rank = options.clustering.rank, points = own.weighted();
    const Problem problem{{own, own}, {}, rank, 0};
    Reals means(rank * width_);
    for (Index t = 0; t < rank * width_; ++t)
      means[t] = t < rank_ * width_ ? Real(clouds_[side].scale * means_[side][t]) : 0;
    Lloyd found(problem, std::move(means), 1, slack, steps, team_);
    const bool is_informed = squares_[side] >= low_rank::UNINFORMED * squares_of(found, clouds_[side].scale);
    const auto is_alive = [&](Index k) {
      return is_informed && k < rank_ && found.moments[k * (width_ + 1) + width_] > low_rank::EMPTY;
    };
    Index alive = 0;
    for (Index k = 0; k < rank; ++k) alive += is_alive(k);
    if (alive >= std::min(rank, points)) return found;

    const Drawn sample(own, options.draw.size, options.draw.offset);
    const Index count = sample.side.count;
    Matrix costs = dense_cost({{sample.side, sample.side}, {}, rank, 0}, team_);
    for (Index i = 0; i < count; ++i) std::transform(costs[i], costs[i] + count, costs[i], std::negate<>());
    const Matrix members =
        cluster(std::move(costs), Buffer(sample.side.weights, count), count, options.clustering, team_).first;
    const Reals fresh = means_of(sample.side, members, rank);
    for (Index k = 0, taken = 0; k < rank; ++k) {
      if (!is_alive(k) || 2 * alive <= rank || points <= rank)
        std::copy_n(&fresh[taken++ * width_], width_, &found.means[k * width_]);
    }
    return Lloyd(problem, std::move(found.means), 1, slack, steps, team_);
  }

  double squares_of(const Lloyd& clusters, double scale) const {
    double total = 0;
    for (const double* own = clusters.moments.data(); own < clusters.moments.data() + clusters.moments.size();
         own += width_ + 1) {
      if (own[width_] > low_rank::EMPTY) total += std::inner_product(own, own + width_, own, 0.0) / own[width_];
    }
    return total / (scale * scale);
  }

  // A point is pulled from its own cluster's mean, which with no `own` clusters is its component's, to its partners'.
  void differentiate(std::size_t side, const std::optional<Lloyd>& own) const {
    const Side& points = sides_[side];
    Numbers slopes(rank_ * width_), handed(width_);
    for (Index k = 0; k < rank_; ++k) {
      for (Index t = 0; t < width_; ++t) {
        const double partners = centres_[1 - side][t] + means_[1 - side][k * width_ + t];
        slopes[k * width_ + t] =
            2 * weight_ * (centres_[side][t] + (own ? 0 : means_[side][k * width_ + t]) - sign_ * partners);
        handed[t] += missing_[side][k] * slopes[k * width_ + t];
      }
    }
    Reals mixed(rank_ * width_);
    for (Index k = 0; k < rank_; ++k) {
      for (Index t = 0; t < width_; ++t)
        mixed[k * width_ + t] = Real(kept_[side][k] * slopes[k * width_ + t] + (1 - kept_[side][k]) * handed[t]);
    }
    const Real scale = Real(2 * weight_ / clouds_[side].scale);
    team_.split(points.count, width_ * LANES, [&](Range range) {
      for (Index i = range.begin; i < range.end; ++i) {
        Real* __restrict to = clouds_[side].gradient + i * width_;
        const Real *mean = own ? &own->means[Index(own->labels[i]) * width_] : mixed.data(),
                   by = own ? scale * points.weights[i] : 0;
        for (Index t = 0; t < width_; ++t) to[t] = by * mean[t];
      }
    });
    add_mean_slopes(logits_[side], points.weights, mixed.data(), width_, clouds_[side].gradient, team_);
  }

  const std::array<Side, 2>& sides_;
  const std::array<Logits, 2>& logits_;
  const std::array<Cloud, 2>& clouds_;
  const Ending& cross_;
  const Team& team_;
  const double weight_, sign_;
  const Index rank_ = logits_[0].rank, width_ = sides_[0].width;

  Numbers g_{rank_};
  std::array<Reals, 2> origins_;
  std::array<std::vector<double>, 2> sums_;
  std::array<Numbers, 2> kept_, missing_, means_, centres_;
  // Each cloud's variance, and its sum of g |mu|^2.
  std::array<double, 2> variances_{}, squares_{};
};

}  // namespace torch_lot
