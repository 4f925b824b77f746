// Products `A B` and `A' B` for a B of few columns. A library spends longer on setting one up.
//
// The twin in plain JAX is in _linalg/narrow_product.py.
#pragma once

#include "product.h"

namespace riemax {
namespace {

// So many rows and vectors of the result fill the registers.
constexpr int kNarrowRows = 4;
constexpr int kNarrowVectors = kVectorBytes == 64 ? 4 : 2;
constexpr Index kRun = 64;  // Terms that are added in a row. Sums of such sums round less.

// The last vector of a row reaches into the next one, in b and in c.
template <class T, int Rows, int Vectors>
void narrow_block(const NarrowShape& shape, const T* a, const T* b, T* c) {
  const auto [rows, inner, columns, row_stride, inner_stride] = shape;
  Vector<T> total[Rows][Vectors] = {};
  for (Index first = 0; first < inner; first += kRun) {
    Vector<T> sum[Rows][Vectors] = {};
    for (Index l = first, end = min(first + kRun, inner); l < end; ++l) {
#pragma GCC unroll 4
      for (int v = 0; v < Vectors; ++v) {
        const Vector<T> entries = load(b + l * columns + v * kLanes<T>);
#pragma GCC unroll 8
        for (int r = 0; r < Rows; ++r) sum[r][v] += a[r * row_stride + l * inner_stride] * entries;
      }
    }
#pragma GCC unroll 32
    for (int i = 0; i < Rows * Vectors; ++i)
      total[i / Vectors][i % Vectors] += sum[i / Vectors][i % Vectors];
  }
#pragma GCC unroll 32
  for (int i = 0; i < Rows * Vectors; ++i) {
    store(c + i / Vectors * columns + i % Vectors * kLanes<T>, total[i / Vectors][i % Vectors]);
  }
}

template <class T, int Vectors, int Rows>
void narrow_rows(const NarrowShape& shape, Index rows, const T* a, const T* b, T* c) {
  for (; rows >= Rows; rows -= Rows, a += Rows * shape.row_stride, c += Rows * shape.columns) {
    narrow_block<T, Rows, Vectors>(shape, a, b, c);
  }
  if constexpr (Rows > 1) narrow_rows<T, Vectors, Rows / 2>(shape, rows, a, b, c);
}

// From right to left, so that what reaches into the next row is written over.
template <class T, int Vectors = kNarrowVectors>
void narrow_columns(const NarrowShape& shape, Index vectors, const T* a, const T* b, T* c) {
  constexpr int kRowsAtOnce = Vectors == 1 ? 2 * kNarrowRows : kNarrowRows;
  for (; vectors >= Vectors; vectors -= Vectors) {
    const Index first = (vectors - Vectors) * kLanes<T>;
    narrow_rows<T, Vectors, kRowsAtOnce>(shape, shape.rows, a, b + first, c + first);
  }
  if constexpr (Vectors > 1) narrow_columns<T, Vectors / 2>(shape, vectors, a, b, c);
}

// Both b and c need room for a vector after their last row. It is kept out of line, since several
// kernels call it.
template <class T>
[[gnu::noinline]] void narrow_product(const NarrowShape& shape, const T* a, const T* b, T* c) {
  narrow_columns(shape, count_chunks<T>(shape.columns), a, b, c);
}

// Stands in for a matrix that has no such room after it.
template <class T>
class Margin {
 public:
  Margin(Index rows, Index columns) : size_(rows * columns), reach_(padded<T>(columns) - columns) {}
  Margin(const Margin&) = delete;
  ~Margin() { delete[] copy_; }

  // `room` entries may be read after the matrix.
  const T* read(const T* matrix, Index room) {
    if (room >= reach_) return matrix;
    return static_cast<const T*>(std::memcpy(copy(), matrix, size_ * sizeof(T)));
  }

  // Calls `compute` with a place for the matrix, after which `room` entries may be written over.
  template <class Compute>
  void write(T* matrix, Index room, Compute compute) {
    compute(room >= reach_ ? matrix : copy());
    if (room < reach_) std::memcpy(matrix, copy_, size_ * sizeof(T));
  }

 private:
  T* copy() { return copy_ ? copy_ : copy_ = new T[size_ + reach_](); }

  const Index size_, reach_;
  T* copy_ = nullptr;
};

template <class T>
void multiply_narrow(const NarrowProducts<T>& batch, Index first, Index end) {
  const NarrowShape& shape = batch.shape;
  const Index c_size = shape.rows * shape.columns;
  Margin<T> for_b(shape.inner, shape.columns), for_c(shape.rows, shape.columns);
  for (Index i = first; i < end; ++i) {
    const Index later = end - 1 - i;
    const T* a = batch.a + i * batch.a_stride;
    const T* b = for_b.read(batch.b + i * batch.b_stride, later * batch.b_stride);
    for_c.write(batch.c + i * c_size, later * c_size,
                [&](T* c) { narrow_product(shape, a, b, c); });
  }
}

}  // namespace
}  // namespace riemax
