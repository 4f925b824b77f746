// The entry points: XLA's call for a batch of subproblems, and the choice of an instruction set.

#include <algorithm>
#include <memory>
#include <new>
#include <vector>

#include "batch.h"
#include "xla/ffi/api/ffi.h"

namespace ffi = xla::ffi;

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
const Solvers& solvers_for([[maybe_unused]] std::int32_t wanted) {
#if defined(__x86_64__)
  const auto chosen = std::min<std::int32_t>(wanted, best_instruction_set());
  if (chosen == kAvx512) return avx512;
  if (chosen == kAvx2) return avx2;
#endif
  return baseline;
}

// The operands come last. On several devices, partition.py puts a guide for XLA before them.
constexpr int kOperands = 4;

ffi::AnyBuffer operand_buffer(ffi::RemainingArgs operands, int place) {
  return operands.get<ffi::AnyBuffer>(operands.size() - kOperands + place).value();
}

// A batch, and all that its threads need after the handler has returned.
template <class T>
class Job {
 public:
  Job(ffi::RemainingArgs operands, ffi::RemainingRets results, Options options) {
    const auto x = results.get<ffi::AnyBuffer>(0).value()->dimensions();
    shape_.assign(x.begin(), x.end() - 1);
    batch.n = x.back();
    batch.count = results.get<ffi::AnyBuffer>(1).value()->element_count();
    batch.rank = shape_.size();
    batch.shape = shape_.data();
    batch.a = operand(operands, 0, batch.n * batch.n);
    batch.b = operand(operands, 1, batch.n);
    batch.radius = operand(operands, 2, 1);
    batch.tol = operand(operands, 3, 1);
    batch.options = options;
    batch.results = {result<T>(results, 0),    result<T>(results, 1),
                     result<T>(results, 2),    result<T>(results, 3),
                     result<T>(results, 4),    result<bool>(results, 5),
                     result<bool>(results, 6), result<std::int32_t>(results, 7),
                     result<T>(results, 8),    result<T>(results, 9)};
  }

  Batch<T> batch;
  Queue queue = {};

 private:
  // Along an axis where an operand's length is not the batch's, all instances use its first
  // element.
  Operand<T> operand(ffi::RemainingArgs operands, int place, Index element_size) {
    const ffi::AnyBuffer buffer = operand_buffer(operands, place);
    std::vector<Index>& strides = strides_[place];
    strides.resize(std::max<Index>(batch.rank, 1));
    for (Index axis = batch.rank - 1, stride = element_size; axis >= 0; --axis) {
      const Index length = buffer.dimensions()[axis];
      strides[axis] = length == shape_[axis] ? stride : 0;
      stride *= length;
    }
    return {static_cast<const T*>(buffer.untyped_data()), strides.data()};
  }

  template <class Element>
  static Element* result(ffi::RemainingRets results, std::size_t place) {
    if (place >= results.size()) return nullptr;
    return static_cast<Element*>(results.get<ffi::AnyBuffer>(place).value()->untyped_data());
  }

  std::vector<Index> shape_, strides_[kOperands];
};

// How many groups a thread takes at a time. They must outweigh the cost of waking it, some tens of
// microseconds. Long portions help the prefetching, and several for each thread balance the load.
Index groups_in_portion(Index n, Index groups, Index threads) {
  constexpr Index kLeastOperations = 1 << 18, kPortionsPerThread = 16;
  const Index operations = (n + 16) * (n + 16) * (n + 16);  // For one group, roughly.
  return 1 + std::max(kLeastOperations / operations, groups / (kPortionsPerThread * threads));
}

// The calling thread works too, and never waits for the pool: XLA may be running it there.
template <class T>
ffi::Future launch(const Solver<T>& solver, std::shared_ptr<Job<T>> job, ffi::ThreadPool pool) {
  const Batch<T>& batch = job->batch;
  const Index group = solver.group_size(batch.n);
  const Index available = std::max<Index>(pool.num_threads(), 1);
  const Index portion = group * groups_in_portion(batch.n, batch.count / group, available);
  const Index threads = std::clamp<Index>((batch.count + portion - 1) / portion, 1, available);
  job->queue.portion = portion;

  ffi::CountDownPromise promise(threads);
  ffi::Future future(promise);
  auto work = [solver, job, promise]() mutable {
    try {
      if (job->queue.next < job->batch.count) solver.drain(job->batch, job->queue);
      promise.CountDown();
    } catch (const std::bad_alloc&) {
      promise.CountDown(ffi::Error(ffi::ErrorCode::kResourceExhausted, "riemax: out of memory"));
    }
  };
  for (Index i = 1; i < threads; ++i) pool.Schedule(decltype(work)(work));
  work();
  return future;
}

// The operands are A, b, the radius and the tolerance, all float32 or all float64, with equally
// many batch axes. The results are those of `Results`, in its order.
ffi::Future solve_subproblems(ffi::ThreadPool pool, ffi::RemainingArgs operands,
                              ffi::RemainingRets results, std::int32_t instruction_set, bool ball,
                              bool certify, double asymmetry_ulps) {
  const Solvers& solvers = solvers_for(instruction_set);
  const Options options = {ball, certify, asymmetry_ulps};
  if (operand_buffer(operands, 0).element_type() == ffi::F32) {
    return launch(solvers.float32, std::make_shared<Job<float>>(operands, results, options), pool);
  }
  return launch(solvers.float64, std::make_shared<Job<double>>(operands, results, options), pool);
}

}  // namespace
}  // namespace riemax

#pragma GCC visibility push(default)

extern "C" int riemax_best_instruction_set() { return riemax::best_instruction_set(); }

XLA_FFI_DEFINE_HANDLER_SYMBOL(riemax_solve_subproblems, riemax::solve_subproblems,
                              ffi::Ffi::Bind()
                                  .Ctx<ffi::ThreadPool>()
                                  .RemainingArgs()
                                  .RemainingRets()
                                  .Attr<std::int32_t>("instruction_set")
                                  .Attr<bool>("ball")
                                  .Attr<bool>("certify")
                                  .Attr<double>("asymmetry_ulps"));

#pragma GCC visibility pop
