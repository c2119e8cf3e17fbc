// Runs one launch with a real thread for each of a block's threads, as a program of its own. It follows builtins.h.
//
// Standard input has the launch's sizes, the buffers, and then each argument as a buffer's index or a value. The
// buffers go to standard output afterwards. Each has an allocation of its exact size, as has shared memory.
#include <stdio.h>
#include <stdlib.h>
#include <barrier>
#include <thread>
#include <tuple>
#include <vector>
static thread_local dim3 threadIdx, blockIdx;
static dim3 blockDim, gridDim;
static std::barrier<>* block_barrier;
inline void __syncthreads() { block_barrier->arrive_and_wait(); }

inline uint64_t next_word() {
  uint64_t word;
  if (fread(&word, sizeof word, 1, stdin) != 1) abort();
  return word;
}

struct Buffer { void* data; size_t size; };

template <class T> T next_argument(const std::vector<Buffer>& buffers) {
  const uint64_t word = next_word();
  if constexpr (std::is_pointer_v<T>) return word ? T(buffers[word - 1].data) : nullptr;
  else return bits<T>(word);
}

template <class... Parameters> int run(void (*kernel)(Parameters...)) {
  gridDim = {unsigned(next_word()), 1, 1};
  blockDim = {unsigned(next_word()), 1, 1};
  const size_t shared_bytes = next_word();
  dynamic_shared = malloc(shared_bytes);
  std::vector<Buffer> buffers(next_word());
  for (Buffer& buffer : buffers) {
    buffer.size = next_word();
    buffer.data = malloc(buffer.size);
    if (fread(buffer.data, 1, buffer.size, stdin) != buffer.size) abort();
  }
  const std::tuple<Parameters...> arguments{next_argument<Parameters>(buffers)...};
  std::barrier<> within_block(blockDim.x), between_blocks(blockDim.x);
  block_barrier = &within_block;
  {
    std::vector<std::jthread> threads;
    for (unsigned t = 0; t < blockDim.x; t++)
      threads.emplace_back([&, t] {
        threadIdx = {t, 0, 0};
        // The other harness takes the blocks in ascending order, so a result that depends on it fails in one.
        for (blockIdx.x = gridDim.x; blockIdx.x--;) {
          if (t == 0) memset(dynamic_shared, 0xFF, shared_bytes);
          between_blocks.arrive_and_wait();
          std::apply(kernel, arguments);
          between_blocks.arrive_and_wait();
        }
      });
  }
  for (const Buffer& buffer : buffers) fwrite(buffer.data, 1, buffer.size, stdout), free(buffer.data);
  free(dynamic_shared);
  return 0;
}
