// A batch of subproblems in memory: what the handler gives to the solver.
#pragma once

#include <atomic>
#include <cstdint>

namespace riemax {

using Index = std::int64_t;

// An array with one element (a matrix, a vector or a number) for each instance.
template <class T>
struct Operand {
  const T* data;
  const Index* strides;  // For each axis of the batch; 0 where the instances share the element.
};

struct Options {
  bool ball;
  bool certify;
  double asymmetry;  // How far A may be from its transpose, as a share of its size.
};

// The fields of `Solution`, and what the certificate knew of the spectrum.
template <class T>
struct Results {
  T* x;
  T* value;
  T* multiplier;
  T* residual;
  T* gap;
  bool* hard_case;
  bool* on_boundary;
  std::int32_t* status;
  T* lowest;  // These two are null unless they were asked for.
  T* norm;
};

template <class T>
struct Batch {
  Index n;
  Index count;
  Index rank;  // The number of batch axes.
  const Index* shape;
  Operand<T> a, b, radius, tol;
  Options options;
  Results<T> results;
};

// The instances that no thread has taken yet.
struct Queue {
  std::atomic<Index> next;
  Index portion;  // How many to take at a time.
};

}  // namespace riemax
