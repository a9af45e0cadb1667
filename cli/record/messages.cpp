#include "cli/record/messages.h"

#include <fmt/format.h>
#include <sodium.h>

#include "tunnel/linux/sockets.h"

namespace fectun::cli {
namespace {

using Tag = std::array<uint8_t, 16>;
constexpr size_t kBodySize = sizeof(RecordDatagram) - sizeof(Tag);

Tag tag_of(Bytes datagram, const Code& code) {
  Tag tag{};
  crypto_generichash(tag.data(), tag.size(), datagram.data(), kBodySize, code.data(), code.size());
  return tag;
}

}  // namespace

std::string format_code(const Code& code) {
  return fmt::format("{:02x}", fmt::join(code, ""));
}

Code parse_code(std::string_view text) {
  Code code{};
  if (text.size() != 2 * code.size() || sodium_hex2bin(code.data(), code.size(), text.data(),
                                                       text.size(), nullptr, nullptr, nullptr) != 0)
    throw UserError("it must be the 32 hex digits that `fectun record --listen` printed");
  return code;
}

RecordDatagram seal(const RecordMessage& message, const Code& code) {
  RecordDatagram datagram{};
  Writer out(datagram);
  out.u8(static_cast<uint8_t>(message.kind));
  out.u8(message.link);
  out.u64(message.caller);
  out.u32(message.number);
  out.u64(message.time.count());
  const MutableBytes bits = out.reserve(RecordMessage::kHistory / 8);
  for (size_t bit = 0; bit < RecordMessage::kHistory; ++bit)
    bits[bit / 8] |= message.arrived[bit] ? 1 << bit % 8 : 0;
  std::ranges::copy(tag_of(datagram, code), datagram.begin() + kBodySize);
  return datagram;
}

std::optional<RecordMessage> unseal(Bytes datagram, const Code& code) {
  if (datagram.size() != sizeof(RecordDatagram) ||
      crypto_verify_16(tag_of(datagram, code).data(), &datagram[kBodySize]) != 0)
    return std::nullopt;
  Reader in(datagram);
  // Of the time, 48 bits hold years, and no sum of them overflows.
  RecordMessage message{static_cast<RecordMessage::Kind>(in.u8()), in.u8(), in.u64(), in.u32(),
                        Duration(in.u64() % (uint64_t{1} << 48))};
  const Bytes bits = in.take(RecordMessage::kHistory / 8);
  for (size_t bit = 0; bit < RecordMessage::kHistory; ++bit)
    message.arrived[bit] = (bits[bit / 8] >> bit % 8 & 1) != 0;
  return message;
}

RecordSocket::RecordSocket(uint16_t port, const Code& code)
    : socket_(open_tunnel_socket(port, "--port")), code_(code) {}

int RecordSocket::send(const RecordMessage& message, const Route& route) {
  RecordDatagram datagram = seal(message, code_);
  iovec part{datagram.data(), datagram.size()};
  SocketAddress address{};
  msghdr header{&address, to_socket_address(route.remote, address), &part, 1, nullptr, 0, 0};
  ControlData control{};
  write_control(route, 0, control, header);
  return sendmsg(fd(), &header, 0) < 0 ? errno : 0;
}

std::optional<std::pair<RecordMessage, Route>> RecordSocket::receive() {
  RecordDatagram datagram{};
  iovec part{datagram.data(), datagram.size()};
  SocketAddress address{};
  ControlData control{};
  msghdr header{&address, sizeof address, &part, 1, &control, sizeof control, 0};
  if (recvmsg(fd(), &header, MSG_TRUNC) != std::ssize(datagram)) return std::nullopt;
  const std::optional<RecordMessage> message = unseal(datagram, code_);
  if (!message) return std::nullopt;
  return std::pair(*message, read_control(header).route);
}

}  // namespace fectun::cli
