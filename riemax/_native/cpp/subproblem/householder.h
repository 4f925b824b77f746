// Householder's reduction of a symmetric matrix to tridiagonal form, A = Q T Q'.
//
// Golub and Van Loan, Matrix Computations, section 8.3.1, taken from the last row up. Each step's
// update waits for the next step's product, so that the two make one pass over the matrix.
#pragma once

#include "../array.h"

namespace riemax {
namespace {

// The lower triangle of a symmetric matrix. Each row ends with the chunk that holds its diagonal.
template <class Real>
class Triangle {
 public:
  explicit Triangle(Index n) : entries_(start(n)) {}
  Real* row(Index i) const { return entries_.data() + start(i); }

 private:
  static Index start(std::uint64_t i) {
    const auto block = i / kEntries<Real>;
    const auto chunks_above = kEntries<Real> * block * (block + 1) / 2;
    return kEntries<Real> * (chunks_above + i % kEntries<Real> * (block + 1));
  }
  Array<Real> entries_;
};

template <class Real>
class Householder {
 public:
  explicit Householder(Index n)
      : a(n),
        diag(n),
        off(n),
        n_(n),
        tau_(n),
        w_(n),
        p_(n),
        row_products_(padded<Real>(n) * kEntries<Real>) {}

  Triangle<Real> a;  // A before `reduce`. After it, row k holds the vector u of reflector k.
  Array<Real> diag;
  Array<Real> off;  // off[k] couples rows k - 1 and k, and off[0] is 0.

  // Step k replaces the leading k-by-k block A by
  //
  //     (I - tau u u') A (I - tau u u') = A - u w' - w u',
  //
  // where p = tau A u and w = p - (tau u'p / 2) u. It calls `prefetch` once a step.
  template <class Prefetch>
  void reduce(Prefetch prefetch) {
    Real *w = w_.data(), *p = p_.data();
    for (Index i = 0; i < padded<Real>(n_); ++i) w[i] = Real{};
    const Real* v = w;  // The update A -= v w' + w v' is pending.
    for (Index k = n_ - 1; k > 0; --k) {
      prefetch();
      Real* u = a.row(k);
      update_row(u, k, v, w);
      diag[k] = u[k];
      make_reflector(u, k);
      update_and_multiply(k, v, w, u, p);
      add_multiple(p, -tau_[k] / 2 * dot(u, p, k), u, k);
      v = u;
      Real* const spare = w;
      w = p;
      p = spare;
    }
    diag[0] = a.row(0)[0];  // The last reflector has length 1, so no update is pending.
  }

  // x becomes Q'x.
  void to_tridiagonal_basis(Real* x) const {
    for (Index k = n_ - 1; k > 1; --k) reflect(k, x);
  }

  // x becomes Q x.
  void from_tridiagonal_basis(Real* x) const {
    for (Index k = 2; k < n_; ++k) reflect(k, x);
  }

 private:
  // As many rows as the registers can hold the coefficients of.
  static constexpr int kRowsAtOnce = kVectorBytes == 64 ? 4 : 2;

  void reflect(Index k, Real* x) const {
    const Real* u = a.row(k);
    add_multiple(x, -tau_[k] * dot(u, x, k), u, k);
  }

  // Turns the first k entries of row k into the reflector that leaves only the last of them.
  void make_reflector(Real* u, Index k) {
    const Real last = u[k - 1];
    u[k - 1] = Real{};
    clear_padding(u, k);
    const Real others = dot(u, u, k - 1);
    const Real length = sqrt(others + square(last));
    const Real image = last < 0 ? length : -length;
    u[k - 1] = last - image;
    off[k] = others > kNegligibleSquare<Real> ? image : last;
    tau_[k] = others > kNegligibleSquare<Real> ? 1 / (length * (length + abs(last))) : Real{};
  }

  static void update_row(Real* row, Index i, const Real* v, const Real* w) {
    const Real v_i = v[i], w_i = w[i];
    for (Index j = 0; j < count_chunks<Real>(i + 1); ++j) {
      chunks(row)[j] = chunks(row)[j] - v_i * chunks(w)[j] - w_i * chunks(v)[j];
    }
  }

  // A -= v w' + w v' and then p = tau A u, on the leading k rows. Most of the time is spent here.
  void update_and_multiply(Index k, const Real* v, const Real* w, const Real* u, Real* p) {
    const Pass pass = {v, w, u, chunks(p), chunks(row_products_.data())};
    Chunk<Real>* row = chunks(a.row(0));
    Index i = 0;
    for (; i + kRowsAtOnce <= k; i += kRowsAtOnce) row = pass.template over<kRowsAtOnce>(row, i);
    for (; i < k; ++i) row = pass.template over<1>(row, i);
    const Real tau = tau_[k];
    for (Index j = 0; j < count_chunks<Real>(k); ++j) {
      chunks(p)[j] = tau * (chunks(p)[j] + sums_of<Real>(pass.row_products + j * kEntries<Real>));
    }
    clear_padding(p, k);
  }

  // An entry left of the diagonal stands for its mirror image too, so A u comes in two parts.
  struct Pass {
    const Real *v, *w, *u;
    Chunk<Real>* mirror_products;
    Chunk<Real>* row_products;  // A chunk for each row, whose entries are yet to be summed.

    // Takes `Rows` rows from row i, which begins at `start`. Returns where the next row begins.
    // Their chunks, where x adds to both parts and the diagonal d to the row's alone:
    //
    //     an instance in each lane       one instance
    //     x x x d                        x x x d
    //     x x x x d                      x x x d
    //     x x x x x d                    x x x d
    //     <left>                         <left>
    template <int Rows>
    [[gnu::always_inline]] Chunk<Real>* over(Chunk<Real>* start, Index i) const {
      const Index left = count_chunks<Real>(i + 1) - 1;  // Chunks before the first diagonal one.
      Chunk<Real>* rows[Rows];
      Chunk<Real> products[Rows], v_i[Rows], w_i[Rows], u_i[Rows];
#pragma GCC unroll 4
      for (int r = 0; r < Rows; ++r) {
        rows[r] = start;
        start += left + r / kEntries<Real> + 1;
        products[r] = Chunk<Real>{};
        v_i[r] = spread(v[i + r]);
        w_i[r] = spread(w[i + r]);
        u_i[r] = spread(u[i + r]);
      }
      // Updates chunk j of the rows from `top` down. Those before `mirrored` have it on the
      // diagonal.
      const auto column = [&](Index j, int top, int mirrored) __attribute__((always_inline)) {
        const Chunk<Real> v_j = chunks(v)[j], w_j = chunks(w)[j], u_j = chunks(u)[j];
        Chunk<Real> mirror = mirrored > top ? Chunk<Real>{} : mirror_products[j];
#pragma GCC unroll 4
        for (int r = top; r < Rows; ++r) {
          const Chunk<Real> entry = rows[r][j] - v_i[r] * w_j - w_i[r] * v_j;
          rows[r][j] = entry;
          products[r] += entry * u_j;
          if (r >= mirrored) mirror += entry * u_i[r];
        }
        mirror_products[j] = mirror;
      };
      for (Index j = 0; j < left; ++j) column(j, 0, 0);
#pragma GCC unroll 4
      for (int r = 0; r < Rows; r += kEntries<Real>) column(left + r, r, r + kEntries<Real>);
#pragma GCC unroll 4
      for (int r = 0; r < Rows; ++r) row_products[i + r] = products[r];
      return start;
    }
  };

  Index n_;
  Array<Real> tau_, w_, p_, row_products_;
};

}  // namespace
}  // namespace riemax
