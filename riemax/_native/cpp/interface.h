// What the handlers, which are compiled once, know of the kernels of each instruction set.
#pragma once

#include "subproblem/batch.h"

namespace riemax {

// Which products with a square matrix A are wanted. Vectors are the rows of `count` by n arrays.
template <class T>
struct Product {
  Index n;
  Index count;
  const T* a;
  bool is_symmetric;  // Then only the lower triangle is read, and only `image` is written.
  const T* vectors;
};

// Matrices are cut between rows at multiples of this, which every vector's length divides.
constexpr Index kTile = 16;

// Of `C = A B`. B and C are stored by rows, and A with these strides.
struct NarrowShape {
  Index rows;
  Index inner;
  Index columns;
  Index row_stride;
  Index inner_stride;
};

template <class T>
struct NarrowProducts {
  NarrowShape shape;
  Index a_stride;  // From one instance to the next.
  Index b_stride;
  const T* a;
  const T* b;
  T* c;
};

// Matrices of `columns` columns with `length` entries each. Each column is stored as a row.
template <class T>
struct Decompositions {
  Index count;
  Index columns;
  Index length;
  const T* a;
  T* left;
  T* values;
  T* right;  // Null unless it is wanted.
};

// Matrices of n rows and p columns.
template <class T>
struct Frames {
  Index n;
  Index p;
  const T* a;
  const T* shifts;
  Index a_stride;  // From one instance to the next.
  Index shift_stride;
  T* q;
  T* inverses;
  T* inflations;
};

template <class T>
struct Kernels {
  Index lanes;
  Index (*group_size)(Index n);            // How many subproblems are solved side by side.
  void (*drain)(const Batch<T>&, Queue&);  // Solves them until the queue is empty.
  // Adds what some rows of A contribute to `A v` and to `A' v`. Either result may be null.
  void (*multiply)(const Product<T>&, Index first, Index end, T* image, T* transposed_image);
  bool (*is_symmetric)(const T* a, Index n, Index first, Index end);  // In some rows.
  void (*multiply_narrow)(const NarrowProducts<T>&, Index first, Index end);
  void (*decompose)(const Decompositions<T>&, Index first, Index end);
  void (*diagonalize)(const Decompositions<T>&, Index first, Index end);
  void (*cholesky_pass)(const Frames<T>&, Index first, Index end);
};

struct Library {
  Kernels<float> float32;
  Kernels<double> float64;
};

extern const Library baseline, avx2, avx512;

}  // namespace riemax
