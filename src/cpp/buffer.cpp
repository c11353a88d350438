#include "buffer.hpp"

#include <new>

#if defined(__linux__)
#include <sys/mman.h>
#endif

namespace fracvar {

Buffer::Buffer(std::size_t count) : size_(count) {
  constexpr std::size_t kCacheLine = 64, kHugePage = 1 << 21;
  const std::size_t needed = count * sizeof(double);
  const std::size_t alignment = needed >= kHugePage ? kHugePage : kCacheLine;
  const std::size_t bytes = (needed / alignment + 1) * alignment;
  data_.reset(static_cast<double*>(std::aligned_alloc(alignment, bytes)));
  if (!data_) throw std::bad_alloc();
#if defined(MADV_HUGEPAGE)
  if (alignment == kHugePage) madvise(data(), bytes, MADV_HUGEPAGE);
#endif
}

}  // namespace fracvar
