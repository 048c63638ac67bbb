// Threads, interruption and large allocations.
#pragma once

#include <atomic>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <memory>
#include <thread>

namespace spbss {

using Size = std::ptrdiff_t;
using Id = std::uint32_t;

constexpr Size ceil_div(Size a, Size b) { return (a + b - 1) / b; }
constexpr Size round_up(Size a, Size b) { return ceil_div(a, b) * b; }

// OpenMP's thread count for the calling thread, or 1 in a serial build.
int max_threads();

// One call into the core: its threads, its progress and the means to stop it.
class Job {
  public:
    // `poll` runs on the constructing thread about 20 times a second, with the share of the work
    // that is done. If it throws, the job stops and run() passes the exception on.
    Job(int threads, std::function<void(double)> poll);

    // Runs `body`, on a new thread if the job is parallel. GNU OpenMP ties its workers to the
    // thread that started them and hangs in a forked child; a thread that ends takes its workers
    // with it. The caller stays free to poll meanwhile.
    void run(const std::function<void()>& body);

    // Calls task(index, worker) for each index, in any order, with worker < threads(). The first
    // exception skips the tasks that remain and is rethrown here. Not to be nested.
    void for_each(Size count, const std::function<void(Size, int)>& task);

    // Calls task(begin, end, worker) on consecutive ranges of `step` items.
    void for_ranges(Size count, Size step, const std::function<void(Size, Size, int)>& task);

    // Throws if the job must stop. Long tasks call it; any thread may.
    void checkpoint();

    void set_progress(double share) { progress_.store(share, std::memory_order_relaxed); }
    int threads() const { return threads_; }

  private:
    void start_team() const;

    int threads_;
    std::function<void(double)> poll_;
    std::thread::id owner_ = std::this_thread::get_id();
    std::int64_t next_poll_;
    std::atomic<bool> stopped_{false};
    std::atomic<double> progress_{0.0};
};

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
