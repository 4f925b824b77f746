// The entry points for XLA, and the choice of an instruction set.

#include <cmath>
#include <type_traits>
#include <vector>

#include "subproblem/launch.h"

namespace riemax {
namespace {

// In the order of `INSTRUCTION_SETS` in library.py.
enum InstructionSet : std::int32_t { kBaseline, kAvx2, kAvx512 };

InstructionSet best_instruction_set() {
#if defined(__x86_64__)
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return kBaseline;
  const bool has_avx512 = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
                          __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw");
  return has_avx512 ? kAvx512 : kAvx2;
#else
  return kBaseline;
#endif
}

// A cached program may come from a better processor than this one.
const Library& library_for([[maybe_unused]] std::int32_t wanted) {
#if defined(__x86_64__)
  const auto chosen = std::min<std::int32_t>(wanted, best_instruction_set());
  if (chosen == kAvx512) return avx512;
  if (chosen == kAvx2) return avx2;
#endif
  return baseline;
}

// Calls `function` with the kernels for the operands' type, which is float32 or float64.
template <class Function>
ffi::Future with_kernels(std::int32_t instruction_set, ffi::RemainingArgs operands,
                         Function function) {
  const Library& library = library_for(instruction_set);
  const bool single = operands.get<ffi::AnyBuffer>(0).value().element_type() == ffi::F32;
  return single ? function(library.float32) : function(library.float64);
}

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
  const std::shared_ptr<T[]> sums(new T[cuts.parts * sides * stride]);
  T* const images[] = {output<T>(results, 0), output<T>(results, wanted - 1)};

  const auto work = [=, &kernels](Index part) {
    T* first = sums.get() + part * sides * stride;
    std::fill_n(first, sides * stride, T{});
    kernels.multiply(product, cuts.row(part), cuts.row(part + 1),
                     plain || symmetric ? first : nullptr,
                     transposed ? first + (sides - 1) * stride : nullptr);
  };
  const auto add_up = [=] {
    for (Index part = 1; part < cuts.parts; ++part) {
      const T* sum = sums.get() + part * sides * stride;
      for (Index i = 0; i < sides * stride; ++i) sums[i] += sum[i];
    }
    std::copy_n(sums.get(), size, images[0]);
    std::copy_n(sums.get() + (sides - 1) * stride, size, images[1]);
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
  return share(pool, (count + portion - 1) / portion, [=, &kernels](Index part) {
    kernels.multiply_narrow(batch, part * portion, std::min(count, (part + 1) * portion));
  });
}

// The last operand is the batch. The results are in the order of `Decompositions`.
template <class T>
ffi::Future decompose(const Kernels<T>& kernels, ffi::ThreadPool pool, ffi::RemainingArgs operands,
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
                                   output<T>(results, 2)};

  constexpr Index kOperations = 32;  // For each entry and column, in all sweeps.
  const Index portion =
      kernels.lanes * (1 + kLeastWork / (kOperations * length * columns * columns * 4));
  return share(pool, (count + portion - 1) / portion, [=, &kernels](Index part) {
    kernels.decompose(batch, part * portion, std::min(count, (part + 1) * portion));
  });
}

// What every handler is given. Its options follow.
auto binding() {
  return ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().RemainingArgs().RemainingRets().Attr<std::int32_t>(
      "instruction_set");
}

ffi::Future on_subproblems(ffi::ThreadPool pool, ffi::RemainingArgs operands,
                           ffi::RemainingRets results, std::int32_t instruction_set, bool ball,
                           bool certify, double asymmetry_ulps) {
  return with_kernels(instruction_set, operands, [&](const auto& kernels) {
    return solve_subproblems(kernels, pool, operands, results, {ball, certify, asymmetry_ulps});
  });
}

ffi::Future on_multiply(ffi::ThreadPool pool, ffi::RemainingArgs operands,
                        ffi::RemainingRets results, std::int32_t instruction_set, bool plain,
                        bool transposed) {
  return with_kernels(instruction_set, operands, [&](const auto& kernels) {
    return multiply(kernels, pool, operands, results, plain, transposed);
  });
}

ffi::Future on_check_symmetry(ffi::ThreadPool pool, ffi::RemainingArgs operands,
                              ffi::RemainingRets results, std::int32_t instruction_set) {
  return with_kernels(instruction_set, operands, [&](const auto& kernels) {
    return check_symmetry(kernels, pool, operands, results);
  });
}

ffi::Future on_decompose(ffi::ThreadPool pool, ffi::RemainingArgs operands,
                         ffi::RemainingRets results, std::int32_t instruction_set) {
  return with_kernels(instruction_set, operands, [&](const auto& kernels) {
    return decompose(kernels, pool, operands, results);
  });
}

ffi::Future on_multiply_narrow(ffi::ThreadPool pool, ffi::RemainingArgs operands,
                               ffi::RemainingRets results, std::int32_t instruction_set,
                               bool transposed) {
  return with_kernels(instruction_set, operands, [&](const auto& kernels) {
    return multiply_narrow(kernels, pool, operands, results, transposed);
  });
}

}  // namespace
}  // namespace riemax

#pragma GCC visibility push(default)

extern "C" int riemax_best_instruction_set() { return riemax::best_instruction_set(); }

XLA_FFI_DEFINE_HANDLER_SYMBOL(
    riemax_solve_subproblems, riemax::on_subproblems,
    riemax::binding().Attr<bool>("ball").Attr<bool>("certify").Attr<double>("asymmetry_ulps"));
XLA_FFI_DEFINE_HANDLER_SYMBOL(riemax_multiply, riemax::on_multiply,
                              riemax::binding().Attr<bool>("plain").Attr<bool>("transposed"));
XLA_FFI_DEFINE_HANDLER_SYMBOL(riemax_check_symmetry, riemax::on_check_symmetry, riemax::binding());
XLA_FFI_DEFINE_HANDLER_SYMBOL(riemax_multiply_narrow, riemax::on_multiply_narrow,
                              riemax::binding().Attr<bool>("transposed"));
XLA_FFI_DEFINE_HANDLER_SYMBOL(riemax_decompose, riemax::on_decompose, riemax::binding());

#pragma GCC visibility pop
