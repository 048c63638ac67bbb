#include "base/runtime.hpp"

#include <algorithm>
#include <chrono>
#include <exception>
#include <future>
#include <mutex>
#include <new>
#include <system_error>
#include <vector>

#ifdef _OPENMP
#include <omp.h>
#endif
#ifdef __linux__
#include <sys/mman.h>
#endif

namespace spbss {
namespace {

constexpr std::chrono::milliseconds poll_interval{50};
constexpr std::align_val_t cache_line{64};

struct Stopped {};

std::int64_t now() {
    const auto time = std::chrono::steady_clock::now().time_since_epoch();
    return std::chrono::duration_cast<std::chrono::milliseconds>(time).count();
}

template <class Body> void on_team([[maybe_unused]] int threads, const Body& body) {
#ifdef _OPENMP
#pragma omp parallel num_threads(threads)
    body(omp_get_thread_num());
#else
    body(0);
#endif
}

} // namespace

int max_threads() {
#ifdef _OPENMP
    return omp_get_max_threads();
#else
    return 1;
#endif
}

Job::Job(int threads, std::function<void(double)> poll)
    : threads_(std::max(threads, 1)), poll_(std::move(poll)),
      next_poll_(now() + poll_interval.count()) {
#ifndef _OPENMP
    threads_ = 1;
#endif
}

// OpenMP ends the process if it cannot start a worker, and so does a thread's first exception if
// there is no memory left for its bookkeeping. Meet both needs while failure can still be thrown.
void Job::start_team() const {
    {
        std::vector<std::future<void>> trial;
        for (int i = 1; i < threads_; ++i)
            trial.push_back(std::async(std::launch::async, [] {}));
    }
    std::atomic<int> in_flight{0};
    on_team(threads_, [&](int) { in_flight += std::uncaught_exceptions(); });
}

void Job::run(const std::function<void()>& body) {
    if (threads_ == 1)
        return body();
    try {
        auto result = std::async(std::launch::async, [&] {
            start_team();
            body();
        });
        try {
            while (result.wait_for(poll_interval) != std::future_status::ready)
                poll_(progress_.load(std::memory_order_relaxed));
        } catch (...) {
            stopped_ = true;
            result.wait();
            throw;
        }
        result.get();
    } catch (const std::system_error&) {
        throw std::bad_alloc(); // no room for another thread's stack
    }
}

void Job::checkpoint() {
    if (stopped_.load(std::memory_order_relaxed))
        throw Stopped{};
    if (std::this_thread::get_id() == owner_ && now() >= next_poll_) {
        poll_(progress_.load(std::memory_order_relaxed));
        next_poll_ = now() + poll_interval.count();
    }
}

void Job::for_each(Size count, const std::function<void(Size, int)>& task) {
    std::atomic<Size> next{0};
    std::exception_ptr failure;
    std::mutex mutex;
    const auto work = [&](int worker) {
        try {
            for (Size i = next++; i < count; i = next++) {
                checkpoint();
                task(i, worker);
            }
        } catch (...) {
            const std::lock_guard<std::mutex> lock(mutex);
            if (!failure)
                failure = std::current_exception();
            stopped_ = true;
        }
    };
    if (threads_ > 1 && count > 1)
        on_team(threads_, work);
    else
        work(0);
    if (failure)
        std::rethrow_exception(failure);
}

void Job::for_ranges(Size count, Size step, const std::function<void(Size, Size, int)>& task) {
    for_each(ceil_div(count, step),
             [&](Size i, int worker) { task(i * step, std::min(count, (i + 1) * step), worker); });
}

void* allocate(std::size_t bytes) {
    void* memory = ::operator new(bytes, cache_line);
#ifdef MADV_HUGEPAGE
    if (bytes >= (std::size_t{1} << 21)) {
        const std::size_t skip = 4096 - reinterpret_cast<std::uintptr_t>(memory) % 4096;
        madvise(static_cast<char*>(memory) + skip, bytes - skip, MADV_HUGEPAGE);
    }
#endif
    return memory;
}

void release(void* memory) noexcept { ::operator delete(memory, cache_line); }

} // namespace spbss
