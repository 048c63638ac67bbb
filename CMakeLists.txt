# Builds the compiled modules. cmake/headers.cmake finds the header-only libraries, and
# cmake/CMakeLists.txt defines the targets.
#
# One build folder serves every `pip install .` in a clone, so only the first compiles. pip makes a
# new build environment each time, and three things let the objects outlive it: they lie in a
# subfolder, the environment's headers are used through copies, and a digest says what they were
# made from.
cmake_minimum_required(VERSION 3.25...4.0)
project(spbss_ext LANGUAGES CXX)

# On macOS, a second copy of the OpenMP runtime, such as PyTorch brings, ends the process.
option(SPBSS_OPENMP "Start the threads by OpenMP if the compiler has it, except on macOS" ON)
option(SPBSS_WERROR "Treat warnings as errors" OFF)
set(SPBSS_SANITIZE OFF CACHE STRING
    "Build with assertions and sanitizers: ON for addresses and undefined behaviour, or thread")

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_INTERPROCEDURAL_OPTIMIZATION OFF)

find_package(Python 3.10 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(pybind11 CONFIG REQUIRED)
find_package(Threads REQUIRED)
if(SPBSS_OPENMP AND NOT APPLE)
  find_package(OpenMP COMPONENTS CXX)
endif()
include(cmake/headers.cmake)

include(CheckCXXSourceCompiles)
check_cxx_source_compiles("
  #if !defined(__x86_64__) && !defined(_M_X64)
  #error
  #endif
  int main() {}" SPBSS_X86_64)

# scikit-build-core clears the cache by deleting the top CMakeFiles folder, where the objects of a
# target defined in this file would lie.
add_subdirectory(cmake core)
