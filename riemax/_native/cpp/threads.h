// Sharing work among XLA's threads.
#pragma once

#include <algorithm>
#include <atomic>
#include <memory>
#include <new>

#include "interface.h"
#include "xla/ffi/api/ffi.h"

namespace riemax {

namespace ffi = xla::ffi;

inline Index count_threads(ffi::ThreadPool pool) { return std::max<Index>(pool.num_threads(), 1); }

// Calls `work(part)` for each part, and then `finish()`. Both are kept until then, and may run
// after the handler has returned. The calling thread works too, and never waits for the pool: XLA
// may be running it there. Nor does the result wait for a thread that has woken too late to get a
// part.
template <class Work, class Finish>
ffi::Future share(ffi::ThreadPool pool, Index parts, Work work, Finish finish) {
  struct Job {
    Work work;
    Finish finish;
    std::atomic<Index> next, unfinished;
    std::atomic<bool> out_of_memory;
    ffi::Promise promise;
  };
  parts = std::max<Index>(parts, 1);
  const std::shared_ptr<Job> job(
      new Job{std::move(work), std::move(finish), {0}, {parts}, {false}, {}});
  ffi::Future future(job->promise);

  const auto take_parts = [job, parts] {
    for (Index part; (part = job->next++) < parts;) {
      try {
        job->work(part);
      } catch (const std::bad_alloc&) {
        job->out_of_memory = true;
      }
      if (--job->unfinished > 0) continue;
      if (job->out_of_memory) {
        job->promise.SetError(
            ffi::Error(ffi::ErrorCode::kResourceExhausted, "riemax: out of memory"));
      } else {
        job->finish();
        job->promise.SetAvailable();
      }
    }
  };
  for (Index i = 1; i < std::min(parts, count_threads(pool)); ++i) {
    pool.Schedule([take_parts] { take_parts(); });
  }
  take_parts();
  return future;
}

template <class Work>
ffi::Future share(ffi::ThreadPool pool, Index parts, Work work) {
  return share(pool, parts, std::move(work), [] {});
}

// Calls `work(first, end)` for each portion of a batch.
template <class Work>
ffi::Future share_instances(ffi::ThreadPool pool, Index count, Index portion, Work work) {
  return share(pool, (count + portion - 1) / portion,
               [=](Index part) { work(part * portion, std::min(count, (part + 1) * portion)); });
}

}  // namespace riemax
