// Threads, interruption and large allocations.
#pragma once

#include <atomic>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <memory>
#include <thread>

#include "base/crew.hpp"

namespace spbss {

using Size = std::ptrdiff_t;
using Id = std::uint32_t;

constexpr Size ceil_div(Size a, Size b) { return (a + b - 1) / b; }
constexpr Size round_up(Size a, Size b) { return ceil_div(a, b) * b; }

// One call into the core: its threads, its progress and the means to stop it.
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

    void set_progress(double share) { progress_.store(share, std::memory_order_relaxed); }
    int threads() const { return threads_; }

  private:
    int threads_;
    std::unique_ptr<Crew> crew_;
    std::function<void(double)> poll_;
    std::thread::id owner_ = std::this_thread::get_id();
    std::int64_t next_poll_;
    std::atomic<bool> stopped_{false};
    std::atomic<double> progress_{0.0};
};

// The instruction set that the numerical code of this module was compiled for, such as "avx2".
const char* compiled_instruction_set();

void* allocate(std::size_t bytes);
void release(void* memory) noexcept;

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
    struct Release {
        void operator()(T* memory) const noexcept { release(memory); }
    };
    std::unique_ptr<T, Release> data_;
};

} // namespace spbss
