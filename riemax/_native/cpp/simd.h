// Portable vector types, and arithmetic that reads the same for a vector and for a number.
//
// Everything here has internal linkage. The solver is compiled once for each instruction set, and
// the linker must not let one copy use another's functions.
#pragma once

#include <cstring>
#include <limits>
#include <type_traits>
#include <utility>

#include "interface.h"

namespace riemax {
namespace {

#if defined(__AVX512F__)
constexpr int kVectorBytes = 64;
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32;
#else
constexpr int kVectorBytes = 16;
#endif

template <class T>
struct VectorOf {
  typedef T type __attribute__((vector_size(kVectorBytes)));
};
template <class T>
using Vector = typename VectorOf<T>::type;
template <class T>
constexpr int kLanes = kVectorBytes / sizeof(T);

// A `Real` is float, double or a vector of either. `Scalar` is the type of one lane.
template <class Real>
using Scalar =
    std::conditional_t<std::is_same_v<Real, float> || std::is_same_v<Real, Vector<float>>, float,
                       double>;
template <class Real>
constexpr bool kIsVector = !std::is_floating_point_v<Real>;
// The result of a comparison. Combine masks with `&&`, `||` and `!`, and choose with `?:`.
template <class Real>
using Mask = decltype(Real{} < Real{});

template <class Real>
constexpr Scalar<Real> kEpsilon = std::numeric_limits<Scalar<Real>>::epsilon();
template <class Real>
constexpr Scalar<Real> kTiny = std::numeric_limits<Scalar<Real>>::min();
template <class Real>
constexpr Scalar<Real> kInfinity = std::numeric_limits<Scalar<Real>>::infinity();
template <class Real>
constexpr Scalar<Real> kNaN = std::numeric_limits<Scalar<Real>>::quiet_NaN();

// A sum of squares below this may have lost digits to underflow. Beside 1 its root is far below an
// ulp.
template <class Real>
constexpr Scalar<Real> kNegligibleSquare = kTiny<Real> / kEpsilon<Real> / kEpsilon<Real>;

// The same number in every lane.
template <class Real>
Real splat(Scalar<Real> x) {
  return x - Real{};
}

template <class Real>
auto lane(Real x, [[maybe_unused]] int i) {
  if constexpr (std::is_arithmetic_v<Real>) {
    return x;
  } else {
    return x[i];
  }
}

// 0, 1, 2 and so on.
template <class V>
V lane_numbers() {
  V numbers;
  for (int i = 0; i < kLanes<Scalar<V>>; ++i) numbers[i] = i;
  return numbers;
}

template <class M>
bool any(M mask) {
  auto found = lane(mask, 0);
  for (unsigned i = 1; i < sizeof(mask) / sizeof(found); ++i) found |= lane(mask, i);
  return found;
}

// If either argument is NaN, `min` and `max` return the second.
template <class Real>
Real min(Real x, Real y) {
  return x < y ? x : y;
}

template <class Real>
Real max(Real x, Real y) {
  return x > y ? x : y;
}

template <class Real>
Real square(Real x) {
  return x * x;
}

template <class Real>
Real sqrt(Real x) {
  if constexpr (std::is_same_v<Real, float>) {
    return __builtin_sqrtf(x);
  } else if constexpr (std::is_same_v<Real, double>) {
    return __builtin_sqrt(x);
  } else {
    Real root;
    for (int i = 0; i < kLanes<Scalar<Real>>; ++i) root[i] = sqrt(x[i]);
    return root;
  }
}

// Applies a function of integers to the bits of x and y.
template <class Real, class Function>
Real on_bits(Real x, Real y, Function function) {
  using Word = std::conditional_t<sizeof(Scalar<Real>) == 4, std::uint32_t, std::uint64_t>;
  std::conditional_t<kIsVector<Real>, Vector<Word>, Word> x_bits, y_bits;
  std::memcpy(&x_bits, &x, sizeof x);
  std::memcpy(&y_bits, &y, sizeof y);
  x_bits = function(x_bits, y_bits);
  std::memcpy(&x, &x_bits, sizeof x);
  return x;
}

template <class Real>
Real abs(Real x) {
  return on_bits(x, splat<Real>(-0.0f), [](auto x, auto sign) { return x & ~sign; });
}

template <class Real>
Mask<Real> is_finite(Real x) {
  return abs(x) < kInfinity<Real>;
}

// A power of two near x >= 0, with a finite reciprocal. Scaling by it adds no rounding error.
template <class Real>
Real power_of_two(Real x) {
  x = min(max(x, splat<Real>(kTiny<Real>)), splat<Real>(1 / kTiny<Real>));
  return on_bits(x, splat<Real>(kInfinity<Real>), [](auto x, auto mask) { return x & mask; });
}

template <int Run, bool Odd, class V, int... I>
V interleave(V x, V y, std::integer_sequence<int, I...>) {
  // Where lane i comes from, counting the lanes of x and then those of y.
  constexpr auto source = [](int i) {
    return (i & ~Run) + (Odd ? Run : 0) + (i & Run ? kLanes<Scalar<V>> : 0);
  };
#if defined(__clang__)
  return __builtin_shufflevector(x, y, source(I)...);
#else
  return __builtin_shuffle(x, y, Mask<V>{source(I)...});
#endif
}

// Takes runs of `Run` lanes from x and y in turns: their even runs, or their odd ones.
template <int Run, bool Odd, class V>
V interleave(V x, V y) {
  return interleave<Run, Odd>(x, y, std::make_integer_sequence<int, kLanes<Scalar<V>>>{});
}

// Transposes a square block of vectors, by swapping ever smaller blocks across its diagonal.
template <class V, int Run = kLanes<Scalar<V>> / 2>
[[gnu::always_inline]] inline void transpose(V* rows) {
#pragma GCC unroll 16
  for (int i = 0; i < kLanes<Scalar<V>>; ++i) {
    if (i & Run) continue;
    const V upper = rows[i], lower = rows[i + Run];
    rows[i] = interleave<Run, false>(upper, lower);
    rows[i + Run] = interleave<Run, true>(upper, lower);
  }
  if constexpr (Run > 1) transpose<V, Run / 2>(rows);
}

// Combines the first `Count` lanes of x into a number, as a tree. For a count of 1, x stays whole.
template <int Count, class V, class Combine>
auto fold(V x, [[maybe_unused]] Combine combine) {
  if constexpr (Count == 1) {
    return x;
  } else {
    x = combine(x, interleave<Count / 2, true>(x, x));
    return lane(fold<Count / 2>(x, combine), 0);
  }
}

}  // namespace
}  // namespace riemax
