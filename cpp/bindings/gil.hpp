// Releases and takes Python's global interpreter lock (GIL), also while the interpreter exits.
//
// Once the interpreter is exiting, Python before 3.14 ends any other thread that asks for the GIL,
// by pthread_exit. With glibc that unwinds the stack as an exception does, and aborts the process
// at the first destructor or catch (...) that does not pass it on. pybind11's guards are such
// destructors. So every call that may wait for the GIL goes through outliving_exit(), which lets
// the thread sleep until the process is gone, as later versions of Python do themselves.
#pragma once

#include <pybind11/pybind11.h>

#include <chrono>
#include <stdexcept>
#include <thread>

namespace spbss {

// Calls a function of Python's C interface. Those throw nothing, so unwinding is the thread's end.
template <class Function, class... Arguments>
auto outliving_exit(Function function, Arguments... arguments) {
    try {
        return function(arguments...);
    } catch (...) {
        for (;;)
            std::this_thread::sleep_for(std::chrono::hours(1));
    }
}

class WithoutGil {
  public:
    WithoutGil() = default;
    WithoutGil(const WithoutGil&) = delete;
    ~WithoutGil() { outliving_exit(PyEval_RestoreThread, state_); }

  private:
    PyThreadState* state_ = PyEval_SaveThread();
};

// This serves any thread, including a worker that Python has never seen.
class WithGil {
  public:
    WithGil() {
        if (!Py_IsInitialized())
            throw std::runtime_error("the interpreter is exiting");
        state_ = outliving_exit(PyGILState_Ensure);
    }
    WithGil(const WithGil&) = delete;
    ~WithGil() { outliving_exit(PyGILState_Release, state_); }

  private:
    PyGILState_STATE state_;
};

// Calls a Python function, which may release the GIL and wait for it again.
inline pybind11::object call(pybind11::handle function, pybind11::handle argument) {
    PyObject* const result = outliving_exit(PyObject_CallOneArg, function.ptr(), argument.ptr());
    if (!result)
        throw pybind11::error_already_set();
    return pybind11::reinterpret_steal<pybind11::object>(result);
}

} // namespace spbss
