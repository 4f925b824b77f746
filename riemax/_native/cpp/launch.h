// From XLA's buffers to the tasks of the kernels, and their parts for the threads.
#pragma once

#include <cmath>

#include "threads.h"

namespace riemax {
namespace {

template <class T>
T* input(ffi::RemainingArgs operands, std::size_t place) {
  return static_cast<T*>(operands.get<ffi::AnyBuffer>(place).value().untyped_data());
}

template <class T>
T* output(ffi::RemainingRets results, std::size_t place) {
  return static_cast<T*>(results.get<ffi::AnyBuffer>(place).value()->untyped_data());
}

// Multiply-adds that outweigh the cost of waking a thread.
constexpr Index kLeastWork = 1 << 19;

// A matrix's rows, cut into parts of equal work. The cuts depend on the matrix alone, so a product
// has the same bits on any number of threads.
struct Cuts {
  Cuts(Index n, Index vectors, bool triangle) : n(n), triangle(triangle) {
    while (parts < kMostParts && n >= parts * kLeastRows && n * n * vectors >= parts * kLeastWork)
      parts *= 2;
  }

  Index row(Index part) const {
    const double share = double(part) / parts;
    return part == parts ? n : Index(n * (triangle ? std::sqrt(share) : share)) / kTile * kTile;
  }

  // Each part needs its own copy of the result, which many rows must repay.
  static constexpr Index kMostParts = 16, kLeastRows = 512;
  Index n, parts = 1;
  bool triangle;
};

// A sum that straddled two cache lines would take twice as long to update.
template <class T>
struct alignas(64) Tile {
  T entries[kTile];
};

// The operands are A, whether it is symmetric, and the vectors as rows. The results are the
// products with A and with its transpose, or one of them.
template <class T>
ffi::Future multiply(const Kernels<T>& kernels, ffi::ThreadPool pool, ffi::RemainingArgs operands,
                     ffi::RemainingRets results, bool plain, bool transposed) {
  const auto shape = operands.get<ffi::AnyBuffer>(2).value().dimensions();
  const bool symmetric = *input<T>(operands, 1) != 0;
  const Product<T> product = {shape[1], shape[0], input<T>(operands, 0), symmetric,
                              input<T>(operands, 2)};
  const Cuts cuts(product.n, product.count, symmetric);

  const Index size = product.n * product.count, wanted = results.size();
  const Index sides = symmetric ? 1 : wanted, stride = (size / kTile + 2) * kTile;
  const std::shared_ptr<Tile<T>[]> tiles(new Tile<T>[cuts.parts * sides * stride / kTile]);
  T* const sums = reinterpret_cast<T*>(tiles.get());
  T* const images[] = {output<T>(results, 0), output<T>(results, wanted - 1)};

  const auto work = [=, &kernels](Index part) {
    T* first = sums + part * sides * stride;
    std::fill_n(first, sides * stride, T{});
    kernels.multiply(product, cuts.row(part), cuts.row(part + 1),
                     plain || symmetric ? first : nullptr,
                     transposed ? first + (sides - 1) * stride : nullptr);
  };
  const auto add_up = [=, owner = tiles] {
    for (Index part = 1; part < cuts.parts; ++part) {
      const T* sum = sums + part * sides * stride;
      for (Index i = 0; i < sides * stride; ++i) sums[i] += sum[i];
    }
    std::copy_n(sums, size, images[0]);
    std::copy_n(sums + (sides - 1) * stride, size, images[1]);
  };
  return share(pool, cuts.parts, work, add_up);
}

// The result is 1 or 0.
template <class T>
ffi::Future check_symmetry(const Kernels<T>& kernels, ffi::ThreadPool pool,
                           ffi::RemainingArgs operands, ffi::RemainingRets results) {
  const T* a = input<T>(operands, 0);
  T* answer = output<T>(results, 0);
  const Cuts cuts(operands.get<ffi::AnyBuffer>(0).value().dimensions()[0], 2, true);
  const auto symmetric = std::make_shared<std::atomic<bool>>(true);
  const auto work = [=, &kernels](Index part) {
    if (*symmetric && !kernels.is_symmetric(a, cuts.n, cuts.row(part), cuts.row(part + 1)))
      *symmetric = false;
  };
  return share(pool, cuts.parts, work, [=] { *answer = *symmetric; });
}

// The operands are A and B, with at most one axis for a batch. There B may have the length 1.
template <class T>
ffi::Future multiply_narrow(const Kernels<T>& kernels, ffi::ThreadPool pool,
                            ffi::RemainingArgs operands, ffi::RemainingRets results,
                            bool transposed) {
  const ffi::AnyBuffer a = operands.get<ffi::AnyBuffer>(0).value(),
                       b = operands.get<ffi::AnyBuffer>(1).value();
  const std::size_t rank = a.dimensions().size();
  const Index rows = a.dimensions()[rank - 2 + transposed], inner = b.dimensions()[rank - 2],
              columns = b.dimensions()[rank - 1];
  const Index count = a.element_count() / (rows * inner);
  const bool shares_b = Index(b.element_count()) == inner * columns;
  const NarrowShape shape = {rows, inner, columns, transposed ? 1 : inner, transposed ? rows : 1};
  const NarrowProducts<T> batch = {shape,
                                   rows * inner,
                                   shares_b ? 0 : inner * columns,
                                   input<T>(operands, 0),
                                   input<T>(operands, 1),
                                   output<T>(results, 0)};

  const Index portion = 1 + kLeastWork / (rows * inner * (1 + columns / kernels.lanes));
  return share_instances(pool, count, portion, [=, &kernels](Index first, Index end) {
    kernels.multiply_narrow(batch, first, end);
  });
}

// The last operand is the batch. The results are in the order of `Decompositions`, whose last may
// be missing.
template <class T>
ffi::Future decompose_by(void (*kernel)(const Decompositions<T>&, Index, Index), Index lanes,
                         ffi::ThreadPool pool, ffi::RemainingArgs operands,
                         ffi::RemainingRets results) {
  const ffi::AnyBuffer a = operands.get<ffi::AnyBuffer>(operands.size() - 1).value();
  const Index length = a.dimensions().back(), columns = a.dimensions()[a.dimensions().size() - 2];
  const Index count = a.element_count() / (length * columns);
  const Decompositions<T> batch = {count,
                                   columns,
                                   length,
                                   static_cast<const T*>(a.untyped_data()),
                                   output<T>(results, 0),
                                   output<T>(results, 1),
                                   results.size() > 2 ? output<T>(results, 2) : nullptr};

  constexpr Index kOperations = 32;  // For each entry and column, in all sweeps.
  const Index portion = lanes * (1 + kLeastWork / (kOperations * length * columns * columns));
  return share_instances(pool, count, portion,
                         [=](Index first, Index end) { kernel(batch, first, end); });
}

template <class T>
ffi::Future decompose(const Kernels<T>& kernels, ffi::ThreadPool pool, ffi::RemainingArgs operands,
                      ffi::RemainingRets results) {
  return decompose_by(kernels.decompose, kernels.lanes, pool, operands, results);
}

template <class T>
ffi::Future diagonalize(const Kernels<T>& kernels, ffi::ThreadPool pool,
                        ffi::RemainingArgs operands, ffi::RemainingRets results) {
  return decompose_by(kernels.diagonalize, kernels.lanes, pool, operands, results);
}

// The operands are A and the shift, each with an element for each instance or one for all. The
// results are Q, the inverse of R, and the inflation.
template <class T>
ffi::Future cholesky_pass(const Kernels<T>& kernels, ffi::ThreadPool pool,
                          ffi::RemainingArgs operands, ffi::RemainingRets results) {
  const ffi::AnyBuffer q = *results.get<ffi::AnyBuffer>(0).value();
  const std::size_t rank = q.dimensions().size();
  const Index n = q.dimensions()[rank - 2], p = q.dimensions()[rank - 1];
  const auto stride = [&](std::size_t place, Index size) {
    return Index(operands.get<ffi::AnyBuffer>(place).value().element_count()) > size ? size : 0;
  };
  const Frames<T> batch = {n,
                           p,
                           input<T>(operands, 0),
                           input<T>(operands, 1),
                           stride(0, n * p),
                           stride(1, 1),
                           output<T>(results, 0),
                           output<T>(results, 1),
                           output<T>(results, 2)};

  const Index portion = 1 + kLeastWork / (2 * n * p * (1 + p / kernels.lanes));
  return share_instances(
      pool, Index(q.element_count()) / (n * p), portion,
      [=, &kernels](Index first, Index end) { kernels.cholesky_pass(batch, first, end); });
}

}  // namespace
}  // namespace riemax
