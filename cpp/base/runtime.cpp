#include "base/runtime.hpp"

#include <algorithm>
#include <chrono>
#include <cstdio>
#include <cstdlib>
#include <exception>
#include <mutex>
#include <new>

#ifdef __linux__
#include <sys/mman.h>
#endif

#include "base/simd.hpp"

namespace spbss {
namespace {

constexpr int poll_interval = 50; // milliseconds
constexpr std::align_val_t cache_line{64};

// This unwinds the other tasks after one has failed. The caller gets the first exception instead.
struct Stopped {};

std::int64_t now() {
    const auto time = std::chrono::steady_clock::now().time_since_epoch();
    return std::chrono::duration_cast<std::chrono::milliseconds>(time).count();
}

} // namespace

void assertion_failed(const char* condition, const char* file, int line) {
    std::fprintf(stderr, "%s:%d: assertion failed: %s\n", file, line, condition);
    std::abort();
}

Job::Job(int threads, std::function<void(double)> poll)
    : threads_(std::max(threads, 1)), poll_(std::move(poll)), next_poll_(now() + poll_interval) {}

Job::~Job() {
    if (pool_)
        ThreadPool::cache(std::move(pool_));
}

void Job::checkpoint() {
    if (stopped_.load(std::memory_order_relaxed))
        throw Stopped{};
    if (std::this_thread::get_id() == owner_ && now() >= next_poll_) {
        poll_(progress_.load(std::memory_order_relaxed));
        next_poll_ = now() + poll_interval;
    }
}

// Scheduling is dynamic: each thread takes the next index from an atomic counter.
void Job::for_each(Size count, const std::function<void(Size, int)>& task) {
    SPBSS_ASSERT(std::this_thread::get_id() == owner_);
    std::atomic<Size> next{0};
    std::exception_ptr failure;
    std::mutex mutex;
    const auto guarded = [&](auto step) {
        try {
            step();
        } catch (...) {
            const std::lock_guard<std::mutex> lock(mutex);
            if (!failure)
                failure = std::current_exception();
            stopped_ = true;
        }
    };
    const std::function<void(int)> work = [&](int worker) {
        guarded([&] {
            for (Size i = next++; i < count; i = next++) {
                checkpoint();
                task(i, worker);
            }
        });
    };
    const bool parallel = threads_ > 1 && count > 1;
    if (parallel && !pool_)
        pool_ = ThreadPool::acquire(threads_);
    if (parallel)
        pool_->submit(work);
    work(0);
    while (parallel && !pool_->wait_for(poll_interval))
        guarded([&] { checkpoint(); });
    if (failure)
        std::rethrow_exception(failure);
}

void Job::for_ranges(Size count, Size step, const std::function<void(Size, Size, int)>& task) {
    SPBSS_ASSERT(step > 0);
    for_each(ceil_div(count, step),
             [&](Size i, int worker) { task(i * step, std::min(count, (i + 1) * step), worker); });
}

const char* compiled_instruction_set() { return instruction_set; }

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

void deallocate(void* memory) noexcept { ::operator delete(memory, cache_line); }

} // namespace spbss
