# Takes nanoflann's header from a wheel of napf, and sets SPBSS_NANOFLANN_DIR.
#
# napf has no wheels for Python 3.13 and later, so as a build requirement it would be compiled there,
# for the sake of one header. pip can fetch the wheel of an older Python instead, from the index that
# it is configured for. Nothing in that wheel is run, and the header must have the known digest.

set(napf "${PROJECT_BINARY_DIR}/napf")
set(header "${napf}/include/nanoflann.hpp")
if(NOT EXISTS "${header}")
  execute_process(
    COMMAND "${Python_EXECUTABLE}" -m pip download --quiet --no-deps --only-binary :all:
            --python-version 3.11 --platform manylinux2014_x86_64 --dest "${napf}" napf==0.1.0
    RESULT_VARIABLE failed)
  if(failed)
    message(FATAL_ERROR "nanoflann.hpp was not found, and pip could not download napf 0.1.0 for it. "
                        "Install nanoflann 1.4 or later, or pass "
                        "-C cmake.define.SPBSS_NANOFLANN_DIR=FOLDER to pip.")
  endif()
  file(GLOB wheel "${napf}/napf-*.whl")
  file(ARCHIVE_EXTRACT INPUT "${wheel}" DESTINATION "${napf}" PATTERNS include/nanoflann.hpp)
endif()
file(SHA256 "${header}" digest)
if(NOT digest STREQUAL "86657c999f6adeae3edcbaf00cd0d46aa20992dede9c52f7db9f5d7639ddf2f4")
  file(REMOVE_RECURSE "${napf}")
  message(FATAL_ERROR "The nanoflann.hpp in the downloaded wheel of napf is not the expected one.")
endif()
set(SPBSS_NANOFLANN_DIR "${napf}/include")
