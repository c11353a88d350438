#include "buffer.hpp"

#include <new>

#if defined(__linux__)
#include <sys/mman.h>
#endif

namespace fracvar {

constexpr std::size_t kCacheLine = 64, kHugePage = 1 << 21;

Buffer::Buffer(std::size_t count) : size_(count) {
  const std::size_t needed = count * sizeof(double);
  const std::size_t alignment = needed >= kHugePage ? kHugePage : kCacheLine;
  const std::size_t bytes = (needed / alignment + 1) * alignment;
  data_.reset(static_cast<double*>(std::aligned_alloc(alignment, bytes)));
  if (!data_) throw std::bad_alloc();
#if defined(MADV_HUGEPAGE)
  if (alignment == kHugePage) madvise(data(), bytes, MADV_HUGEPAGE);
#endif
}

void Buffer::populate([[maybe_unused]] std::size_t first, [[maybe_unused]] std::size_t last) const {
#if defined(MADV_POPULATE_WRITE)
  constexpr std::size_t page = kHugePage / sizeof(double);
  if (size_ < page) return;
  first = first / page * page;
  madvise(data() + first, (last - first) * sizeof(double), MADV_POPULATE_WRITE);
#endif
}

}  // namespace fracvar
