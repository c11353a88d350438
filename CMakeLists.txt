cmake_minimum_required(VERSION 3.20...4.0)
project(pyfracvar LANGUAGES C CXX)

option(PYFRACVAR_WERROR "Treat compiler warnings as errors" OFF)
option(PYFRACVAR_SANITIZE "Build with AddressSanitizer and UBSan" OFF)
option(PYFRACVAR_STANDARD_CXX "Do without the extensions of GCC and clang, as MSVC must" OFF)

set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_SCAN_FOR_MODULES OFF)  # there are none, and clang often comes without its scanner
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)

find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)
find_package(pybind11 CONFIG REQUIRED)
find_package(Threads REQUIRED)

if(PYFRACVAR_SANITIZE)
  add_compile_options(-fsanitize=address,undefined -fno-sanitize-recover=all -Og -g1)
  add_compile_definitions(FRACVAR_EMULATE_VECTORS)
  add_link_options(-fsanitize=address,undefined)
endif()

if(PYFRACVAR_STANDARD_CXX OR MSVC)
  add_compile_definitions(FRACVAR_STANDARD_CXX)
endif()

if(MSVC)
  add_compile_options(/utf-8 /bigobj)
else()
  # -Wno-psabi: wide vectors are only passed between functions that are inlined (see simd.hpp).
  set(warnings -Wall -Wextra -Wshadow -Wno-psabi $<$<BOOL:${PYFRACVAR_WERROR}>:-Werror>)
  set(arithmetic -ffp-contract=fast -fno-math-errno)
  set(standard $<$<BOOL:${PYFRACVAR_STANDARD_CXX}>:-pedantic-errors>)
endif()

file(GLOB kernel_sources CONFIGURE_DEPENDS src/cpp/*/*.cpp)
list(FILTER kernel_sources EXCLUDE REGEX "/bindings/[^/]*$")
add_library(kernels STATIC ${kernel_sources})
target_include_directories(kernels PUBLIC src/cpp)
target_compile_options(kernels PRIVATE ${warnings} ${arithmetic} ${standard})
target_link_libraries(kernels PUBLIC Threads::Threads)
if(CMAKE_CXX_COMPILER_ID MATCHES "Clang" AND NOT (MSVC OR PYFRACVAR_SANITIZE))
  # Its `flatten` inlines only one level, which leaves the rest on the portable instructions.
  target_compile_options(kernels PRIVATE "SHELL:-mllvm -inline-threshold=50000")
endif()

file(GLOB binding_sources CONFIGURE_DEPENDS src/cpp/bindings/*.cpp)
pybind11_add_module(_core NO_EXTRAS ${binding_sources})
# One unit: each would otherwise spend most of its time compiling pybind11 again.
set_target_properties(_core PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
target_compile_options(_core PRIVATE ${warnings})
target_link_libraries(_core PRIVATE kernels)
install(TARGETS _core DESTINATION pyfracvar)

# Each src/pyfracvar/NAME.pyx becomes the extension pyfracvar.NAME.
include(UseCython)
file(GLOB cython_sources CONFIGURE_DEPENDS src/pyfracvar/*.pyx)
foreach(source IN LISTS cython_sources)
  get_filename_component(name ${source} NAME_WE)
  cython_transpile(${source} LANGUAGE CXX OUTPUT_VARIABLE generated)
  python_add_library(${name} MODULE ${generated} WITH_SOABI)
  target_link_libraries(${name} PRIVATE kernels)
  install(TARGETS ${name} DESTINATION pyfracvar)
endforeach()
