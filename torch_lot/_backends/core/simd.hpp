// Vectors of `Real`, by the compiler's vector extensions. The core is built once for each float type and
// instruction set.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <limits>
#include <numeric>
#include <type_traits>
#include <utility>
#include <vector>

#ifdef __SSE2__
// GCC 12 warns about the deliberately undefined vectors in its own AVX-512 header.
#pragma GCC diagnostic push
#ifndef __clang__
#pragma GCC diagnostic ignored "-Wmaybe-uninitialized"
#endif
#pragma GCC diagnostic ignored "-Wuninitialized"
#include <immintrin.h>
#pragma GCC diagnostic pop
#endif

namespace torch_lot {

using Real = TORCH_LOT_REAL;
using Index = std::ptrdiff_t;

#ifdef __AVX512F__
constexpr Index VECTOR_BYTES = 64;
#elif defined(__AVX2__)
constexpr Index VECTOR_BYTES = 32;
#else
constexpr Index VECTOR_BYTES = 16;
#endif
constexpr bool IS_DOUBLE = sizeof(Real) == sizeof(double);
constexpr Index LANES = VECTOR_BYTES / sizeof(Real);
// Products work on this many columns at a time.
constexpr Index PANEL = 2 * LANES;
constexpr Real EPSILON = std::numeric_limits<Real>::epsilon();
constexpr Real TINY = std::numeric_limits<Real>::min();
constexpr Real INFINITE = std::numeric_limits<Real>::infinity();
// exp of this, or of minus this, is a normal number with room to spare.
constexpr Real LEAST_EXPONENT = IS_DOUBLE ? -700 : -80;

using Word = std::conditional_t<IS_DOUBLE, std::uint64_t, std::uint32_t>;
typedef Real Vec __attribute__((vector_size(VECTOR_BYTES)));
typedef float Floats __attribute__((vector_size(VECTOR_BYTES)));
typedef double Doubles __attribute__((vector_size(VECTOR_BYTES)));
typedef Word Bits __attribute__((vector_size(VECTOR_BYTES)));

inline Index round_up(Index count, Index multiple) { return (count + multiple - 1) / multiple * multiple; }

inline Vec splat(Real value) { return value - Vec{}; }

inline Vec load(const Real* from) {
  Vec v;
  std::memcpy(&v, from, sizeof v);
  return v;
}

inline void store(Real* to, Vec v) { std::memcpy(to, &v, sizeof v); }

#ifdef __AVX512F__
#define TORCH_LOT_X86(name) _mm512_##name
#elif defined(__AVX2__)
#define TORCH_LOT_X86(name) _mm256_##name
#elif defined(__SSE2__)
#define TORCH_LOT_X86(name) _mm_##name
#endif

// `max` and `min` give their second argument if either is NaN.
#ifdef TORCH_LOT_X86
inline Floats max(Floats a, Floats b) { return TORCH_LOT_X86(max_ps)(a, b); }
inline Doubles max(Doubles a, Doubles b) { return TORCH_LOT_X86(max_pd)(a, b); }
inline Floats min(Floats a, Floats b) { return TORCH_LOT_X86(min_ps)(a, b); }
inline Doubles min(Doubles a, Doubles b) { return TORCH_LOT_X86(min_pd)(a, b); }
inline Floats sqrt(Floats v) { return TORCH_LOT_X86(sqrt_ps)(v); }
inline Doubles sqrt(Doubles v) { return TORCH_LOT_X86(sqrt_pd)(v); }
// One bit for each lane in which a > b.
#ifdef __AVX512F__
inline int lanes_above(Floats a, Floats b) { return _mm512_cmp_ps_mask(a, b, _CMP_GT_OQ); }
inline int lanes_above(Doubles a, Doubles b) { return _mm512_cmp_pd_mask(a, b, _CMP_GT_OQ); }
#else
inline int lanes_above(Floats a, Floats b) { return TORCH_LOT_X86(movemask_ps)(Floats(a > b)); }
inline int lanes_above(Doubles a, Doubles b) { return TORCH_LOT_X86(movemask_pd)(Doubles(a > b)); }
#endif
#else
template <class Vector>
inline Vector max(Vector a, Vector b) {
  return a > b ? a : b;
}
template <class Vector>
inline Vector min(Vector a, Vector b) {
  return a < b ? a : b;
}
inline Vec sqrt(Vec v) {
  for (Index lane = 0; lane < LANES; ++lane) v[lane] = std::sqrt(v[lane]);
  return v;
}
template <class Vector>
inline int lanes_above(Vector a, Vector b) {
  int lanes = 0;
  for (std::size_t lane = 0; lane < sizeof a / sizeof a[0]; ++lane) lanes |= int(a[lane] > b[lane]) << lane;
  return lanes;
}
#endif

inline Vec abs(Vec v) { return max(-v, v); }

// Merges the halves of `v` until it has `BYTES`.
template <std::size_t BYTES, class Vector, class Merge>
inline auto narrowed(Vector v, Merge merge) {
  if constexpr (sizeof v == BYTES) {
    return v;
  } else {
    typedef std::decay_t<decltype(v[0])> Half __attribute__((vector_size(sizeof(Vector) / 2)));
    Half halves[2];
    std::memcpy(halves, &v, sizeof v);
    return narrowed<BYTES>(merge(halves[0], halves[1]), merge);
  }
}

template <class Vector, class Merge>
inline auto fold(Vector v, Merge merge) {
  const auto part = narrowed<16>(v, merge);
  constexpr int last = 16 / sizeof v[0] - 1;
  return last == 1 ? merge(part[0], part[1]) : merge(merge(part[0], part[last - 1]), merge(part[1], part[last]));
}

inline Real sum(Vec v) {
  return fold(v, [](auto a, auto b) { return a + b; });
}

// out[k] += sum(vectors[k]).
template <int COUNT>
inline void add_sums(double* out, const Vec (&vectors)[COUNT]) {
#ifdef __AVX2__
  if constexpr (COUNT == 4 && !IS_DOUBLE) {
    const auto half = [&](int k) { return __m256(narrowed<32>(vectors[k], [](auto a, auto b) { return a + b; })); };
    const auto pairs = [&](int k) { return _mm256_hadd_ps(half(k), half(k + 1)); };
    const __m256 halves = _mm256_hadd_ps(pairs(0), pairs(2));
    const __m128 sums = _mm256_castps256_ps128(halves) + _mm256_extractf128_ps(halves, 1);
    return _mm256_storeu_pd(out, _mm256_loadu_pd(out) + _mm256_cvtps_pd(sums));
  }
#endif
#pragma GCC unroll 4
  for (int k = 0; k < COUNT; ++k) out[k] += double(sum(vectors[k]));
}

inline Real largest(Vec v) {
  return fold(v, [](auto a, auto b) { return a > b ? a : b; });
}

template <class Vector>
inline auto smallest(Vector v) {
  return fold(v, [](auto a, auto b) { return a < b ? a : b; });
}

// a[FIRST], b[FIRST], a[FIRST + 1], b[FIRST + 1], ...
template <std::size_t FIRST, std::size_t... LANE>
inline Vec interleaved(Vec a, Vec b, std::index_sequence<LANE...>) {
#ifdef __clang__
  return __builtin_shufflevector(a, b, (FIRST + LANE / 2 + LANE % 2 * LANES)...);
#else
  return __builtin_shuffle(a, b, Bits{(FIRST + LANE / 2 + LANE % 2 * LANES)...});
#endif
}

// Transposes a square of LANES vectors, by rounds that interleave the first half of them with the second.
inline void transpose(Vec (&rows)[LANES]) {
#pragma GCC unroll 4
  for (Index round = 1; round < LANES; round *= 2) {
    Vec mixed[LANES];
#pragma GCC unroll 8
    for (Index i = 0; i < LANES / 2; ++i) {
      mixed[2 * i] = interleaved<0>(rows[i], rows[i + LANES / 2], std::make_index_sequence<LANES>());
      mixed[2 * i + 1] = interleaved<LANES / 2>(rows[i], rows[i + LANES / 2], std::make_index_sequence<LANES>());
    }
#pragma GCC unroll 16
    for (Index i = 0; i < LANES; ++i) rows[i] = mixed[i];
  }
}

constexpr int MANTISSA_BITS = std::numeric_limits<Real>::digits - 1;
constexpr double LN_2 = 0.693147180559945309417;
// Adding this rounds to an integer, and leaves it in the lowest bits.
constexpr Real ROUNDER = Real(1.5) * Real(Word(1) << MANTISSA_BITS);

// 2^t on [-1/2, 1/2]: Taylor's series in float64, and a minimax fit in float32.
constexpr auto EXP2_SERIES = [] {
  std::array<Real, IS_DOUBLE ? 13 : 6> series{
      1, Real(0.6931470037), Real(0.2402224243), Real(0.05550733581), Real(0.009671512991), Real(0.001326472731)};
  for (std::size_t k = 1; IS_DOUBLE && k < series.size(); ++k)
    series[k] = Real(double(series[k - 1]) * LN_2 / double(k));
  return series;
}();

// exp(max(x, floor)), for x below -LEAST_EXPONENT.
inline Vec exp(Vec x, Real floor = LEAST_EXPONENT) {
  x = max(splat(floor), x);
  const Vec shifted = x * Real(1 / LN_2) + ROUNDER;
  const Vec t = x * Real(1 / LN_2) - (shifted - ROUNDER);
  Vec power = splat(EXP2_SERIES.back());
#pragma GCC unroll 16
  for (std::size_t k = EXP2_SERIES.size() - 1; k > 0; --k) power = power * t + EXP2_SERIES[k - 1];
  return Vec(Bits(power) + (Bits(shifted) << MANTISSA_BITS));
}

// log(max(x, TINY)) = e log 2 + 2 atanh((m - 1) / (m + 1)), for x = m 2^e with m within a factor sqrt(2) of 1.
inline Vec log(Vec x) {
  x = max(splat(TINY), x);
  const Bits one = Bits(splat(1));
  const Bits biased = (Bits(x) + (one - Bits(splat(Real(0.70710678118654752))))) >> MANTISSA_BITS;
  const Vec m = Vec(Bits(x) + one - (biased << MANTISSA_BITS));
  const Vec e = Vec(Bits(splat(ROUNDER)) + biased - (one >> MANTISSA_BITS)) - ROUNDER;
  const Vec s = (m - 1) / (m + 1);
  Vec series{};
#pragma GCC unroll 16
  for (int k = IS_DOUBLE ? 21 : 9; k > 0; k -= 2) series = series * (s * s) + Real(2.0 / k);
  return e * Real(LN_2) + s * series + 0 * x;  // the last term keeps NaN
}

}  // namespace torch_lot
