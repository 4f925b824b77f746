// `w = alpha (A v / unit) + beta u` and `v'w` for a symmetric matrix of a few diagonals: the first
// half of a step of Lanczos's method or of conjugate gradients, in one pass over memory.
//
// The twin in plain JAX is in _linalg/banded_product.py.
#pragma once

#include "narrow.h"

namespace riemax {
namespace {

// One row, near an edge of the matrix. Returns its term of `v'w`.
template <class T>
T banded_row(const BandedProduct<T>& product, Index i) {
  const auto [n, count, diagonals, unit, alpha, beta, v, u, w] = product;
  T sum = 0;
  for (Index k = 0; k < count; ++k) {
    const auto [values, offset] = diagonals[k];
    if (i + offset < n) sum += values[i] * v[i + offset];
    if (offset > 0 && i >= offset) sum += values[i - offset] * v[i - offset];
  }
  w[i] = alpha * (sum / unit) + beta * u[i];
  return v[i] * w[i];
}

// A vector of rows that all the diagonals cross.
template <class T>
[[gnu::always_inline]] inline Vector<T> banded_rows(const BandedProduct<T>& product, Index i) {
  constexpr Index kAhead =
      32 * kLanes<T>;  // The processor's own prefetching loses so many streams.
  const auto [n, count, diagonals, unit, alpha, beta, v, u, w] = product;
  const Index ahead = min(i + kAhead, n - 1);
  Vector<T> sum = {};
  for (Index k = 0; k < count; ++k) {
    const auto [values, offset] = diagonals[k];
    __builtin_prefetch(values + ahead);
    sum += load(values + i) * load(v + i + offset);
    if (offset > 0) sum += load(values + i - offset) * load(v + i - offset);
  }
  __builtin_prefetch(u + ahead);
  __builtin_prefetch(w + ahead, 1);
  const Vector<T> entries = alpha * (sum / unit) + beta * load(u + i);
  store(w + i, entries);
  return load(v + i) * entries;
}

template <class T>
T multiply_banded(const BandedProduct<T>& shared, Index first, Index end) {
  const BandedProduct<T> product = shared;  // No store can change a copy.
  Index reach = 0;
  for (Index k = 0; k < product.count; ++k) reach = max(reach, product.diagonals[k].offset);

  // Sums of short sums round less.
  Vector<T> total = {};
  for (Index i = first; i < end;) {
    Vector<T> sum = {};
    for (Index terms = 0; terms < kRun && i < end; ++terms) {
      if (i >= reach && i + kLanes<T> <= min(end, product.n - reach)) {
        sum += banded_rows(product, i);
        i += kLanes<T>;
      } else {
        sum[0] += banded_row(product, i++);
      }
    }
    total += sum;
  }
  return sum_of<T>(total);
}

}  // namespace
}  // namespace riemax
