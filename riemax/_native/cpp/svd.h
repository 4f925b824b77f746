// Singular value decompositions of small matrices, one in each lane, by one-sided Jacobi rotations.
//
// Each rotation makes two columns orthogonal. When all are, their lengths are the singular values.
// Demmel and Veselić, Jacobi's method is more accurate than QR (1992).
//
// The twins in plain JAX are in _linalg/small_svd.py.
#pragma once

#include "array.h"

namespace riemax {
namespace {

constexpr int kMostSweeps = 40;  // Convergence is quadratic, and takes under ten.

template <class T>
class Jacobi {
  using Real = Vector<T>;

 public:
  explicit Jacobi(const Decompositions<T>& batch)
      : batch_(batch),
        n_(batch.columns),
        m_(batch.length),
        a_(n_ * m_),
        right_(n_ * n_),
        squares_(n_),
        order_(n_) {}

  // Spare lanes repeat the last instance.
  void decompose(Index first, int count) {
    const T* instances[kLanes<T>];
    for (int i = 0; i < kLanes<T>; ++i)
      instances[i] = batch_.a + (first + min(i, count - 1)) * n_ * m_;
    for (Index j = 0; j < n_; ++j) gather(column(j), instances, j * m_, m_);
    const Real scale = power_of_two(largest(a_.data(), n_ * m_));
    multiply(a_.data(), 1 / scale, n_ * m_);
    for (Index i = 0; i < n_ * n_; ++i) right_[i] = splat<Real>(i % (n_ + 1) == 0);

    for (int sweeps = 0; sweeps < kMostSweeps && sweep();) ++sweeps;
    write(first, count, scale);
  }

 private:
  Real* column(Index j) const { return a_.data() + j * m_; }

  // Returns whether it has changed anything. Neighbouring pairs share no column, so their slow
  // square roots overlap.
  bool sweep() {
    for (Index j = 0; j < n_; ++j) squares_[j] = dot(column(j), column(j), m_);
    Mask<Real> changed = {};
    for (Index sum = 1; sum < 2 * n_ - 2; ++sum) {
      for (Index i = max<Index>(0, sum - n_ + 1); 2 * i < sum; ++i) changed |= rotate(i, sum - i);
    }
    return any(changed);
  }

  // A lane whose columns are orthogonal keeps its bits, whatever the other lanes need.
  Mask<Real> rotate(Index i, Index j) {
    const Real overlap = dot(column(i), column(j), m_);
    const Real rounding = square(kEpsilon<T>) * (16 + m_ / 4) * squares_[i] * squares_[j];
    const Mask<Real> needed = square(overlap) > max(rounding, splat<Real>(kTiny<T>));
    if (!any(needed)) return needed;

    const Real half = (squares_[j] - squares_[i]) / 2, root = sqrt(square(half) + square(overlap));
    const Real tangent = needed ? overlap / (half < 0 ? half - root : half + root) : Real{};
    const Real cosine = 1 / sqrt(1 + square(tangent)), sine = cosine * tangent;
    const auto turn = [=](Real* x, Real* y, Index length) {
      for (Index k = 0; k < length; ++k) {
        const Real old = x[k];
        x[k] = cosine * old - sine * y[k];
        y[k] = sine * old + cosine * y[k];
      }
    };
    turn(column(i), column(j), m_);
    turn(right_.data() + i * n_, right_.data() + j * n_, n_);
    squares_[i] = abs(squares_[i] - tangent * overlap);
    squares_[j] = abs(squares_[j] + tangent * overlap);
    return needed;
  }

  // The largest value comes first. If one is not finite, all results are NaN.
  void write(Index first, int count, Real scale) {
    const Real poison = all_finite(a_.data(), n_ * m_) ? Real{} : splat<Real>(kNaN<T>);
    Array<Real>& lengths = squares_;
    for (Index j = 0; j < n_; ++j) {
      lengths[j] = norm(column(j), m_) + poison;
      multiply(column(j), lengths[j] < kTiny<T> ? Real{} : 1 / lengths[j], m_);
    }
    for (Index j = 0; j < n_; ++j) {
      Real place = {};
      for (Index k = 0; k < n_; ++k) {
        place +=
            (k < j ? !(lengths[k] < lengths[j]) : lengths[k] > lengths[j]) ? place * 0 + 1 : Real{};
      }
      order_[j] = place;
    }

    for (int i = 0; i < count; ++i) {
      for (Index j = 0; j < n_; ++j) {
        const Index row = (first + i) * n_ + Index(order_[j][i]);
        batch_.values[row] = scale[i] * lengths[j][i];
        // `gather` has reversed each column.
        for (Index k = 0; k < m_; ++k) batch_.left[row * m_ + k] = column(j)[m_ - 1 - k][i];
        for (Index k = 0; k < n_; ++k)
          batch_.right[row * n_ + k] = right_[j * n_ + k][i] + poison[i];
      }
    }
  }

  const Decompositions<T>& batch_;
  const Index n_, m_;
  Array<Real> a_, right_, squares_, order_;
};

template <class T>
void decompose(const Decompositions<T>& batch, Index first, Index end) {
  Jacobi<T> jacobi(batch);
  for (; first < end; first += kLanes<T>)
    jacobi.decompose(first, min<Index>(kLanes<T>, end - first));
}

}  // namespace
}  // namespace riemax
