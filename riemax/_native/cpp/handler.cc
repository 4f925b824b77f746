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

// What every handler is given. Its options follow.
auto binding() {
  return ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().RemainingArgs().RemainingRets().Attr<std::int32_t>(
      "instruction_set");
}

// Calls `launch` with the kernels for the operands' type, which is float32 or float64.
template <class Launch>
auto with_kernels(Launch launch) {
  return [launch](ffi::ThreadPool pool, ffi::RemainingArgs operands, ffi::RemainingRets results,
                  std::int32_t instruction_set, auto... options) -> ffi::Future {
    const Library& library = library_for(instruction_set);
    if (operands.get<ffi::AnyBuffer>(0).value().element_type() == ffi::F32) {
      return launch(library.float32, pool, operands, results, options...);
    }
    return launch(library.float64, pool, operands, results, options...);
  };
}

}  // namespace

// Exports the function template `job` to XLA, as `riemax_<job>`.
#define RIEMAX_EXPORT(job, bound)                                                             \
  XLA_FFI_DEFINE_HANDLER_SYMBOL(                                                              \
      riemax_##job, with_kernels([](const auto&... arguments) { return job(arguments...); }), \
      bound)

#pragma GCC visibility push(default)

extern "C" int riemax_best_instruction_set() { return best_instruction_set(); }

RIEMAX_EXPORT(solve_subproblems,
              binding().Attr<bool>("ball").Attr<bool>("certify").Attr<double>("asymmetry"));
RIEMAX_EXPORT(multiply, binding().Attr<bool>("plain").Attr<bool>("transposed"));
RIEMAX_EXPORT(check_symmetry, binding());
RIEMAX_EXPORT(multiply_narrow, binding().Attr<bool>("transposed"));
RIEMAX_EXPORT(decompose, binding());
RIEMAX_EXPORT(diagonalize, binding());
RIEMAX_EXPORT(cholesky_pass, binding());

#pragma GCC visibility pop

}  // namespace riemax
