// The steps of optimisation on matrices with orthonormal columns. Each is two narrow products, with
// a little work on a p-by-p matrix between them.
//
// The twins in plain JAX are in _linalg/frames.py.
#pragma once

#include "narrow.h"

namespace riemax {
namespace {

// `X'V`, and `X M` for a square M.
template <class T>
NarrowShape overlap_shape(const Frames<T>& batch) {
  return {batch.p, batch.n, batch.p, 1, batch.p};
}

template <class T>
NarrowShape mixing_shape(const Frames<T>& batch) {
  return {batch.n, batch.p, batch.p, batch.p, 1};
}

// `V - X X'V`, or with the symmetric part of `X'V`.
template <class T>
void project(const Frames<T>& batch, bool symmetric, Index first, Index end) {
  const Index p = batch.p, size = batch.n * p;
  const Array<T> overlap(p * p + kLanes<T>);
  Margin<T> for_v(batch.n, p), for_result(batch.n, p);

  for (Index i = first; i < end; ++i) {
    const Index later = end - 1 - i;
    const T* x = batch.operands[0] + i * batch.strides[0];
    const T* v = for_v.read(batch.operands[1] + i * batch.strides[1], later * batch.strides[1]);
    narrow_product(overlap_shape(batch), x, v, overlap.data());
    for (Index j = 0; symmetric && j < p; ++j) {
      for (Index k = 0; k < j; ++k) {
        overlap[j * p + k] = overlap[k * p + j] = (overlap[j * p + k] + overlap[k * p + j]) / 2;
      }
    }
    for_result.write(batch.result + i * size, later * size, [&](T* result) {
      narrow_product(mixing_shape(batch), x, overlap.data(), result);
      for (Index k = 0; k < size; ++k) result[k] = v[k] - result[k];
    });
  }
}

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
void cholesky_pass(const Frames<T>& batch, T* inverses, T* inflations, Index first, Index end) {
  const Index p = batch.p, size = batch.n * p;
  const Array<T> square(p * p + kLanes<T>);
  InverseFactor<T> invert(p);
  Margin<T> for_a(batch.n, p), for_result(batch.n, p);

  for (Index i = first; i < end; ++i) {
    const Index later = end - 1 - i;
    const T* a = for_a.read(batch.operands[0] + i * batch.strides[0], later * batch.strides[0]);
    narrow_product(overlap_shape(batch), a, a, square.data());
    inflations[i] = invert(square.data(), batch.operands[1][i * batch.strides[1]]);
    std::memcpy(inverses + i * p * p, square.data(), p * p * sizeof(T));
    for_result.write(batch.result + i * size, later * size,
                     [&](T* q) { narrow_product(mixing_shape(batch), a, square.data(), q); });
  }
}

}  // namespace
}  // namespace riemax
