// Arrays in the two layouts of the solver, which its stages need not tell apart.
//
// - `Real` is a vector: each lane holds one instance. This is for small matrices.
// - `Real` is a number: there is one instance, and a vector holds neighbouring entries of it. This
//   is for matrices so large that a vector of them would overflow the cache.
//
// Either way, loops run over `Chunk`s: whole vectors, of `kEntries` entries each.
#pragma once

#include <new>

#include "simd.h"

namespace riemax {
namespace {

template <class Real>
using Chunk = Vector<Scalar<Real>>;
template <class Real>
constexpr int kEntries = sizeof(Chunk<Real>) / sizeof(Real);
template <class Real>
constexpr int kInstances = sizeof(Real) / sizeof(Scalar<Real>);

template <class Real>
Index count_chunks(Index entries) {
  return std::uint64_t(entries + kEntries<Real> - 1) / kEntries<Real>;
}

// The number of entries, filled up to whole chunks.
template <class Real>
Index padded(Index entries) {
  return count_chunks<Real>(entries) * kEntries<Real>;
}

template <class Real>
Chunk<Real>* chunks(Real* entries) {
  return reinterpret_cast<Chunk<Real>*>(entries);
}

template <class Real>
const Chunk<Real>* chunks(const Real* entries) {
  return reinterpret_cast<const Chunk<Real>*>(entries);
}

// A chunk whose entries all are x.
template <class Real>
Chunk<Real> spread(Real x) {
  return x - Chunk<Real>{};
}

// Owns whole chunks, which start as zeros.
template <class Real>
class Array {
 public:
  explicit Array(Index entries) : chunks_(new Chunk<Real>[count_chunks<Real>(entries)]()) {}
  Array(const Array&) = delete;
  ~Array() { delete[] chunks_; }
  Real* data() const { return reinterpret_cast<Real*>(chunks_); }
  Real& operator[](Index i) const { return data()[i]; }

 private:
  Chunk<Real>* chunks_;
};

constexpr auto plus = [](auto x, auto y) { return x + y; };
constexpr auto greater = [](auto x, auto y) { return max(x, y); };

// Over the entries of one chunk.
template <class Real>
Real sum_of(Chunk<Real> x) {
  return fold<kEntries<Real>>(x, plus);
}

template <class Real>
Real max_of(Chunk<Real> x) {
  return fold<kEntries<Real>>(x, greater);
}

// Entry i of the result is `sum_of(block[i])`: a transposition that adds the rows as it goes.
template <class Real, int Count = kEntries<Real>>
[[gnu::always_inline]] inline Chunk<Real> sums_of(const Chunk<Real>* block) {
  if constexpr (Count == 1) {
    return block[0];
  } else {
    Chunk<Real> halves[Count / 2];
#pragma GCC unroll 8
    for (int i = 0; i < Count / 2; ++i) {
      const Chunk<Real> upper = block[i], lower = block[i + Count / 2];
      halves[i] =
          interleave<Count / 2, false>(upper, lower) + interleave<Count / 2, true>(upper, lower);
    }
    return sums_of<Real, Count / 2>(halves);
  }
}

// Combines `term(j)` over the chunks of n entries. Four partial results are faster than one, and
// in a sum they round less.
template <class Real, class Term, class Combine>
[[gnu::always_inline]] inline Chunk<Real> accumulate(Index n, Term term, Combine combine) {
  const Index end = count_chunks<Real>(n);
  Chunk<Real> parts[4] = {};
  Index j = 0;
  for (; j + 4 <= end; j += 4) {
    for (int i = 0; i < 4; ++i) parts[i] = combine(term(j + i), parts[i]);
  }
  for (int i = 0; i < 3; ++i) {
    if (j + i < end) parts[i] = combine(term(j + i), parts[i]);
  }
  return combine(combine(parts[0], parts[1]), combine(parts[2], parts[3]));
}

template <class Real, class Term>
[[gnu::always_inline]] inline Real sum(Index n, Term term) {
  return sum_of<Real>(accumulate<Real>(n, term, plus));
}

// The functions below take n entries, followed by zeros up to the end of the chunk.

template <class Real>
[[gnu::always_inline]] inline Real dot(const Real* x, const Real* y, Index n) {
  return sum<Real>(n, [=](Index j) { return chunks(x)[j] * chunks(y)[j]; });
}

// The largest absolute value. It may miss a NaN.
template <class Real>
Real largest(const Real* x, Index n) {
  return max_of<Real>(accumulate<Real>(n, [=](Index j) { return abs(chunks(x)[j]); }, greater));
}

// The Euclidean norm, without overflow or underflow in the squares.
template <class Real>
Real norm(const Real* x, Index n) {
  const Real scale = power_of_two(largest(x, n));
  const Real inverse = 1 / scale;
  return scale * sqrt(sum<Real>(n, [=](Index j) { return square(chunks(x)[j] * inverse); }));
}

template <class Real>
Mask<Real> all_finite(const Real* x, Index n) {
  return sum<Real>(n, [=](Index j) { return 0 * chunks(x)[j]; }) == 0;
}

// y += alpha x
template <class Real>
void add_multiple(Real* y, Real alpha, const Real* x, Index n) {
  for (Index j = 0; j < count_chunks<Real>(n); ++j) chunks(y)[j] += alpha * chunks(x)[j];
}

// x *= alpha
template <class Real>
void multiply(Real* x, Real alpha, Index n) {
  for (Index j = 0; j < count_chunks<Real>(n); ++j) chunks(x)[j] *= alpha;
}

// Zeroes what follows n entries in their last chunk.
template <class Real>
void clear_padding([[maybe_unused]] Real* x, [[maybe_unused]] Index n) {
  if constexpr (!kIsVector<Real>) {
    if (n % kEntries<Real> == 0) return;
    Chunk<Real>& last = chunks(x)[n / kEntries<Real>];
    last = lane_numbers<Chunk<Real>>() < Real(n % kEntries<Real>) ? last : Chunk<Real>{};
  }
}

// Copies n numbers of each instance, from `offset` on, into the layout, in reverse order.
//
// The reduction begins at the last row. It keeps the small eigenvalues of a graded matrix only if
// it begins at the large end, and by custom that comes first.
template <class Real>
void gather(Real* to, const Scalar<Real>* const* from, Index offset, Index n) {
  constexpr int kWidth = kInstances<Real>;
  if constexpr (!kIsVector<Real>) {
    const Real* last = from[0] + offset + n - 1;
    for (Index j = 0; j < n; ++j) to[j] = last[-j];
    clear_padding(to, n);
  } else if (n < kWidth) {
    for (Index j = 0; j < n; ++j) {
      Real entry;
      for (int i = 0; i < kWidth; ++i) entry[i] = from[i][offset + j];
      to[n - 1 - j] = entry;
    }
  } else {
    for (Index j = 0; j < n; j += kWidth) {
      const Index start = min(j, n - kWidth);  // The last block overlaps the one before it.
      Real block[kWidth];
      for (int i = 0; i < kWidth; ++i)
        std::memcpy(block + i, from[i] + offset + start, sizeof(Real));
      transpose(block);
      for (int i = 0; i < kWidth; ++i) to[n - 1 - start - i] = block[i];
    }
  }
}

// Undoes `gather` for the first `count` instances, which it writes one after another.
template <class Real>
void scatter(Scalar<Real>* to, const Real* from, Index n, int count) {
  const auto* numbers = reinterpret_cast<const Scalar<Real>*>(from);
  for (int i = 0; i < count; ++i) {
    for (Index j = 0; j < n; ++j) to[i * n + j] = numbers[(n - 1 - j) * kInstances<Real> + i];
  }
}

}  // namespace
}  // namespace riemax
