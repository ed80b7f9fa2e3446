// RocksDB chooses its CRC32C code when it is compiled, and a build for SSE 4.2 dies on a processor without it, such as
// a virtual machine's default one. So util/crc32c.cc is compiled twice, into two namespaces, and this file chooses
// at run time.
#include "util/crc32c.h"

namespace ROCKSDB_NAMESPACE {

namespace crc32c_portable {
std::string IsFastCrc32Supported();
uint32_t Extend(uint32_t crc, const char* data, size_t size);
uint32_t Crc32cCombine(uint32_t first, uint32_t second, size_t second_size);
}  // namespace crc32c_portable

namespace crc32c_sse42 {
std::string IsFastCrc32Supported();
uint32_t Extend(uint32_t crc, const char* data, size_t size);
}  // namespace crc32c_sse42

namespace crc32c {

static bool HasInstructions() { return __builtin_cpu_supports("sse4.2") && __builtin_cpu_supports("pclmul"); }

std::string IsFastCrc32Supported() {
  return HasInstructions() ? crc32c_sse42::IsFastCrc32Supported() : crc32c_portable::IsFastCrc32Supported();
}

uint32_t Extend(uint32_t crc, const char* data, size_t size) {
  return HasInstructions() ? crc32c_sse42::Extend(crc, data, size) : crc32c_portable::Extend(crc, data, size);
}

uint32_t Crc32cCombine(uint32_t first, uint32_t second, size_t second_size) {
  return crc32c_portable::Crc32cCombine(first, second, second_size);
}

}  // namespace crc32c
}  // namespace ROCKSDB_NAMESPACE
