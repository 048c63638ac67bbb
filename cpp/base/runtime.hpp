// Gives all numerical code its index types, assertions, parallel loops and large allocations.
//
// Every long computation takes a Job as its last argument. The Job runs its parallel loops, and is
// its only link to the caller: cancellation is cooperative, by an exception from checkpoint(). That
// keeps Python and its global lock out of the numerical code.
//
// Results must not depend on the number of threads. So a loop is cut into tasks by the size of its
// input alone, each task writes output of its own, and partial sums are added in the order of the
// tasks (see partial_sum_count in dense.hpp).
#pragma once

#include <atomic>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <memory>
#include <thread>

#include "base/thread_pool.hpp"

// Checks an invariant in the sanitizer build. Elsewhere the condition must compile, but is not
// evaluated. It is apart from assert() so that the checks in Eigen and pybind11 stay off.
#ifdef SPBSS_ASSERTIONS
#define SPBSS_ASSERT(condition)                                                                    \
    ((condition) ? void() : ::spbss::assertion_failed(#condition, __FILE__, __LINE__))
#else
#define SPBSS_ASSERT(condition) static_cast<void>(sizeof(!(condition)))
#endif

namespace spbss {

using Size = std::ptrdiff_t; // a count or an index; signed, so that differences are safe
using Id = std::uint32_t;    // the number of a site or a leaf, where many are stored

[[noreturn]] void assertion_failed(const char* condition, const char* file, int line);

constexpr Size ceil_div(Size a, Size b) { return (a + b - 1) / b; }
constexpr Size round_up(Size a, Size b) { return ceil_div(a, b) * b; }

// A Job stands for one call into the core. It holds the threads, the progress and the stop flag.
class Job {
  public:
    // `poll` runs on the constructing thread about 20 times a second, with the share of the work
    // that is done. If it throws, the job stops and passes the exception on.
    Job(int threads, std::function<void(double)> poll);
    ~Job();

    // Calls task(index, worker) for each index, in any order, with worker < threads(); worker 0 is
    // the calling thread. The first exception skips the tasks that remain and is rethrown here. Not
    // to be nested.
    void for_each(Size count, const std::function<void(Size, int)>& task);

    // Calls task(begin, end, worker) on consecutive ranges of `step` items.
    void for_ranges(Size count, Size step, const std::function<void(Size, Size, int)>& task);

    // Throws if the job must stop. Long tasks call it; any thread may.
    void checkpoint();

    void set_progress(double fraction) { progress_.store(fraction, std::memory_order_relaxed); }
    int threads() const { return threads_; }

  private:
    int threads_;
    std::unique_ptr<ThreadPool> pool_;
    std::function<void(double)> poll_;
    std::thread::id owner_ = std::this_thread::get_id();
    std::int64_t next_poll_;
    std::atomic<bool> stopped_{false};
    std::atomic<double> progress_{0.0};
};

// Names the instruction set that the numerical code of this module was compiled for, such as
// "avx2".
const char* compiled_instruction_set();

// These allocate and free the memory of a Buffer.
void* allocate(std::size_t bytes);
void deallocate(void* memory) noexcept;

// An uninitialised array on a cache-line boundary. Large ones ask for huge pages, since page
// faults would otherwise cost as much as filling them.
template <class T> class Buffer {
  public:
    Buffer() = default;
    explicit Buffer(Size count)
        : data_(static_cast<T*>(allocate(static_cast<std::size_t>(count) * sizeof(T)))) {}
    T* data() const { return data_.get(); }
    T& operator[](Size i) const { return data_.get()[i]; }

  private:
    struct Deleter {
        void operator()(T* memory) const noexcept { deallocate(memory); }
    };
    std::unique_ptr<T, Deleter> data_;
};

} // namespace spbss
