// Singular values and eigenvalues of small matrices, one in each lane, by Jacobi's rotations.
//
// Demmel and Veselić, Jacobi's method is more accurate than QR (1992).
//
// The twins in plain JAX are in _linalg/small_spectra.py.
#pragma once

#include "array.h"

namespace riemax {
namespace {

constexpr int kMostSweeps = 40;  // Convergence is quadratic, and takes under ten.

// It diagonalises the matrix `[[first, coupling], [coupling, second]]`, in the lanes that need it.
// The others keep their bits.
template <class Real>
struct Rotation {
  Rotation(Real first, Real second, Real coupling, Mask<Real> needed) {
    const Real half = (second - first) / 2, root = sqrt(square(half) + square(coupling));
    tangent = needed ? coupling / (half < 0 ? half - root : half + root) : Real{};
    cosine = 1 / sqrt(1 + square(tangent));
    sine = cosine * tangent;
  }

  void turn(Real* x, Real* y, Index length) const {
    for (Index k = 0; k < length; ++k) {
      const Real old = x[k];
      x[k] = cosine * old - sine * y[k];
      y[k] = sine * old + cosine * y[k];
    }
  }

  Real tangent, cosine, sine;
};

// Calls `rotate(i, j)` for each pair, and returns whether any has changed something. Neighbouring
// pairs share no index, so their slow square roots overlap.
template <class Real, class Rotate>
bool sweep(Index n, Rotate rotate) {
  Mask<Real> changed = {};
  for (Index sum = 1; sum < 2 * n - 2; ++sum) {
    for (Index i = max<Index>(0, sum - n + 1); 2 * i < sum; ++i) changed |= rotate(i, sum - i);
  }
  return any(changed);
}

// A matrix in each lane, scaled to a size near 1, and the product of the rotations so far.
template <class T>
struct Lanes {
  using Real = Vector<T>;

  explicit Lanes(const Decompositions<T>& batch)
      : batch(batch),
        n(batch.columns),
        m(batch.length),
        a(n * m),
        turned(n * n),
        values(n),
        places(n) {}

  // Spare lanes repeat the last instance. Each column is reversed.
  void read(Index first_instance, Index end) {
    first = first_instance;
    count = min<Index>(kLanes<T>, end - first);
    const T* instances[kLanes<T>];
    for (int i = 0; i < kLanes<T>; ++i)
      instances[i] = batch.a + (first + min(i, count - 1)) * n * m;
    for (Index j = 0; j < n; ++j) gather(column(j), instances, j * m, m);
    scale = power_of_two(largest(a.data(), n * m));
    multiply(a.data(), 1 / scale, n * m);
    poison = all_finite(a.data(), n * m) ? Real{} : splat<Real>(kNaN<T>);
    for (Index i = 0; i < n * n; ++i) turned[i] = poison;
    for (Index i = 0; i < n; ++i) turned[i * n + i] += 1;
  }

  Real* column(Index j) const { return a.data() + j * m; }

  // The largest comes first. If an entry was not finite, all are NaN.
  void write_values() {
    for (Index j = 0; j < n; ++j) values[j] += poison;
    for (Index j = 0; j < n; ++j) {
      places[j] = Real{};
      for (Index k = 0; k < n; ++k) {
        const Mask<Real> is_before = k < j ? !(values[k] < values[j]) : values[k] > values[j];
        places[j] += is_before ? splat<Real>(1) : Real{};
      }
      for (int i = 0; i < count; ++i) batch.values[row(i, j)] = scale[i] * values[j][i];
    }
  }

  // Vectors of this length, in the order of the values. They are read backwards if `Reversed`.
  template <bool Reversed>
  void write_vectors(T* to, const Real* vectors, Index length) const {
    constexpr int kWidth = kLanes<T>;
    for (Index j = 0; j < n; ++j, vectors += length) {
      const auto entry = [=](Index k) { return vectors[Reversed ? length - 1 - k : k]; };
      T* rows[kWidth];
      for (int i = 0; i < count; ++i) rows[i] = to + row(i, j) * length;
      Index k = 0;
      for (; k + kWidth <= length; k += kWidth) {
        Real block[kWidth];
        for (int i = 0; i < kWidth; ++i) block[i] = entry(k + i);
        transpose(block);
        for (int i = 0; i < count; ++i) std::memcpy(rows[i] + k, block + i, sizeof(Real));
      }
      for (; k < length; ++k) {
        for (int i = 0; i < count; ++i) rows[i][k] = entry(k)[i];
      }
    }
  }

  Index row(int lane, Index j) const { return (first + lane) * n + Index(places[j][lane]); }

  const Decompositions<T>& batch;
  const Index n, m;
  Array<Real> a, turned, values, places;
  Index first = 0;
  int count = 0;
  Real scale = {}, poison = {};
};

// Each rotation makes two columns orthogonal. When all are, their lengths are the singular values.
template <class T>
void decompose(const Decompositions<T>& batch, Index first, Index end) {
  using Real = Vector<T>;
  Lanes<T> lanes(batch);
  const Index n = lanes.n, m = lanes.m;
  const Array<Real> squares(n);

  const auto rotate = [&](Index i, Index j) {
    const Real overlap = dot(lanes.column(i), lanes.column(j), m);
    const Real rounding = square(kEpsilon<T>) * (16 + m / 4) * squares[i] * squares[j];
    const Mask<Real> needed = square(overlap) > max(rounding, splat<Real>(kTiny<T>));
    if (!any(needed)) return needed;

    const Rotation<Real> rotation(squares[i], squares[j], overlap, needed);
    rotation.turn(lanes.column(i), lanes.column(j), m);
    if (batch.right) rotation.turn(&lanes.turned[i * n], &lanes.turned[j * n], n);
    squares[i] = abs(squares[i] - rotation.tangent * overlap);
    squares[j] = abs(squares[j] + rotation.tangent * overlap);
    return needed;
  };

  for (; first < end; first += kLanes<T>) {
    lanes.read(first, end);
    for (int sweeps = 0; sweeps < kMostSweeps; ++sweeps) {
      for (Index j = 0; j < n; ++j) squares[j] = dot(lanes.column(j), lanes.column(j), m);
      if (!sweep<Real>(n, rotate)) break;
    }
    for (Index j = 0; j < n; ++j) {
      const Real length = lanes.values[j] = norm(lanes.column(j), m) + lanes.poison;
      multiply(lanes.column(j), length < kTiny<T> ? Real{} : 1 / length, m);
    }
    lanes.write_values();
    lanes.template write_vectors<true>(batch.left, lanes.a.data(), m);
    if (batch.right) lanes.template write_vectors<false>(batch.right, lanes.turned.data(), n);
  }
}

// Of symmetric matrices. Each rotation clears a pair of entries off the diagonal.
template <class T>
void diagonalize(const Decompositions<T>& batch, Index first, Index end) {
  using Real = Vector<T>;
  Lanes<T> lanes(batch);
  const Index n = lanes.n;
  const auto entry = [&](Index i, Index j) -> Real& { return lanes.column(j)[n - 1 - i]; };

  const auto rotate = [&](Index i, Index j) {
    const Real coupling = entry(i, j), first = entry(i, i), second = entry(j, j);
    // The matrix has a size near 1, so these add up to less than an ulp of it.
    const Mask<Real> needed = abs(coupling) > kEpsilon<T> / (2 * n);
    if (!any(needed)) return needed;

    const Rotation<Real> rotation(first, second, coupling, needed);
    rotation.turn(lanes.column(i), lanes.column(j), n);
    rotation.turn(&lanes.turned[i * n], &lanes.turned[j * n], n);
    entry(i, i) = first - rotation.tangent * coupling;
    entry(j, j) = second + rotation.tangent * coupling;
    entry(i, j) = entry(j, i) = needed ? Real{} : coupling;
    for (Index k = 0; k < n; ++k) {
      entry(i, k) = entry(k, i);
      entry(j, k) = entry(k, j);
    }
    return needed;
  };

  for (; first < end; first += kLanes<T>) {
    lanes.read(first, end);
    for (int sweeps = 0; sweeps < kMostSweeps && sweep<Real>(n, rotate);) ++sweeps;
    for (Index j = 0; j < n; ++j) lanes.values[j] = entry(j, j);
    lanes.write_values();
    lanes.template write_vectors<false>(batch.left, lanes.turned.data(), n);
  }
}

}  // namespace
}  // namespace riemax
