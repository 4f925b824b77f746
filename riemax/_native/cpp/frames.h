// One pass of Cholesky QR: two narrow products, with a little work on a p-by-p matrix between them.
//
// The twin in plain JAX is in _linalg/frames.py.
#pragma once

#include "narrow.h"

namespace riemax {
namespace {

// Inverts the Cholesky factor R of a Gram matrix G. Gaussian elimination turns `[G, I]` into
// `[R, inv(R)']`.
template <class T>
class InverseFactor {
 public:
  explicit InverseFactor(Index p)
      : p_(p), width_(padded<T>(p)), rows_(2 * p * width_), squares_(width_) {}

  // Replaces G by the inverse, and returns the largest inflation of a column. After a breakdown
  // that is infinite, and the identity stands in for the inverse.
  T operator()(T* gram, T shift) {
    for (Index j = 0; j < p_; ++j) {
      for (Index k = 0; k < width_; k += kLanes<T>) {
        const Vector<T> columns = lane_numbers<Vector<T>>() + T(k);
        store(factor(j) + k, columns < T(p_) ? load(gram + j * p_ + k) : Vector<T>{});
        store(inverse(j) + k, columns == T(j) ? splat<Vector<T>>(1) : Vector<T>{});
      }
      factor(j)[j] *= 1 + shift;
    }
    for (Index j = 0; j < p_; ++j) eliminate(j);

    const T inflation = largest_inflation(gram);
    const bool usable = inflation < 1 / kEpsilon<T>;
    for (Index j = 0; j < p_; ++j) {
      for (Index k = 0; k < p_; ++k) gram[j * p_ + k] = usable ? inverse(k)[j] : j == k;
    }
    return usable ? inflation : kInfinity<T>;
  }

 private:
  T* factor(Index j) const { return rows_.data() + 2 * j * width_; }
  T* inverse(Index j) const { return factor(j) + width_; }

  // Row j has entries from column j of the factor to column j of the inverse.
  void eliminate(Index j) {
    const Index first = j / kLanes<T> * kLanes<T>, length = width_ + kLanes<T>;
    multiply(factor(j) + first, 1 / sqrt(factor(j)[j]), length);
    for (Index k = j + 1; k < p_; ++k) {
      add_multiple(factor(k) + first, -factor(j)[k], factor(j) + first, length);
    }
  }

  T largest_inflation(const T* gram) {
    for (Index k = 0; k < count_chunks<T>(p_); ++k) {
      Vector<T> sum = {};
      for (Index j = 0; j < p_; ++j) sum += square(chunks(inverse(j))[k]);
      chunks(squares_.data())[k] = sum;
    }
    T most = 0;
    for (Index j = 0; j < p_; ++j) {
      const T inflation = squares_[j] * gram[j * p_ + j];
      most = is_finite(inflation) ? max(inflation, most) : kInfinity<T>;
    }
    return most;
  }

  const Index p_, width_;
  const Array<T> rows_, squares_;
};

// `A inv(R)`, for the Cholesky factor R of `A'A` with its diagonal raised by a share of itself.
template <class T>
void cholesky_pass(const Frames<T>& batch, Index first, Index end) {
  const Index n = batch.n, p = batch.p, size = n * p;
  const NarrowShape gram = {p, n, p, 1, p}, mixing = {n, p, p, p, 1};
  const Array<T> square(p * p + kLanes<T>);
  InverseFactor<T> invert(p);
  Margin<T> for_a(n, p), for_q(n, p);

  for (Index i = first; i < end; ++i) {
    const Index later = end - 1 - i;
    const T* a = for_a.read(batch.a + i * batch.a_stride, later * batch.a_stride);
    narrow_product(gram, a, a, square.data());
    batch.inflations[i] = invert(square.data(), batch.shifts[i * batch.shift_stride]);
    std::memcpy(batch.inverses + i * p * p, square.data(), p * p * sizeof(T));
    for_q.write(batch.q + i * size, later * size,
                [&](T* q) { narrow_product(mixing, a, square.data(), q); });
  }
}

}  // namespace
}  // namespace riemax
