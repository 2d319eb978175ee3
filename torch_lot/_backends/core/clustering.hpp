// Kernel k-means on a small matrix of distances. The twin of `cluster` in solvers/low_rank/clustering.py.
#pragma once

#include "cloud.hpp"

namespace torch_lot {

// The number of clusters and of tries, and the key of the seed.
struct ClusteringOptions {
  Index rank, tries;
  std::uint32_t offset;
};

// One try. The padding of `distances` and of `weights` is zero.
class Clustering {
 public:
  Clustering(const Matrix& distances, const Real* weights, Index count, const bool* alive,
             const ClusteringOptions& options)
      : members(options.rank, count),
        distances_(distances),
        weights_(weights),
        count_(count),
        alive_(alive),
        options_(options) {}

  // `farthest` is each point's largest distance, plus 1.
  void run(Index attempt, const Buffer& farthest) {
    seed(attempt, farthest);
    for (Index step = 0; step < low_rank::LLOYD_STEPS; ++step) reassign();
  }

  // The mass that each point gives each cluster.
  Matrix members;
  double scatter = 0;

 private:
  static constexpr Real NEGLIGIBLE = Real(1e-8);

  // Greedy k-means++, whose candidates have the largest distance x weight / an exponential random number.
  void seed(Index attempt, const Buffer& farthest) {
    Buffer nearest(farthest, length_), urgency(count_, Real(1));
    std::vector<std::uint32_t> places(static_cast<std::size_t>(count_));
    for (std::uint32_t i = 0, place = 0; i < places.size(); ++i) places[i] = place += weights_[i] > 0;
    const bool peels = attempt == 0 && options_.tries > 1;
    if (peels) {
      multiply({weights_, 0, 1}, RightFactor::of(distances_), 1, length_, count_, nearest, 0);
      const Real half_mean = dot(nearest, weights_, length_) / 2;
      for (Index j = 0; j < length_; ++j) scores_[0][j] = nearest[j] = std::max(nearest[j] - half_mean, Real(0));
    }
    for (Index k = peels; k < options_.rank; ++k) {
      const std::uint32_t key = std::uint32_t(k * options_.tries + attempt) * GOLDEN_STEP + options_.offset;
      Real* __restrict race = urgency;
      for (std::size_t i = 0; i < places.size(); ++i) race[i] = Real(uniform(places[i] + key));
      std::fill(race + count_, race + length_, Real(0.5));
      for (Index j = 0; j < length_; j += LANES) {
        store(race + j, load(nearest + j) * (load(weights_ + j) / -log(load(race + j))));
      }
      Index choice = 0;
      Real least = INFINITE;
      for (Index turn = 0; turn < std::min(peels ? low_rank::PEELING_CANDIDATES : low_rank::SEED_CANDIDATES, count_);
           ++turn) {
        const Index candidate = take_largest(race);
        if (candidate < 0) break;
        Vec left_over{};
        for (Index j = 0; j < length_; j += LANES) {
          left_over += min(load(distances_[candidate] + j), load(nearest + j)) * load(weights_ + j);
        }
        if (sum(left_over) < least) least = sum(left_over), choice = candidate;
      }
      for (Index j = 0; j < length_; j += LANES) {
        store(scores_[k] + j, load(distances_[choice] + j));
        store(nearest + j, min(load(distances_[choice] + j), load(nearest + j)));
      }
    }
  }

  // The place of the largest value, which becomes 0; or -1 if none is positive.
  Index take_largest(Real* values) const {
    Vec peaks{};
    for (Index j = 0; j < length_; j += LANES) peaks = max(load(values + j), peaks);
    const Vec peak = splat(largest(peaks));
    for (Index j = 0; peak[0] > 0 && j < length_; j += LANES) {
      const int reached = ~lanes_above(peak, load(values + j)) & lanes_above(load(values + j), Vec{});
      if (!reached) continue;
      const Index place = j + __builtin_ctz(unsigned(reached));
      values[place] = 0;
      return place;
    }
    return -1;
  }

  // Ties share a point, and a trace of every point keeps an empty cluster defined.
  void reassign() {
    Buffer unit(count_), traces(count_);
    for (Index j = 0; j < length_; j += LANES) {
      Vec least = splat(INFINITE), ties = splat(Real(options_.rank) * Real(low_rank::TRACE));
      for (Index k = 0; k < options_.rank; ++k) least = is_alive(k) ? min(load(scores_[k] + j), least) : least;
      for (Index k = 0; k < options_.rank; ++k) {
        const Vec is_tied = load(scores_[k] + j) <= least ? splat(is_alive(k)) : Vec{};
        store(members[k] + j, is_tied);
        ties += is_tied;
      }
      store(unit + j, load(weights_ + j) / ties);
      store(traces + j, load(unit + j) * Real(low_rank::TRACE));
    }
    scatter = 0;
    SparseRow hard;
    for (Index k = 0; k < options_.rank; ++k) {
      Real *row = members[k], *score = scores_[k];
      Vec sizes{}, products{};
      for (Index j = 0; j < length_; j += LANES) {
        store(row + j, load(row + j) * load(unit + j) + load(traces + j));
        sizes += load(row + j);
      }
      // The traces are left out, unless they are much of what the cluster has.
      hard.assign(row, length_, NEGLIGIBLE * sum(sizes) / Real(count_));
      hard.times(distances_[0], distances_.stride, length_, score);
      for (Index j = 0; j < length_; j += LANES) products += load(row + j) * load(score + j);
      const Real inverse = 1 / sum(sizes), own = sum(products) * inverse;
      for (Index j = 0; j < length_; j += LANES) store(score + j, (load(score + j) - own / 2) * inverse);
      scatter += double(own);
    }
  }

  bool is_alive(Index k) const { return !alive_ || alive_[k]; }

  const Matrix& distances_;
  const Real* weights_;
  Index count_, length_ = distances_.width;
  const bool* alive_;
  const ClusteringOptions& options_;
  Matrix scores_{options_.rank, count_};
};

// The members of the best of a few tries.
inline Matrix cluster(const Matrix& distances, const Real* weights, Index count, const bool* alive,
                      const ClusteringOptions& options, const Team& team) {
  Buffer farthest(count, Real(0));
  for (Index i = 0; i < count; ++i) {
    for (Index j = 0; weights[i] > 0 && j < distances.width; j += LANES) {
      store(farthest + j, max(load(farthest + j), load(distances[i] + j) + 1));
    }
  }
  std::vector<Clustering> tries;
  for (Index attempt = 0; attempt < options.tries; ++attempt)
    tries.emplace_back(distances, weights, count, alive, options);
  team.split(options.tries, low_rank::LLOYD_STEPS * count * count, [&](Range attempts) {
    for (Index attempt = attempts.begin; attempt < attempts.end; ++attempt)
      tries[std::size_t(attempt)].run(attempt, farthest);
  });
  const auto is_better = [](const Clustering& one, const Clustering& other) { return one.scatter < other.scatter; };
  return std::move(std::min_element(tries.begin(), tries.end(), is_better)->members);
}

}  // namespace torch_lot
