// A TUN device that exists only while we hold it, so that a crash takes its routes along.
// Whatever its name, network managers can tell that it is ours.
#pragma once

#include "tunnel/linux/system.h"

namespace fectun {

struct TunDevice {
  enum class Layer : uint8_t { kIp, kEthernet };

  // Throws UserError with the cause and the remedy.
  explicit TunDevice(const std::string& device_name, Layer layer = Layer::kIp);

  std::string name;
  FileDescriptor fd;
  unsigned index = 0;
};

}  // namespace fectun
