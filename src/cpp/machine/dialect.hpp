// What compilers spell differently. MSVC gets standard C++ in place of GCC's extensions, and so
// does any compiler under FRACVAR_STANDARD_CXX, by which that code is tested.
#pragma once

#if defined(__GNUC__) && !defined(FRACVAR_STANDARD_CXX)
#define FRACVAR_GNU_EXTENSIONS
#define FRACVAR_PRAGMA(words) _Pragma(#words)
#else
#define FRACVAR_PRAGMA(words)
#endif

#define FRACVAR_UNROLL(count) FRACVAR_PRAGMA(GCC unroll count)

// Before a loop whose iterations do not depend on each other, although its arrays may coincide.
#if defined(__clang__)
#define FRACVAR_INDEPENDENT FRACVAR_PRAGMA(clang loop vectorize(assume_safety))
#else
#define FRACVAR_INDEPENDENT FRACVAR_PRAGMA(GCC ivdep)
#endif

// Wider instructions are chosen at run time only where a single function can be compiled for them.
#if defined(FRACVAR_GNU_EXTENSIONS) && defined(__x86_64__)
#define FRACVAR_X86_DISPATCH
#endif

namespace fracvar {

enum class Cache { second = 2, first = 3 };

template <Cache Level = Cache::first>
inline void prefetch([[maybe_unused]] const void* address) {
#if defined(FRACVAR_GNU_EXTENSIONS)
  __builtin_prefetch(address, 0, static_cast<int>(Level));
#endif
}

}  // namespace fracvar
