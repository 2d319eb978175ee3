// Working memory, padded so that loops can go a whole panel at a time.
#pragma once

#include <cstdlib>
#include <memory>
#include <new>

#ifdef __linux__
#include <sys/mman.h>
#endif

#include "simd.hpp"

namespace torch_lot {

constexpr std::size_t CACHE_LINE = 64, HUGE_PAGE = 1 << 21;

// `size` numbers and their padding, not initialised.
class Buffer {
 public:
  explicit Buffer(Index size = 0) : size_(round_up(size, PANEL)) {
    if (size == 0) return;
    const std::size_t bytes = std::size_t(size_) * sizeof(Real);
    const bool is_huge = bytes >= 4 * HUGE_PAGE;
    // Aligning by hand is much faster than posix_memalign on small blocks.
    const std::size_t alignment = is_huge ? HUGE_PAGE : CACHE_LINE;
    std::size_t space = bytes + alignment;
    void* start = std::malloc(space);
    if (!start) throw std::bad_alloc();
    block_.reset(start);
    data_ = static_cast<Real*>(std::align(alignment, bytes, start, space));
#ifdef MADV_HUGEPAGE
    if (is_huge) madvise(data_, bytes, MADV_HUGEPAGE);  // page faults would cost more than the arithmetic
#endif
  }

  Buffer(Index size, Real value) : Buffer(size) { fill(value); }

  Buffer(const Real* from, Index size, Real padding = 0) : Buffer(size) {
    std::fill(std::copy_n(from, size, data_), data_ + size_, padding);
  }

  void fill(Real value) { std::fill_n(data_, size_, value); }
  void assign(const Buffer& other) { std::copy_n(other.data_, size_, data_); }
  Index padded_size() const { return size_; }
  Real* data() const { return data_; }
  operator Real*() const { return data_; }

 private:
  struct Free {
    void operator()(void* block) const { std::free(block); }
  };
  Index size_;
  std::unique_ptr<void, Free> block_;
  Real* data_ = nullptr;
};

// Rows of `width` numbers, not initialised. The stride is an odd number of panels, so that the rows of a column
// do not compete for one set of the cache.
class Matrix {
 public:
  Matrix(Index rows = 0, Index columns = 0)
      : width(round_up(columns, PANEL)), stride(width | PANEL), data_(rows * stride) {}

  // A copy, padded with zeros.
  Matrix(const Real* from, Index rows, Index columns) : Matrix(rows, columns) { assign(from, columns, rows, columns); }

  void assign(const Real* from, Index from_stride, Index rows, Index columns) {
    const Index whole = columns / PANEL * PANEL;
    for (Index i = 0; i < rows; ++i) {
      const Real* source = from + i * from_stride;
      Real* row = (*this)[i];
      for (Index j = 0; j < whole; j += PANEL) {
        store(row + j, load(source + j));
        store(row + j + LANES, load(source + j + LANES));
      }
      for (Index j = whole; j < round_up(columns, PANEL); ++j) row[j] = j < columns ? source[j] : 0;
    }
  }

  void fill(Real value) { data_.fill(value); }
  Real* operator[](Index row) const { return data_.data() + row * stride; }

  Index width, stride;

 private:
  Buffer data_;
};

}  // namespace torch_lot
