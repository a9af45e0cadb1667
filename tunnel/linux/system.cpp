#include "tunnel/linux/system.h"

#include <fmt/core.h>
#include <unistd.h>

#include <fstream>
#include <system_error>

#include "tunnel/base/text.h"

namespace fectun {

FileDescriptor::~FileDescriptor() {
  if (valid()) close(fd_);
}

std::string error_text(int error) {
  return std::generic_category().message(error);
}

void fail(std::string_view action, int error) {
  throw UserError(fmt::format("cannot {}: {}", action, error_text(error)));
}

int checked(int result, std::string_view action) {
  if (result < 0) fail(action, errno);
  return result;
}

Time boot_clock() {
  timespec now{};
  clock_gettime(CLOCK_BOOTTIME, &now);
  return Time(std::chrono::seconds(now.tv_sec) + Duration(now.tv_nsec / 1000));
}

int read_sysctl(const std::string& name) {
  int value = 0;
  std::ifstream("/proc/sys/" + name) >> value;
  return value;
}

bool forwards_packets(bool v4) {
  return read_sysctl(v4 ? "net/ipv4/ip_forward" : "net/ipv6/conf/all/forwarding") != 0;
}

}  // namespace fectun
