// Where the engine's datagrams and log lines go. Byte ranges are valid only during the call.
#pragma once

#include <string_view>

#include "tunnel/base/address.h"

namespace fectun {

// The journal's priorities.
enum class Severity : uint8_t { kError = 3, kWarning = 4, kNotice = 5, kInfo = 6 };

class Output {
 public:
  virtual ~Output() = default;

  virtual void send_datagram(const Route& route, uint8_t tos, Bytes datagram) = 0;
  virtual void log(Severity severity, std::string_view line) = 0;
};

}  // namespace fectun
