#include "base/thread_pool.hpp"

#include <algorithm>
#include <atomic>
#include <chrono>
#include <condition_variable>
#include <cstdlib>
#include <exception>
#include <mutex>
#include <system_error>
#include <thread>
#include <vector>

#ifdef _OPENMP
#include <omp.h>
#endif
#ifndef _WIN32
#include <sys/resource.h>
#include <unistd.h>
#endif
#ifdef __linux__
#include <sched.h>
#endif

#include "base/runtime.hpp"

namespace spbss {
namespace {

thread_local std::unique_ptr<ThreadPool> cached_pool;

// Waking a thread takes about this long, so a shorter wait is not worth sleeping through.
template <class Done> void spin_briefly(Done done) {
    const auto end = std::chrono::steady_clock::now() + std::chrono::microseconds(50);
    while (!done() && std::chrono::steady_clock::now() < end) {
    }
}

// Starts threads that call task(first), task(first + 1), ..., until `count` run or one is refused.
template <class Task> std::vector<std::thread> start_threads(int first, int count, Task task) {
    std::vector<std::thread> threads;
    try {
        for (int i = 0; i < count; ++i)
            threads.emplace_back(task, first + i);
    } catch (const std::exception&) { // no room for another
    }
    return threads;
}

// Returns how many of `count` more threads the system lets run at once.
int spare_threads(int count) {
    std::mutex gate;
    std::unique_lock<std::mutex> closed(gate);
    auto threads = start_threads(0, count, [&](int) { const std::lock_guard<std::mutex> l(gate); });
    closed.unlock();
    for (std::thread& thread : threads)
        thread.join();
    return static_cast<int>(threads.size());
}

#ifdef _OPENMP
// Says whether OpenMP's threads have stacks of a size that was set, and that might not fit.
bool has_risky_stacks() {
    if (!std::getenv("OMP_STACKSIZE") && !std::getenv("GOMP_STACKSIZE"))
        return false;
#ifndef _WIN32
    // Plain threads would all share the one place of a bound caller, so those are a last resort.
    rlimit space{};
    if (bound_processors() > 0 && getrlimit(RLIMIT_AS, &space) == 0)
        return space.rlim_cur != RLIM_INFINITY;
#endif
    return true;
}
#endif

} // namespace

int max_threads() {
#ifdef _OPENMP
    return omp_get_max_threads();
#else
    const char* const setting = std::getenv("OMP_NUM_THREADS");
    const long wanted = setting ? std::strtol(setting, nullptr, 10) : 0;
    const long count = wanted > 0 ? wanted : static_cast<long>(std::thread::hardware_concurrency());
    return static_cast<int>(std::clamp(count, 1L, 1024L));
#endif
}

int bound_processors() {
    int count = 0;
#if defined(_OPENMP) && _OPENMP >= 201511
    if (omp_get_proc_bind() != omp_proc_bind_false)
        for (int place = 0; place < omp_get_num_places(); ++place)
            count += omp_get_place_num_procs(place);
#endif
    return count;
}

// Identifies the process that started the pool, and the CPU affinity that its threads inherited.
struct ThreadPool::Process {
#ifdef _WIN32
    bool is_current() const { return true; }
#else
    pid_t id = getpid();
    bool is_current() const { return id == getpid(); }
#endif
#ifdef __linux__
    cpu_set_t mask{};
    Process() { sched_getaffinity(0, sizeof mask, &mask); }
    bool same_affinity(const Process& other) const { return CPU_EQUAL(&mask, &other.mask); }
#else
    bool same_affinity(const Process&) const { return true; }
#endif
};

// The caller and the workers share this state. The threads own it jointly with the pool, since
// they may outlive it. `generation` counts the calls of submit(), so that no worker runs one twice.
struct ThreadPool::SharedState {
    std::mutex mutex;
    std::condition_variable work_submitted, workers_idle, stop_requested;
    const std::function<void(int)>* work = nullptr;
    std::atomic<unsigned> generation{0};
    std::atomic<int> active_workers{0};
    bool stopping = false;
    std::thread team_thread;
    std::shared_ptr<SharedState> leaked; // itself, so that a forked child never destroys it

    void run_worker(int worker) {
        for (unsigned seen = 0;;) {
            spin_briefly([&] { return generation != seen; });
            std::unique_lock<std::mutex> lock(mutex);
            work_submitted.wait(lock, [&] { return stopping || generation != seen; });
            if (stopping)
                return;
            seen = generation;
            if (const auto* const task = work) {
                ++active_workers;
                lock.unlock();
                (*task)(worker);
                lock.lock();
                if (--active_workers == 0)
                    workers_idle.notify_one();
            }
        }
    }

    // A thread's first exception ends the process if no memory is left for its bookkeeping. Asking
    // for the count of exceptions allocates that, before any work is taken.
    void run_member(int worker) {
        if (std::uncaught_exceptions() == 0 && worker > 0)
            run_worker(worker);
    }

    // Runs workers 1 to threads - 1, of which the first is this thread. The team takes at most half
    // of the threads that the system has to spare, so that others can still start one.
    void run_team(int threads) {
        const int wanted = 2 * (threads - 1), spare = spare_threads(wanted);
#ifdef _OPENMP
        if (spare == wanted && !has_risky_stacks()) {
            // A bound team's first member shares the caller's place, so it does not work.
            const int first = bound_processors() > 0 ? 0 : 1;
#pragma omp parallel num_threads(threads - first)
            {
                run_member(first + omp_get_thread_num());
                std::unique_lock<std::mutex> lock(mutex);
                stop_requested.wait(lock, [&] { return stopping; });
            }
            return;
        }
#endif
        auto others = start_threads(2, std::min(threads - 2, spare / 2),
                                    [this](int worker) { run_member(worker); });
        run_member(1);
        for (std::thread& thread : others)
            thread.join();
    }
};

std::unique_ptr<ThreadPool> ThreadPool::acquire(int threads) {
    std::unique_ptr<ThreadPool> pool = std::move(cached_pool);
    if (pool && pool->threads_ == threads && pool->process_->is_current() &&
        pool->process_->same_affinity(Process{}))
        return pool;
    if (pool)
        pool->stop(true);
    return std::make_unique<ThreadPool>(threads);
}

void ThreadPool::cache(std::unique_ptr<ThreadPool> pool) { cached_pool = std::move(pool); }

void ThreadPool::shut_down() {
    if (const std::unique_ptr<ThreadPool> pool = std::move(cached_pool))
        pool->stop(true);
}

ThreadPool::ThreadPool(int threads)
    : threads_(threads), process_(std::make_unique<Process>()),
      state_(std::make_shared<SharedState>()) {
    try {
        state_->team_thread = std::thread([state = state_, threads] { state->run_team(threads); });
    } catch (const std::system_error&) { // no room for a stack, so the caller works alone
    }
}

// On Windows, a thread that is ending must not wait for another.
ThreadPool::~ThreadPool() { stop(false); }

void ThreadPool::stop(bool wait) {
    const std::shared_ptr<SharedState> state = std::move(state_);
    if (!state)
        return;
    if (!process_->is_current()) { // after a fork the threads are gone, and may have held the mutex
        state->leaked = state;
        return;
    }
    {
        const std::lock_guard<std::mutex> lock(state->mutex);
        state->stopping = true;
    }
    state->work_submitted.notify_all();
    state->stop_requested.notify_all();
    if (state->team_thread.joinable())
        wait ? state->team_thread.join() : state->team_thread.detach();
}

void ThreadPool::submit(const std::function<void(int)>& work) {
    {
        const std::lock_guard<std::mutex> lock(state_->mutex);
        SPBSS_ASSERT(!state_->work && state_->active_workers == 0); // loops are not nested
        state_->work = &work;
        ++state_->generation;
    }
    state_->work_submitted.notify_all();
}

bool ThreadPool::wait_for(int milliseconds) {
    const auto idle = [&] { return state_->active_workers == 0; };
    spin_briefly(idle);
    std::unique_lock<std::mutex> lock(state_->mutex);
    state_->work = nullptr;
    return state_->workers_idle.wait_for(lock, std::chrono::milliseconds(milliseconds), idle);
}

} // namespace spbss
