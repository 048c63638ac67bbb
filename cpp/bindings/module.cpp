// Defines the modules, and what they report about their build, the processor and their threads.
#include "bindings/common.hpp"

#include <Eigen/Core>
#include <nanoflann.hpp>

#if defined(_WIN32) && defined(_M_X64)
#include <intrin.h>
#endif

namespace spbss {
namespace {

std::string dotted(int major, int minor, int patch) {
    return std::to_string(major) + "." + std::to_string(minor) + "." + std::to_string(patch);
}

std::string eigen_version() {
#ifdef EIGEN_PATCH_VERSION // from Eigen 5 on, whose world version stays 3
    return dotted(EIGEN_MAJOR_VERSION, EIGEN_MINOR_VERSION, EIGEN_PATCH_VERSION);
#else
    return dotted(EIGEN_WORLD_VERSION, EIGEN_MAJOR_VERSION, EIGEN_MINOR_VERSION);
#endif
}

std::string nanoflann_version() {
    constexpr int bits = NANOFLANN_VERSION > 0xfff ? 8 : 4,
                  part = (1 << bits) - 1; // 8 from 1.10 on
    return dotted(NANOFLANN_VERSION >> 2 * bits, NANOFLANN_VERSION >> bits & part,
                  NANOFLANN_VERSION & part);
}

// Every compiler for Windows takes the first branch, so a test under Wine runs what MSVC compiles.
#if defined(__GNUC__) && defined(__x86_64__)
__attribute__((target("xsave")))
#endif
bool cpu_has_avx2() {
#if defined(_WIN32) && defined(_M_X64)
    int basic[4], extended[4];
    __cpuid(basic, 1);
    __cpuidex(extended, 7, 0);
    constexpr int fma_xsave_avx = 1 << 12 | 1 << 27 | 1 << 28;
    return (basic[2] & fma_xsave_avx) == fma_xsave_avx && (_xgetbv(0) & 6) == 6 &&
           (extended[1] & 1 << 5) != 0;
#elif defined(__GNUC__) && defined(__x86_64__)
    return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#else
    return false;
#endif
}

py::dict build_info() {
    py::dict info;
#ifdef _OPENMP
    info["openmp"] = true;
#else
    info["openmp"] = false;
#endif
    const std::string instructions = compiled_instruction_set();
    info["simd"] = instructions == "avx2" ? "avx2" : "baseline";
    info["instructions"] = instructions;
    info["compiler"] = SPBSS_COMPILER;
    info["eigen"] = eigen_version();
    info["nanoflann"] = nanoflann_version();
    return info;
}

void bind_module(py::module_& m) {
    m.def("build_info", &build_info);
    m.def("cpu_has_avx2", &cpu_has_avx2);
    m.def("max_threads", &max_threads);
    m.def("bound_processors", &bound_processors);
    m.def("dismiss_threads", &ThreadPool::shut_down, py::call_guard<WithoutGil>());
    bind_matrices(m);
    bind_scatter(m);
    bind_fields(m);
    bind_refinement(m);
    bind_factors(m);
}

} // namespace
} // namespace spbss

// Both shared libraries link this one object, so it has both entry points. Python calls only the
// one that matches the name of the file.
PYBIND11_MODULE(_core, m) { spbss::bind_module(m); }
PYBIND11_MODULE(_core_avx2, m) { spbss::bind_module(m); }
