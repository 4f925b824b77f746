// The matrices of a group of instances: copied, checked, scaled and reduced.
#pragma once

#include "householder.h"

namespace riemax {
namespace {

// Has the cache fetch the next group's matrices, a row's worth at each call, while this group is
// reduced. A prefetch cannot fault, so it is harmless if nothing follows in memory.
class Prefetch {
 public:
  Prefetch(const void* start, Index bytes)
      : next_(reinterpret_cast<std::uintptr_t>(start)), bytes_(bytes) {}

  void operator()() {
    for (const auto end = next_ + bytes_; next_ < end; next_ += kCacheLine) {
      __builtin_prefetch(reinterpret_cast<const void*>(next_), /*for writing=*/0, /*locality=*/2);
    }
  }

 private:
  static constexpr int kCacheLine = 64;
  std::uintptr_t next_, bytes_;
};

// Nothing here depends on b or the radius, so instances that share a matrix share this work.
template <class Real>
class Matrix {
 public:
  explicit Matrix(Index n)
      : reduction(n), n_(n), stride_(row_stride(n)), entries_(padded<Real>(n) * stride_) {}

  Householder<Real> reduction;  // Of (A + A') / (2 scale).
  Real scale = {};
  Mask<Real> valid = {};  // Whether A is finite and symmetric.

  void load(const Scalar<Real>* const* sources, double allowed_asymmetry) {
    if (std::memcmp(sources, sources_, sizeof sources_) == 0)
      return;  // Shared with the last group.
    std::memcpy(sources_, sources, sizeof sources_);
    const Real size = copy();
    scale = power_of_two(size);
    const Real asymmetry = scale_and_symmetrize();
    const Real allowed = Scalar<Real>(allowed_asymmetry) * (size / scale);
    valid = is_finite(asymmetry) && !(asymmetry > allowed);
    reduction.reduce(Prefetch(sources[kInstances<Real> - 1] + n_ * n_, n_ * sizeof(Real)));
  }

  // y = (A + A') x / (2 scale), from the entries, not from the reduction.
  void multiply(const Real* x, Real* y) const {
    for (Index i = 0; i < n_; ++i) y[i] = dot(row(i), x, n_);
    clear_padding(y, n_);
  }

 private:
  // An odd number of chunks, for long rows, keeps a column from falling into few cache sets.
  static Index row_stride(Index n) {
    const Index length = count_chunks<Real>(n);
    return (length % 16 == 0 ? length + 1 : length) * kEntries<Real>;
  }

  Real* row(Index i) const { return entries_.data() + i * stride_; }

  // Returns the largest absolute value.
  Real copy() {
    if (stride_ == n_) {
      gather(row(0), sources_, 0, n_ * n_);
      return largest(row(0), n_ * n_);
    }
    Real size = {};
    for (Index i = 0; i < n_; ++i) {
      gather(row(i), sources_, (n_ - 1 - i) * n_, n_);
      size = max(size, largest(row(i), n_));
    }
    return size;
  }

  // Returns the largest entry of A - A', after scaling; NaN if A is not finite.
  Real scale_and_symmetrize() {
    constexpr int kSide = kEntries<Real>;
    const Real inverse = 1 / scale;
    Chunk<Real> asymmetry = {}, zero_if_finite = {};
    for (Index i = 0; i < count_chunks<Real>(n_); ++i) {
      for (Index j = 0; j <= i; ++j) {
        Chunk<Real> lower[kSide], upper[kSide];
        for (int r = 0; r < kSide; ++r) {
          lower[r] = chunks(row(i * kSide + r))[j] * inverse;
          upper[r] = chunks(row(j * kSide + r))[i] * inverse;
        }
        if constexpr (kSide > 1) transpose(upper);
        for (int r = 0; r < kSide; ++r) {
          const Chunk<Real> difference = lower[r] - upper[r];
          lower[r] = (lower[r] + upper[r]) / 2;
          chunks(row(i * kSide + r))[j] = lower[r];
          if (i * kSide + r >= n_) continue;
          asymmetry = max(abs(difference), asymmetry);
          zero_if_finite += 0 * difference;
          chunks(reduction.a.row(i * kSide + r))[j] = lower[r];
        }
        if constexpr (kSide > 1) transpose(lower);
        for (int r = 0; r < kSide; ++r) chunks(row(j * kSide + r))[i] = lower[r];
      }
    }
    return max_of<Real>(asymmetry) + sum_of<Real>(zero_if_finite);
  }

  Index n_, stride_;
  Array<Real> entries_;
  const Scalar<Real>* sources_[kInstances<Real>] = {};
};

}  // namespace
}  // namespace riemax
