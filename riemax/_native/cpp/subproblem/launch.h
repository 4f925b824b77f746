// From XLA's buffers to a batch of subproblems, and its portions for the threads.
#pragma once

#include <vector>

#include "../threads.h"

namespace riemax {
namespace {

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

// The operands are A, b, the radius and the tolerance, with equally many batch axes. The results
// are those of `Results`, in its order.
template <class T>
ffi::Future solve_subproblems(const Kernels<T>& kernels, ffi::ThreadPool pool,
                              ffi::RemainingArgs operands, ffi::RemainingRets results, bool ball,
                              bool certify, double asymmetry) {
  const Options options{ball, certify, asymmetry};
  const auto job = std::make_shared<Job<T>>(operands, results, options);
  const Index n = job->batch.n, count = job->batch.count, available = count_threads(pool);
  const Index group = kernels.group_size(n);
  const Index portion = group * groups_in_portion(n, count / group, available);
  job->queue.portion = portion;

  const Index threads = std::min((count + portion - 1) / portion, available);
  return share(pool, threads, [job, &kernels](Index) {
    if (job->queue.next < job->batch.count) kernels.drain(job->batch, job->queue);
  });
}

}  // namespace
}  // namespace riemax
