#include "machine/simd.hpp"

#include <atomic>
#include <stdexcept>

namespace fracvar {

Isa best_isa() {
#if defined(FRACVAR_EMULATE_VECTORS)
  return Isa::avx512;
#elif defined(FRACVAR_X86_DISPATCH)
  __builtin_cpu_init();
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return Isa::portable;
  const bool wide = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
                    __builtin_cpu_supports("avx512vl");
  return wide ? Isa::avx512 : Isa::avx2;
#else
  return Isa::portable;
#endif
}

namespace {
std::atomic<Isa> chosen{best_isa()};
}

Isa current_isa() { return chosen.load(std::memory_order_relaxed); }

void set_isa(Isa isa) {
  if (isa > best_isa()) throw std::invalid_argument("this processor lacks that instruction set");
  chosen = isa;
}

}  // namespace fracvar
