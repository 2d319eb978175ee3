// Anderson acceleration with a safeguard. The twin of solvers/sinkhorn/anderson.py.
#pragma once

#include "algebra.hpp"
#include "call.hpp"

namespace torch_lot {

class Anderson {
 public:
  explicit Anderson(const Buffer& weights)
      : weights_(weights),
        length_(weights.padded_size()),
        residual_changes_(MEMORY, length_),
        image_changes_(MEMORY, length_),
        rows_(ROWS, length_) {
    rows_.fill(0);
  }

  // Replaces `point`, whose error is `error` and which the map sends to `image`, by the next one.
  void step(Real* point, const Real* image, Real error) {
    Real *residual = rows_[RESIDUAL], *last_image = rows_[IMAGE], *weighted = rows_[WEIGHTED], *jump = rows_[JUMP];
    const bool is_setback = has_past_ && error > Real(sinkhorn::SETBACK) * best_error_;
    if (error < best_error_ || !has_past_) best_error_ = error, std::copy_n(image, length_, rows_[BEST_IMAGE]);
    if (!has_past_) known_ = 0, slot_ = -1;
    const Index slot = std::max<Index>(slot_, 0);
    for (Index j = 0; j < length_; j += LANES) {
      const Vec found = load(image + j) - load(point + j), change = found - load(residual + j);
      store(residual_changes_[slot] + j, change);
      store(image_changes_[slot] + j, load(image + j) - load(last_image + j));
      store(residual + j, found);
      store(last_image + j, load(image + j));
      store(weighted + j, found * load(weights_ + j));
      store(jump + j, change * load(weights_ + j));
    }
    known_ = std::max(known_, slot_ + 1);
    slot_ = (slot_ + 1) % MEMORY;
    has_past_ = !is_setback;
    if (is_setback) return void(std::copy_n(rows_[BEST_IMAGE], length_, point));

    for (Index k = 0; k < known_; ++k) {
      gram_[k * MEMORY + slot] = gram_[slot * MEMORY + k] = dot(jump, residual_changes_[k], length_);
    }
    extrapolate(weighted, jump);
    Vec peaks{};
    for (Index j = 0; j < length_; j += LANES) peaks = max(abs(load(jump + j)), peaks);
    const Real scale = std::min(Real(sinkhorn::JUMP) / largest(peaks), Real(1));
    const bool is_uphill = dot(weighted, residual, length_) - scale * dot(weighted, jump, length_) > 0;
    std::copy_n(image, length_, point);
    add_scaled(point, is_uphill ? -scale : scale, jump, length_);
  }

 private:
  static constexpr Index MEMORY = sinkhorn::MEMORY;
  enum Row { RESIDUAL, IMAGE, BEST_IMAGE, WEIGHTED, JUMP, ROWS };

  // The mix of past changes that best cancels the residual, by Gauss-Jordan on the normal equations.
  void extrapolate(const Real* weighted_residual, Real* jump) {
    const Index size = known_, stride = size + 1;
    double system[MEMORY * (MEMORY + 1)];
    for (Index k = 0; k < size; ++k) {
      std::copy_n(gram_ + k * MEMORY, size, system + k * stride);
      system[k * stride + k] += sinkhorn::ANDERSON_RIDGE * system[k * stride + k] + sinkhorn::LEAST_RIDGE;
      system[k * stride + size] = dot(weighted_residual, residual_changes_[k], length_);
    }
    for (Index k = 0; k < size; ++k) {
      const double inverse = 1 / system[k * stride + k];
      for (Index t = k + 1; t <= size; ++t) system[k * stride + t] *= inverse;
      for (Index l = 0; l < size; ++l) {
        for (Index t = k + 1; l != k && t <= size; ++t)
          system[l * stride + t] -= system[l * stride + k] * system[k * stride + t];
      }
    }
    std::fill_n(jump, length_, Real(0));
    for (Index k = 0; k < size; ++k) {
      const Real mix = Real(system[k * stride + size]);
      if (std::isfinite(mix)) add_scaled(jump, mix, image_changes_[k], length_);
    }
  }

  const Real* weights_;
  Index length_;
  Matrix residual_changes_, image_changes_, rows_;
  double gram_[MEMORY * MEMORY] = {};
  Index known_ = 0, slot_ = -1;
  Real best_error_ = INFINITE;
  bool has_past_ = false;
};

}  // namespace torch_lot
