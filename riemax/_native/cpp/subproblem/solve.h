// Dense subproblems from input to certified answer.
//
// The twin in plain JAX is `_solve_in_jax` of subproblem/_methods/dense.py.
#pragma once

#include "certificate.h"
#include "matrix.h"

namespace riemax {
namespace {

// The largest size that is solved with one instance in each lane. Beyond it a lone instance, which
// leaves the other lanes idle, would be slow. The choice must depend on the size alone, so that an
// instance has the same answer in any batch.
constexpr Index kLargestInLanes = 80;

// Solves a group of instances side by side. Its memory serves one group after another.
template <class Real>
class Group {
  using T = Scalar<Real>;

 public:
  explicit Group(const Batch<T>& batch)
      : batch_(batch),
        n_(batch.n),
        rounding_ulps_(4 + __builtin_log2(n_)),
        a_(n_),
        secular_(n_),
        b_(n_),
        residual_(n_) {}

  void solve(Index first) {
    first_ = first;
    count_ = min<Index>(kInstances<Real>, batch_.count - first);
    load();
    normalize();
    const Real b_norm = norm(b_.data(), n_);
    const Candidate<Real> candidate = find_candidate(b_norm);
    const Measures<Real> point = measure(candidate.on_boundary, b_norm);
    store(candidate, point, judge(point, candidate, tol_, rounding_ulps_, batch_.options));
  }

 private:
  // Where each instance has its element. Spare lanes repeat the last instance.
  void locate(const Operand<T>& operand, const T** elements) const {
    for (int i = 0; i < kInstances<Real>; ++i) {
      Index instance = first_ + min(i, count_ - 1), offset = 0;
      for (Index axis = batch_.rank - 1; axis > 0; --axis) {
        offset += instance % batch_.shape[axis] * operand.strides[axis];
        instance /= batch_.shape[axis];
      }
      elements[i] = operand.data + offset + instance * operand.strides[0];
    }
  }

  Real load_number(const Operand<T>& operand) const {
    const T* elements[kInstances<Real>];
    locate(operand, elements);
    if constexpr (kIsVector<Real>) {
      Real number;
      gather(&number, elements, 0, 1);
      return number;
    } else {
      return *elements[0];
    }
  }

  void load() {
    const T* elements[kInstances<Real>];
    locate(batch_.a, elements);
    a_.load(elements, batch_.options.asymmetry);
    locate(batch_.b, elements);
    gather(b_.data(), elements, 0, n_);
    radius_ = load_number(batch_.radius);
    tol_ = load_number(batch_.tol);
    valid_ = a_.valid && all_finite(b_.data(), n_) && radius_ > 0 && is_finite(radius_) && tol_ > 0;
  }

  // To radius 1 and size about 1. An invalid instance turns to NaN, which ends its search at once.
  void normalize() {
    underflow_ = largest(b_.data(), n_) > 0 ? splat<Real>(n_ * kTiny<Real>) : Real{};
    for (Index j = 0; j < count_chunks<Real>(n_); ++j) chunks(b_.data())[j] /= radius_;
    scale_ = max(a_.scale, power_of_two(largest(b_.data(), n_)));
    scale_ = valid_ ? scale_ : splat<Real>(kNaN<Real>);
    multiply(b_.data(), 1 / scale_, n_);
    a_weight_ = a_.scale / scale_;
  }

  // Leaves its point in `secular_.x`.
  Candidate<Real> find_candidate(Real b_norm) {
    for (Index i = 0; i < padded<Real>(n_); ++i) {
      secular_.diag[i] = a_weight_ * a_.reduction.diag[i];
      secular_.off[i] = a_weight_ * a_.reduction.off[i];
      secular_.minus_c[i] = -b_[i];
    }
    a_.reduction.to_tridiagonal_basis(secular_.minus_c.data());
    const Real accuracy = max(tol_ / 8, splat<Real>(kEpsilon<Real>));
    const Candidate<Real> candidate = secular_.solve(b_norm, accuracy, batch_.options.ball);
    Real* x = secular_.x.data();
    a_.reduction.from_tridiagonal_basis(x);
    multiply(x, candidate.on_boundary ? 1 / sqrt(dot(x, x, n_)) : splat<Real>(1), n_);
    return candidate;
  }

  Measures<Real> measure(Mask<Real> on_boundary, Real b_norm) {
    const Real *x = secular_.x.data(), *b = b_.data();
    Real* r = residual_.data();
    a_.multiply(x, r);
    multiply(r, a_weight_, n_);
    add_multiple(r, splat<Real>(1), b, n_);
    const Real slope = dot(x, r, n_);
    const Real value = (slope + dot(x, b, n_)) / 2;
    Real mu = slope;
    if (batch_.options.ball) mu = on_boundary ? min(mu, Real{}) : Real{};
    add_multiple(r, -mu, x, n_);
    return {value, mu, norm(r, n_), norm(x, n_), b_norm, underflow_};
  }

  template <class Stored, class Lanes>
  void store_lanes(Stored* to, Lanes lanes) const {
    for (int i = 0; i < count_; ++i) to[first_ + i] = static_cast<Stored>(lane(lanes, i));
  }

  // Back to the units of the input.
  void store(const Candidate<Real>& candidate, const Measures<Real>& point,
             const Verdict<Real>& verdict) {
    const Results<T>& results = batch_.results;
    const Real value = scale_ * radius_ * point.value * radius_;
    const Real gap = scale_ * radius_ * verdict.gap * radius_;
    Real status = is_finite(value) ? verdict.status : splat<Real>(kNonFinite);
    status = valid_ ? status : splat<Real>(kInvalidInput);
    multiply(secular_.x.data(), radius_, n_);
    scatter(results.x + first_ * n_, secular_.x.data(), n_, count_);
    store_lanes(results.value, value);
    store_lanes(results.multiplier, scale_ * point.multiplier);
    store_lanes(results.residual, scale_ * radius_ * point.residual);
    store_lanes(results.gap, gap >= 0 ? gap : splat<Real>(kInfinity<Real>));
    store_lanes(results.hard_case, candidate.hard_case);
    store_lanes(results.on_boundary, candidate.on_boundary);
    store_lanes(results.status, status);
    if (results.lowest) store_lanes(results.lowest, scale_ * candidate.lowest);
    if (results.norm) store_lanes(results.norm, scale_ * candidate.norm);
  }

  const Batch<T>& batch_;
  const Index n_;
  const T rounding_ulps_;
  Index first_ = 0;
  int count_ = 0;
  Matrix<Real> a_;
  Secular<Real> secular_;
  Array<Real> b_, residual_;
  Real radius_ = {}, tol_ = {}, underflow_ = {};
  Real scale_ = {};     // The unit problem is the given one divided by this.
  Real a_weight_ = {};  // Its matrix is this times that of `a_`.
  Mask<Real> valid_ = {};
};

template <class Real>
void drain_in_layout(const Batch<Scalar<Real>>& batch, Queue& queue) {
  Group<Real> group(batch);
  for (Index start; (start = queue.next.fetch_add(queue.portion)) < batch.count;) {
    const Index end = min(start + queue.portion, batch.count);
    for (Index first = start; first < end; first += kInstances<Real>) group.solve(first);
  }
}

template <class T>
void drain(const Batch<T>& batch, Queue& queue) {
  if (batch.n <= kLargestInLanes) {
    drain_in_layout<Vector<T>>(batch, queue);
  } else {
    drain_in_layout<T>(batch, queue);
  }
}

template <class T>
Index group_size(Index n) {
  return n <= kLargestInLanes ? kLanes<T> : 1;
}

}  // namespace
}  // namespace riemax
