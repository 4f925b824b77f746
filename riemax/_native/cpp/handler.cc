// The entry points for XLA, and the choice of an instruction set.

#include "launch.h"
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

ffi::Future on_diagonalize(ffi::ThreadPool pool, ffi::RemainingArgs operands,
                           ffi::RemainingRets results, std::int32_t instruction_set) {
  return with_kernels(instruction_set, operands, [&](const auto& kernels) {
    return diagonalize(kernels, pool, operands, results);
  });
}

ffi::Future on_project(ffi::ThreadPool pool, ffi::RemainingArgs operands,
                       ffi::RemainingRets results, std::int32_t instruction_set, bool symmetric) {
  return with_kernels(instruction_set, operands, [&](const auto& kernels) {
    return project(kernels, pool, operands, results, symmetric);
  });
}

ffi::Future on_cholesky_pass(ffi::ThreadPool pool, ffi::RemainingArgs operands,
                             ffi::RemainingRets results, std::int32_t instruction_set) {
  return with_kernels(instruction_set, operands, [&](const auto& kernels) {
    return cholesky_pass(kernels, pool, operands, results);
  });
}

ffi::Future on_multiply_banded(ffi::ThreadPool pool, ffi::RemainingArgs operands,
                               ffi::RemainingRets results, std::int32_t instruction_set,
                               ffi::Span<const Index> offsets) {
  return with_kernels(instruction_set, operands, [&](const auto& kernels) {
    return multiply_banded(kernels, pool, operands, results, offsets);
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
XLA_FFI_DEFINE_HANDLER_SYMBOL(riemax_diagonalize, riemax::on_diagonalize, riemax::binding());
XLA_FFI_DEFINE_HANDLER_SYMBOL(riemax_project, riemax::on_project,
                              riemax::binding().Attr<bool>("symmetric"));
XLA_FFI_DEFINE_HANDLER_SYMBOL(riemax_cholesky_pass, riemax::on_cholesky_pass, riemax::binding());
XLA_FFI_DEFINE_HANDLER_SYMBOL(
    riemax_multiply_banded, riemax::on_multiply_banded,
    riemax::binding().Attr<xla::ffi::Span<const riemax::Index>>("offsets"));

#pragma GCC visibility pop
