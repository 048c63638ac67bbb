# The targets: the bindings, compiled once, and a module for each instruction set.

set(cpp "${PROJECT_SOURCE_DIR}/cpp")
file(GLOB_RECURSE headers CONFIGURE_DEPENDS "${cpp}/*.hpp")
file(GLOB_RECURSE numerical_sources CONFIGURE_DEPENDS "${cpp}/*.cpp")
file(GLOB binding_sources CONFIGURE_DEPENDS "${cpp}/bindings/*.cpp")
list(REMOVE_ITEM numerical_sources ${binding_sources})

# The build tool sees a changed command or a newer file. It misses a file that was replaced by one
# with an older date, and a compiler or Python that was upgraded in place. So a digest of all these
# is part of every command. It is taken when CMake runs, which is at each `pip install`, and not
# when an editable install rebuilds the files that changed.
execute_process(COMMAND "${CMAKE_CXX_COMPILER}" --version OUTPUT_VARIABLE inputs ERROR_QUIET)
string(APPEND inputs "${CMAKE_CXX_COMPILER} ${CMAKE_CXX_COMPILER_VERSION} ${Python_VERSION}")
foreach(path IN LISTS headers numerical_sources binding_sources third_party_files)
  file(SHA1 "${path}" digest)
  string(APPEND inputs " ${digest}")
endforeach()
string(SHA1 digest "${inputs}")

# Settings for all targets.
include_directories("${cpp}")
include_directories(SYSTEM "${third_party}")
add_compile_definitions(SPBSS_DIGEST=${digest} EIGEN_DONT_PARALLELIZE EIGEN_MPL2_ONLY)
link_libraries(Threads::Threads)
if(OpenMP_CXX_FOUND)
  link_libraries(OpenMP::OpenMP_CXX)
endif()
if(MSVC)
  # Only the conforming lambda processor lets a nested lambda use a local constexpr. NO_EXTRAS, below,
  # leaves out the other two flags.
  add_compile_options(/Zc:lambda /bigobj /MP)
  # A std::mutex that is constructed at compile time crashes with an msvcp140.dll older than 14.40.
  add_compile_definitions(_DISABLE_CONSTEXPR_MUTEX_CONSTRUCTOR _CRT_SECURE_NO_WARNINGS)
else()
  add_compile_options(-Wall -Wextra -Wshadow -fno-math-errno $<$<BOOL:${SPBSS_WERROR}>:-Werror>)
endif()
if(SPBSS_SANITIZE)
  set(sanitizers -fsanitize=address,undefined -fno-sanitize-recover=all)
  if(SPBSS_SANITIZE STREQUAL "thread")
    set(sanitizers -fsanitize=thread)
  endif()
  add_compile_options(${sanitizers} -O1 -g1 -fno-omit-frame-pointer)
  add_compile_definitions(SPBSS_ASSERTIONS)
  add_link_options(${sanitizers})
endif()

# pybind11's templates are the slowest code to compile, and only pass arguments on. So the bindings
# are one translation unit, lightly optimised, for the baseline instruction set.
add_library(bindings OBJECT ${binding_sources})
set_target_properties(bindings PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
target_link_libraries(bindings PRIVATE pybind11::module)
target_compile_definitions(
  bindings PRIVATE SPBSS_BINDINGS
                   SPBSS_COMPILER="${CMAKE_CXX_COMPILER_ID} ${CMAKE_CXX_COMPILER_VERSION}")
if(NOT MSVC)
  target_compile_options(bindings PRIVATE $<$<NOT:$<CONFIG:Debug>>:-O1>)
endif()

# Each instruction set gets a module of its own. No AVX2 object is linked into the baseline module,
# so an inline function of Eigen or the standard library that was compiled for AVX2 cannot replace
# its twin. The bindings are given as a library, which puts them last: the linker keeps the first
# copy of an inline function, and that should be the fully optimised one.
function(add_core name)
  pybind11_add_module(${name} NO_EXTRAS ${numerical_sources})
  target_link_libraries(${name} PRIVATE $<TARGET_OBJECTS:bindings>)
  target_compile_options(${name} PRIVATE ${ARGN})
  # Nearly every file needs these, and the standard headers and intrinsics behind them.
  target_precompile_headers(${name} PRIVATE "${cpp}/base/dense.hpp" "${cpp}/base/simd.hpp")
  if(CMAKE_SYSTEM_NAME STREQUAL "Linux")
    # Export nothing else, or the dynamic loader could do what the linker cannot.
    set(exports "${CMAKE_CURRENT_BINARY_DIR}/${name}.map")
    file(CONFIGURE OUTPUT "${exports}" CONTENT "{ global: PyInit_${name}; local: *; };")
    target_link_options(${name} PRIVATE "LINKER:--version-script=${exports}")
    if(CMAKE_CXX_COMPILER_ID MATCHES "Clang" AND "gcc_s" IN_LIST CMAKE_CXX_IMPLICIT_LINK_LIBRARIES)
      # glibc ends a thread with GCC's unwinder (see gil.hpp), and libc++ brings one of its own. The
      # two cannot be mixed, so GCC's must be found first.
      target_link_options(${name} PRIVATE "SHELL:-Wl,--push-state,--no-as-needed -lgcc_s -Wl,--pop-state")
    endif()
  endif()
  install(TARGETS ${name} LIBRARY DESTINATION spbss_ext)
endfunction()

add_core(_core)
if(SPBSS_X86_64 AND MSVC)
  add_core(_core_avx2 /arch:AVX2)
elseif(SPBSS_X86_64)
  add_core(_core_avx2 -mavx2 -mfma)
endif()
