// This pool of worker threads serves one calling thread and sleeps between its calls.
//
// The idiom is a persistent OpenMP region: a thread of the pool's own opens one region, and its
// members wait there on a condition variable until the pool is stopped. There are two reasons not
// to open a region for each loop. The barrier that ends a region spins until every member arrives,
// which on busy cores costs whole time slices; here the caller works too, and waits only for the
// workers that have begun. And GNU OpenMP ties its workers to the thread that started them, so that
// thread would hang in a forked child.
//
// OpenMP only starts and counts the threads. Plain threads take its place in a build without it,
// and wherever the system might refuse one, which OpenMP would answer by ending the process.
//
// Numerical code does not use the pool directly, but through Job in runtime.hpp.
#pragma once

#include <functional>
#include <memory>

namespace spbss {

// Returns OpenMP's thread count for the calling thread. Without OpenMP, that is the first number in
// OMP_NUM_THREADS, or else the number of processors.
int max_threads();

// Returns how many processors OpenMP binds its threads to, or 0 if it leaves them free. A runtime
// that binds also narrows the affinity mask of the thread that loads it, to one place.
int bound_processors();

class ThreadPool {
  public:
    // Each calling thread caches one pool. acquire() takes it out of the cache if its size, process
    // and CPU affinity still match, and otherwise starts a new one. cache() puts a pool back.
    static std::unique_ptr<ThreadPool> acquire(int threads);
    static void cache(std::unique_ptr<ThreadPool> pool);

    // Stops the calling thread's cached pool, and joins its threads.
    static void shut_down();

    explicit ThreadPool(int threads);
    ~ThreadPool();

    // Lets each worker that wakes before wait_for() call work(worker), with 0 < worker < threads.
    // Perhaps none does, so the caller must be able to do all the work itself.
    void submit(const std::function<void(int)>& work);

    // Withdraws the work, and returns whether all workers have left it within `milliseconds`. The
    // work must stay alive until this returns true.
    bool wait_for(int milliseconds);

  private:
    struct SharedState;
    struct Process;

    void stop(bool wait);

    int threads_;
    std::unique_ptr<Process> process_;
    std::shared_ptr<SharedState> state_;
};

} // namespace spbss
