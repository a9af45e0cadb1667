// What the two ends of `fectun record` exchange. docs/protocol.md has the layout.
#pragma once

#include <bitset>
#include <optional>
#include <string>

#include "tunnel/base/address.h"
#include "tunnel/linux/system.h"

namespace fectun::cli {

// The secret that the user carries from the end that listens to the other.
using Code = std::array<uint8_t, 16>;
std::string format_code(const Code& code);
// Throws UserError.
Code parse_code(std::string_view text);

struct RecordMessage {
  enum class Kind : uint8_t { kGreeting = 1, kProbe, kFarewell, kEcho };
  static constexpr size_t kHistory = 1024;

  Kind kind = Kind::kGreeting;
  uint8_t link = 0;
  uint64_t caller = 0;  // drawn for each run
  uint32_t number = 0;
  Duration time{};                  // a probe's: how much longer; an echo's: the far clock
  std::bitset<kHistory> arrived{};  // an echo's: bit i is of the number i before this one

  bool operator==(const RecordMessage&) const = default;
};

// Every kind is as large as 20 ms of G.711, so an answer is no larger than its cause.
using RecordDatagram = std::array<uint8_t, 172>;
RecordDatagram seal(const RecordMessage& message, const Code& code);
std::optional<RecordMessage> unseal(Bytes datagram, const Code& code);

// A UDP socket that carries only these.
class RecordSocket {
 public:
  RecordSocket(uint16_t port, const Code& code);

  int fd() const { return socket_.get(); }
  // Zero, or errno.
  int send(const RecordMessage& message, const Route& route);
  // Nothing if none is waiting, or if the next datagram lacks the code.
  std::optional<std::pair<RecordMessage, Route>> receive();

 private:
  FileDescriptor socket_;
  Code code_;
};

}  // namespace fectun::cli
