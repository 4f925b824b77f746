// The bound on the distance to the optimal value, and the verdict that follows from it.
//
// This is `certify_candidate` of subproblem/_certificate.py, which derives the formulas.
#pragma once

#include "secular.h"

namespace riemax {
namespace {

// The values of `rx.Status`.
enum Status { kConverged = 0, kStalled = 2, kNonFinite = 3, kInvalidInput = 4, kUncertified = 6 };

// What one fresh product tells of a point.
template <class Real>
struct Measures {
  Real value;
  Real multiplier;
  Real residual;
  Real x_norm;
  Real b_norm;
  Real underflow;  // What the value and the gap may lose to it.
};

template <class Real>
struct Verdict {
  Real gap;
  Real status;
};

// The maximum of `residual t - delta t^2 / 2` over the distances t between points of the ball.
template <class Real>
Real gap_in_ball(Real residual, Real delta) {
  return 2 * delta > residual ? residual * (residual / (2 * delta)) : 2 * (residual - delta);
}

// The maximum of `residual sin a - delta (1 - cos a)` over the angles a.
template <class Real>
Real gap_on_sphere(Real residual, Real delta) {
  const Real root = sqrt(square(residual) + square(delta));
  return delta > 0 ? residual * (residual / (root + delta)) : root - delta;
}

// `rounding_ulps` bounds the rounding in the value, the residual and the spectral bound.
template <class Real>
Verdict<Real> judge(const Measures<Real>& point, const Candidate<Real>& candidate, Real tol,
                    Scalar<Real> rounding_ulps, const Options& options) {
  const Real size = candidate.norm + point.b_norm;
  const Real size_at_x = candidate.norm * point.x_norm + point.b_norm;
  const Real rounding = rounding_ulps * kEpsilon<Real> * size;
  const Real delta = candidate.lowest - point.multiplier - rounding / 2;
  Real gap = gap_on_sphere(point.residual, delta) + rounding * point.x_norm;
  if (options.ball) {
    const Real blur = rounding_ulps * kEpsilon<Real> * size_at_x;
    const Real coarse = gap_in_ball(point.residual, delta) + rounding * point.x_norm;
    const Real fine = gap_in_ball(point.residual + blur, delta) + blur * point.x_norm;
    gap = point.multiplier < 0 ? gap : min(coarse, fine);
  }
  gap = (size == 0 ? Real{} : gap) + point.underflow;

  const Mask<Real> stationary = point.residual <= 2 * sqrt(tol) * size_at_x;
  Real status = splat<Real>(kStalled);
  if (!options.certify) status = stationary ? splat<Real>(kUncertified) : status;
  const Real own_scale = max(abs(point.value), point.multiplier / 2);
  status = stationary && gap <= min(tol * size, sqrt(tol) * own_scale) ? splat<Real>(kConverged)
                                                                       : status;
  return {gap, status};
}

}  // namespace
}  // namespace riemax
