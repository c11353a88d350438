#include "machine/buffer.hpp"

#include <cstdlib>
#include <map>
#include <new>
#include <utility>
#include <vector>

#if defined(__linux__)
#include <sys/mman.h>
#elif defined(_WIN32)
#include <malloc.h>
#endif

namespace fracvar {

namespace {

constexpr std::size_t kCacheLine = 64, kHugePage = 1 << 21, kMostSpares = 8;

#if defined(_WIN32)
void* allocate_aligned(std::size_t alignment, std::size_t bytes) {
  return _aligned_malloc(bytes, alignment);
}
void free_aligned(void* block) { _aligned_free(block); }
#else
// Older macOS has no aligned_alloc.
void* allocate_aligned(std::size_t alignment, std::size_t bytes) {
  void* block = nullptr;
  return posix_memalign(&block, alignment, bytes) == 0 ? block : nullptr;
}
void free_aligned(void* block) { std::free(block); }
#endif

struct Spares {
  int depth = 0;
  std::map<std::size_t, std::vector<double*>> by_size;

  void release() {
    for (auto& [bytes, blocks] : by_size) {
      for (double* block : blocks) free_aligned(block);
      blocks.clear();
    }
  }

  // A new size starts a new phase of the work, to whose peak the spares should not add.
  double* take(std::size_t bytes) {
    const auto [place, fresh] = by_size.try_emplace(bytes);
    std::vector<double*>& blocks = place->second;
    if (fresh) release(), blocks.reserve(kMostSpares);
    if (blocks.empty()) return nullptr;
    double* block = blocks.back();
    blocks.pop_back();
    return block;
  }

  // Takes no memory itself, as destructors call it.
  bool keep(double* block, std::size_t bytes) {
    const auto place = by_size.find(bytes);
    if (place == by_size.end() || place->second.size() == place->second.capacity()) return false;
    place->second.push_back(block);
    return true;
  }
};

// A plain pointer, which stays valid while a thread's other objects are destroyed.
thread_local Spares* spares = nullptr;

}  // namespace

void begin_recycling() {
  if (!spares) spares = new Spares;
  ++spares->depth;
}

void end_recycling() {
  if (!spares || --spares->depth > 0) return;
  spares->release();
  delete std::exchange(spares, nullptr);
}

void Buffer::Free::operator()(double* data) const {
  if (!spares || !spares->keep(data, bytes)) free_aligned(data);
}

Buffer::Buffer(std::size_t count) : size_(count) {
  const std::size_t needed = count * sizeof(double);
  const std::size_t alignment = needed >= kHugePage ? kHugePage : kCacheLine;
  const std::size_t bytes = (needed / alignment + 1) * alignment;
  data_ = {spares && alignment == kHugePage ? spares->take(bytes) : nullptr, Free{bytes}};
  if (data_) return;
  data_.reset(static_cast<double*>(allocate_aligned(alignment, bytes)));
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
