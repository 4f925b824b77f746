// Products of a large square matrix with a few vectors. They are bound by memory, so each entry is
// read once: for all the vectors, and for both A and its transpose. Of a symmetric matrix, the
// lower triangle then stands for the upper one too.
//
// The twins in plain JAX are in _linalg/dense_product.py.
#pragma once

#include "array.h"

namespace riemax {
namespace {

// So many rows and vectors at a time fill the registers.
constexpr int kRows = 4;
constexpr int kVectors = kVectorBytes == 64 ? 5 : 2;
constexpr int kVectorsAhead = 8;  // For prefetching, in each row.

template <class T>
[[gnu::always_inline]] inline Vector<T> load(const T* from) {
  Vector<T> x;
  std::memcpy(&x, from, sizeof x);
  return x;
}

template <class T>
[[gnu::always_inline]] inline void store(T* to, Vector<T> x) {
  std::memcpy(to, &x, sizeof x);
}

// A few rows of A, from `row` on, and a few vectors. The rows' entries before `dot_end` go into
// `image`, and those before `spread_end` into `transposed_image`.
template <class T>
struct Panel {
  Index n, row, dot_end, spread_end;
  const T* a;
  const T* v;
  T* image;
  T* transposed_image;
};

template <class T, int Rows, int Count>
void multiply_panel(const Panel<T>& panel) {
  const auto [n, row, dot_end, spread_end, matrix, v, image, transposed_image] = panel;
  const T* a = matrix + row * n;
  Vector<T> dots[Rows][Count] = {};
  T weights[Rows][Count];
  for (int r = 0; r < Rows; ++r) {
    for (int c = 0; c < Count; ++c) weights[r][c] = v[c * n + row + r];
  }

  Index j = 0;
  const auto sweep = [&, n = n, v = v, out = transposed_image](Index end, auto dot, auto spread) {
    for (; j + kLanes<T> <= end; j += kLanes<T>) {
      Vector<T> entries[Rows];
#pragma GCC unroll 4
      for (int r = 0; r < Rows; ++r) {
        entries[r] = load(a + r * n + j);
        __builtin_prefetch(a + r * n + j + kVectorsAhead * kLanes<T>);
      }
#pragma GCC unroll 8
      for (int c = 0; c < Count; ++c) {
        if constexpr (dot) {
          const Vector<T> x = load(v + c * n + j);
#pragma GCC unroll 4
          for (int r = 0; r < Rows; ++r) dots[r][c] += entries[r] * x;
        }
        if constexpr (spread) {
          Vector<T> y = load(out + c * n + j);
#pragma GCC unroll 4
          for (int r = 0; r < Rows; ++r) y += entries[r] * weights[r][c];
          store(out + c * n + j, y);
        }
      }
    }
  };
  sweep(min(dot_end, spread_end), std::true_type{}, std::true_type{});
  sweep(dot_end, std::true_type{}, std::false_type{});
  sweep(spread_end, std::false_type{}, std::true_type{});

#pragma GCC unroll 8
  for (int c = 0; c < Count; ++c) {
#pragma GCC unroll 4
    for (int r = 0; r < Rows; ++r) {
      T dot = sum_of<T>(dots[r][c]);
      for (Index k = j; k < dot_end; ++k) dot += a[r * n + k] * v[c * n + k];
      if (dot_end > 0) image[c * n + row + r] += dot;
      for (Index k = j; k < spread_end; ++k) {
        transposed_image[c * n + k] += a[r * n + k] * weights[r][c];
      }
    }
  }
}

// For any number of vectors. The rows stay in the cache from one group of them to the next.
template <class T, int Rows, int Count = kVectors>
void multiply_panels(Panel<T> panel, Index count) {
  for (; count >= Count; count -= Count) {
    multiply_panel<T, Rows, Count>(panel);
    panel.v += Count * panel.n;
    if (panel.image) panel.image += Count * panel.n;
    if (panel.transposed_image) panel.transposed_image += Count * panel.n;
  }
  if constexpr (Count > 1) multiply_panels<T, Rows, Count - 1>(panel, count);
}

template <class T>
void multiply_rows(const Product<T>& product, Index first, Index end, T* image, T* transposed) {
  const Index n = product.n;
  const auto panel = [&](Index row) -> Panel<T> {
    const T *a = product.a, *v = product.vectors;
    if (!product.is_symmetric)
      return {n, row, image ? n : 0, transposed ? n : 0, a, v, image, transposed};
    // The tile on the diagonal is read whole.
    const Index tile = row / kTile * kTile;
    return {n, row, min(tile + kTile, n), tile, a, v, image, image};
  };
  Index row = first;
  for (; row + kRows <= end; row += kRows) multiply_panels<T, kRows>(panel(row), product.count);
  for (; row < end; ++row) multiply_panels<T, 1>(panel(row), product.count);
}

// Whether the rows' entries below the diagonal equal their mirror images. No NaN does.
template <class T>
bool is_symmetric(const T* a, Index n, Index first, Index end) {
  constexpr int kWidth = kLanes<T>;
  constexpr Index kStrip = 4 * kTile;  // Rows whose mirror images share cache lines.
  const Index whole_end = first + (end - first) / kWidth * kWidth;
  for (Index top = first; top < whole_end; top += kStrip) {
    const Index bottom = min(top + kStrip, whole_end);
    Mask<Vector<T>> differs = {};
    for (Index j = 0; j < bottom; j += kWidth) {
      for (Index i = max(top, j); i < bottom; i += kWidth) {
        Vector<T> mirror[kWidth];
        for (int k = 0; k < kWidth; ++k) mirror[k] = load(a + (j + k) * n + i);
        for (int k = 0; k < kWidth; ++k) {  // The rows are too many for the processor to follow.
          __builtin_prefetch(a + (j + kWidth + k) * n + i);
          __builtin_prefetch(a + (i + k) * n + j + 2 * kWidth);
        }
        transpose(mirror);
        for (int k = 0; k < kWidth; ++k) differs |= mirror[k] != load(a + (i + k) * n + j);
      }
    }
    if (any(differs)) return false;
  }
  for (Index i = whole_end; i < end; ++i) {
    for (Index j = 0; j <= i; ++j) {
      if (a[i * n + j] != a[j * n + i]) return false;
    }
  }
  return true;
}

}  // namespace
}  // namespace riemax
