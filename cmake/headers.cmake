# Finds Eigen and nanoflann, and copies their headers and pybind11's to the folder `third_party`.

# The system's headers come first, if they are new enough, then those
# of the build requirements on Python's path.
execute_process(
  COMMAND "${Python_EXECUTABLE}" -c
          "import pathlib, sys; print(*(pathlib.Path(p).as_posix() for p in sys.path if p), sep=';', end='')"
  OUTPUT_VARIABLE python_path COMMAND_ERROR_IS_FATAL ANY)
list(REMOVE_ITEM CMAKE_PREFIX_PATH ${python_path})
function(eigen_suits result folder)
  file(GLOB headers "${folder}/Eigen/Version" "${folder}/Eigen/src/Core/util/Macros.h")
  foreach(header IN LISTS headers)
    file(STRINGS "${header}" old REGEX "^#define EIGEN_MAJOR_VERSION [0-3]$")
    if(old)
      set(${result} FALSE PARENT_SCOPE)
    endif()
  endforeach()
endfunction()
function(nanoflann_suits result folder)
  file(STRINGS "${folder}/nanoflann.hpp" line REGEX "^#define NANOFLANN_VERSION 0x")
  string(REGEX MATCH "0x[0-9A-Fa-f]+" version "${line}")
  if(version)
    math(EXPR version "${version}")
  endif()
  if(NOT version OR version LESS 320) # 0x140
    set(${result} FALSE PARENT_SCOPE)
  endif()
endfunction()
find_path(SPBSS_EIGEN_DIR Eigen/Core PATHS ${python_path} VALIDATOR eigen_suits
          PATH_SUFFIXES eigen3 cmeel.prefix/include/eigen3 REQUIRED)
find_path(SPBSS_NANOFLANN_DIR nanoflann.hpp PATHS ${python_path} VALIDATOR nanoflann_suits
          PATH_SUFFIXES include)
if(NOT SPBSS_NANOFLANN_DIR)
  include("${CMAKE_CURRENT_LIST_DIR}/nanoflann.cmake")
endif()
message(STATUS "Eigen: ${SPBSS_EIGEN_DIR}; nanoflann: ${SPBSS_NANOFLANN_DIR}")

# The build requirements lie in a temporary folder, whose path would make every compiler command
# differ from the last. The copies have a fixed path, and are written only if their content differs.
set(third_party "${PROJECT_BINARY_DIR}/third_party")
set(third_party_files "")
macro(copy_headers folder)
  foreach(name IN ITEMS ${ARGN})
    configure_file("${folder}/${name}" "${third_party}/${name}" COPYONLY NO_SOURCE_PERMISSIONS)
    list(APPEND third_party_files "${third_party}/${name}")
  endforeach()
endmacro()
file(GLOB_RECURSE names RELATIVE "${SPBSS_EIGEN_DIR}" "${SPBSS_EIGEN_DIR}/Eigen/*")
copy_headers("${SPBSS_EIGEN_DIR}" ${names})
file(GLOB_RECURSE names RELATIVE "${pybind11_INCLUDE_DIR}" "${pybind11_INCLUDE_DIR}/pybind11/*")
copy_headers("${pybind11_INCLUDE_DIR}" ${names})
copy_headers("${SPBSS_NANOFLANN_DIR}" nanoflann.hpp)
set_property(TARGET pybind11::pybind11_headers PROPERTY INTERFACE_INCLUDE_DIRECTORIES "${third_party}")

# Remove what only an earlier version had.
file(GLOB_RECURSE leftovers "${third_party}/*")
list(REMOVE_ITEM leftovers ${third_party_files})
if(leftovers)
  file(REMOVE ${leftovers})
endif()
