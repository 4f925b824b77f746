// The subproblem for a tridiagonal matrix T and a gradient c, both of size about 1.
//
// Write R = (T - mu)^-1 and x = -R c. The multiplier is the largest mu for which T - mu is definite
// and |x| <= 1; in the ball, it is also at most 0. That covers the easy and the hard case alike.
// Moré and Sorensen, Computing a Trust Region Step, 1983.
#pragma once

#include "../array.h"

namespace riemax {
namespace {

// What the certificate takes on trust.
template <class Real>
struct Candidate {
  Mask<Real> on_boundary;
  Mask<Real> hard_case;
  Real lowest;  // A lower bound on the eigenvalues.
  Real norm;    // From 0.57 to 1 times the spectral norm.
};

template <class Real>
class Secular {
 public:
  explicit Secular(Index n)
      : diag(n), off(n), minus_c(n), x(n), n_(n), ratios_(n), inverses_(n), w_(n), z_(n) {}

  Array<Real> diag;
  Array<Real> off;  // off[i] couples rows i - 1 and i, and off[0] is 0.
  Array<Real> minus_c;
  Array<Real> x;  // The minimiser, after `solve`.

  Candidate<Real> solve(Real c_norm, Real accuracy, bool ball) {
    const Extent extent = measure();
    const Real size = extent.norm + c_norm == 0 ? splat<Real>(1) : extent.norm + c_norm;
    const Real ceiling = splat<Real>(ball ? 0 : kInfinity<Real>);
    const Trial found = find_multiplier(extent, c_norm, size, ceiling);
    const Mask<Real> on_boundary = found.mu < ceiling;
    const Real mu = found.mu + move_to_sphere(on_boundary, found.clearance);
    const Mask<Real> hard_case = on_boundary && !factor(mu + accuracy * size).definite;
    return {on_boundary, hard_case, found.mu + found.clearance, extent.norm};
  }

 private:
  // Two for each halving of the bounds, and fewer to widen the margin or to bisect at the end.
  static constexpr int kMostSteps = 6 * std::numeric_limits<Scalar<Real>>::digits;

  struct Extent {
    Real norm;            // The length of the longest row.
    Real below_spectrum;  // Gershgorin's bound.
    Real least_diag;
  };

  struct Factorization {
    Mask<Real> definite;
    Real trace;            // Of R.
    Real trace_of_square;  // Of R^2.
  };

  // What one shift mu tells. The rest means something only if T - mu is definite.
  struct Trial {
    Real mu;
    Mask<Real> definite;
    Mask<Real> feasible;  // Whether also |x| <= 1.
    Real clearance;       // The spectrum begins at least this far above mu.
    Real lower, upper;    // Bounds on the multiplier. The lower one is NaN if there is none.
  };

  Extent measure() const {
    Real longest = {}, lowest = diag[0], least = diag[0];
    for (Index i = 0; i < n_; ++i) {
      const Real below = i + 1 < n_ ? off[i + 1] : Real{};
      longest = max(longest, square(diag[i]) + square(off[i]) + square(below));
      lowest = min(lowest, diag[i] - abs(off[i]) - abs(below));
      least = min(least, diag[i]);
    }
    return {sqrt(longest), lowest, least};
  }

  // T - mu = L D L'. The traces are the first two derivatives of -log det(T - mu), which is the sum
  // of -log(pivot). Their recurrences add positive terms only.
  Factorization factor(Real mu) {
    Real inverse = {}, slope = {}, curvature = {}, trace = {}, trace_of_square = {};
    Mask<Real> definite = Real{} == 0;
    for (Index i = 0; i < n_; ++i) {
      const Real coupling = square(off[i]) * inverse;
      const Real pivot = (diag[i] - mu) - coupling;
      definite = definite && pivot > 0;
      ratios_[i] = off[i] * inverse;
      inverses_[i] = inverse = 1 / pivot;
      const Real inherited = coupling * (curvature + square(slope));
      slope = (1 + coupling * slope) * inverse;
      curvature = inherited * inverse + square(slope);
      trace += slope;
      trace_of_square += curvature;
    }
    return {definite, trace, trace_of_square};
  }

  // y = L^-1 v. Returns v'R v.
  Real substitute_down(const Array<Real>& v, const Array<Real>& y) const {
    Real entry = {}, form = {};
    for (Index i = 0; i < n_; ++i) {
      y[i] = entry = v[i] - ratios_[i] * entry;
      form += entry * inverses_[i] * entry;
    }
    clear_padding(y.data(), n_);
    return form;
  }

  // y becomes (D L')^-1 y. Returns its squared norm.
  Real substitute_up(const Array<Real>& y) const {
    Real entry = {}, ratio = {}, squares = {};
    for (Index i = n_ - 1; i >= 0; --i) {
      y[i] = entry = y[i] * inverses_[i] - ratio * entry;
      ratio = ratios_[i];
      squares += square(entry);
    }
    return squares;
  }

  // Factors T - mu, and bounds the step t from mu to the multiplier. Leaves x, and L^-1 x in w.
  //
  // From above: tr R / tr R^2 reaches the spectrum, and Newton's step for 1 / |x| = 1, which is
  // |x|^2 (1 - |x|) / x'R x, overshoots since 1 / |x| is concave.
  //
  // From below: the spectrum is at least d = (tr R^2)^-1/2 away. |x| would grow fastest if all of
  // x'R x came from an eigenvalue right there, holding p = d x'R x of |x|^2. It would reach 1 when
  // |x|^2 - p + p / (1 - t / d)^2 = 1.
  Trial examine(Real mu) {
    const Factorization f = factor(mu);
    substitute_down(minus_c, x);
    const Real x_x = substitute_up(x);
    const Real x_R_x = substitute_down(x, w_);

    const Real to_spectrum = f.trace / f.trace_of_square;
    const Real newton = x_x * (1 - sqrt(x_x)) / x_R_x;
    const Real most = x_x > kNegligibleSquare<Real> ? min(newton, to_spectrum) : to_spectrum;
    const Real d = max(1 / sqrt(f.trace_of_square), Real{});  // 0 if the trace has overflowed.
    const Real p = d * x_R_x;
    const Real least = d * (1 - sqrt(p / (1 - x_x + p)));
    return {mu, f.definite, f.definite && x_x <= 1, d, mu + least, mu + most};
  }

  // Returns a feasible trial next to the multiplier, with what `examine` leaves behind for it.
  //
  // From a feasible trial the search leaps to the upper bound, or as near to the spectrum as is
  // safe. From there the lower bound leads back. Each round trip at least halves the distance
  // between the bounds. A lane that is done repeats its trial, so no lane affects another.
  Trial find_multiplier(const Extent& extent, Real c_norm, Real size, Real ceiling) {
    const Real clear_of_spectrum = extent.below_spectrum - size / 64;  // By far more than rounding.
    Real best = clear_of_spectrum - c_norm;  // The highest shift that is known to be feasible.
    Real lower = best, upper = min(extent.least_diag, ceiling);
    Real mu = extent.least_diag > ceiling ? ceiling : clear_of_spectrum;
    Real margin_ulps = splat<Real>(1);
    Mask<Real> done = !is_finite(size);
    for (int step = 1;; ++step) {
      const Trial trial = examine(mu);
      // Only rounding can make a shift below the lower bound infeasible.
      margin_ulps = !trial.feasible && mu <= lower ? 4 * margin_ulps : margin_ulps;
      best = trial.feasible ? mu : best;
      lower = trial.definite && trial.lower > lower ? trial.lower : lower;
      upper = trial.definite && trial.upper < upper ? trial.upper : upper;
      upper = trial.feasible ? upper : min(mu, upper);

      // `move_to_sphere` covers a step t with a residual of t^2 / clearance.
      const Real ulp = resolution(mu, size);
      const auto is_near = [&](Real shift) {
        return square(upper - shift) <= ulp * trial.clearance;
      };
      const Mask<Real> closed = upper - best <= 2 * min(margin_ulps * ulp, kEpsilon<Real> * size);
      done = done || (trial.feasible && (closed || is_near(mu)));
      if (!any(!done) || step == kMostSteps) return trial;

      const Real margin = margin_ulps * ulp;
      const Real back = min(lower, upper) - margin;
      const Real leap = max(min(mu + trial.clearance, upper) - margin, (lower + upper) / 2);
      Real next = trial.feasible && !is_near(lower) ? leap : back;
      next = trial.definite ? next : (back + upper) / 2;  // This trial gave no bounds.
      next = next > best ? next : (best + upper) / 2;     // The margin is wider than the bracket.
      next = closed ? best : next;                        // The last trial must be feasible.
      mu = done ? mu : next;
    }
  }

  // How closely to seek the multiplier: to an ulp of the problem's size, or finer if it is small.
  // A stiff matrix that is graded or diagonal determines it to far more digits than that ulp.
  static Real resolution(Real mu, Real size) {
    return kEpsilon<Real> * min(16 * abs(mu) + sqrt(kEpsilon<Real>) * size, size);
  }

  // The smallest tau, in absolute value, for which x + tau direction has norm 1.
  Real step_to_sphere(const Array<Real>& direction, Real room) const {
    const Real along = dot(x.data(), direction.data(), n_);
    const Real root = sqrt(square(along) + room);
    return root > 0 ? room / (along < 0 ? along - root : along + root) : Real{};
  }

  // Scales v to norm 1, and returns the norm that it had.
  Real normalize(const Array<Real>& v) const {
    const Real length = norm(v.data(), n_);
    multiply(v.data(), 1 / max(length, splat<Real>(kTiny<Real>)), n_);
    return length;
  }

  // z becomes R z, normalised. Returns |(T - mu) z|.
  Real inverse_iteration() {
    substitute_down(z_, z_);
    substitute_up(z_);
    return 1 / normalize(z_);
  }

  // Two steps of inverse iteration, into z. Returns |(T - mu) z|.
  //
  // The start has the signs of the eigenvector, by the theorem of Perron and Frobenius, and so a
  // fair share of it. Between the steps the small entries are dropped, which costs at most a
  // quarter of the squared norm. Where T falls into blocks, the other blocks then get exact zeros.
  Real lowest_eigenvector() {
    Real sign = splat<Real>(1);
    for (Index i = 0; i < n_; ++i) z_[i] = sign = off[i] > 0 ? -sign : sign;
    inverse_iteration();
    const Scalar<Real> small = Scalar<Real>(1) / (4 * n_);
    for (Index i = 0; i < n_; ++i) z_[i] = square(z_[i]) > small ? z_[i] : Real{};
    return inverse_iteration();
  }

  // Makes up what x lacks to reach the sphere, and returns how much that raises the multiplier.
  //
  // It moves along w = R x, which is how x changes with mu, or, in the hard case, along the lowest
  // eigenvector z: whichever adds less to the gap.
  Real move_to_sphere(Mask<Real> on_boundary, Real clearance) {
    const Real room = max(1 - dot(x.data(), x.data(), n_), Real{});
    substitute_up(w_);
    const Real growth = normalize(w_);
    const Real tau_w = step_to_sphere(w_, room);
    const Real rise = tau_w / growth;
    const Real error_w = rise * tau_w + max(rise - clearance, Real{});

    const Real residual_z = lowest_eigenvector();
    const Real tau_z = step_to_sphere(z_, room);
    const Mask<Real> along_w = error_w <= abs(tau_z) * residual_z;
    for (Index i = 0; i < n_; ++i) {
      const Real extension = along_w ? tau_w * w_[i] : tau_z * z_[i];
      x[i] = on_boundary ? x[i] + extension : x[i];
    }
    return along_w ? rise : Real{};
  }

  Index n_;
  Array<Real> ratios_, inverses_;  // The subdiagonal of L, and the diagonal of D^-1.
  Array<Real> w_, z_;
};

}  // namespace
}  // namespace riemax
