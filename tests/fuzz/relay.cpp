// A site that asks its relay for anything, while the world sends to the relay's ports. The relay
// sends only to public hosts and to its own open ports, and keeps to the site's limits.
#include "tests/support/rogue_peer.h"

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  using namespace fectun;
  constexpr size_t kSockets = 3;
  static const std::array addresses{
      *Address::parse("198.51.100.1"), *Address::parse("203.0.113.1"),
      *Address::parse("203.0.113.2"),  *Address::parse("2001:db8:c::2"),
      *Address::parse("127.0.0.1"),    *Address::parse("10.0.0.1"),
      *Address::parse("fe80::1"),      *Address::parse("64:ff9b::10.0.0.1")};
  const Address& own = addresses[0];
  test::RoguePeer rogue(
      [&](Policy& policy) { policy.relay = {{}, {}, PortRange{20000, 20015}, kSockets, 8}; });
  sim::RelayHost& host = rogue.device.relaying;
  host.sources = {own, *Address::parse("2001:db8::1")};
  host.services = {20001};
  host.on_send = [&](const UdpPacket& packet) {
    const auto& [to, port] = packet.key.destination;
    const bool hairpins = (to == addresses[4] || to.text() == "::1") && host.open.contains(port);
    const Address beyond = to.behind_nat64().value_or(to);
    if (!host.open.contains(packet.key.source.port) ||
        (!hairpins && (!beyond.is_public() || beyond == own)))
      std::abort();
  };
  rogue.engine().set_survey(
      {.own = Owners({{Network::host(own), 0}, {Network::host(host.sources[1]), 0}})});

  const std::vector<uint8_t> payload(2600);
  Reader in({data, size});
  for (int step = 0; step < 64 && !in.empty(); ++step) {
    const uint8_t action = in.u8();
    const uint8_t number = in.u8();
    const Endpoint remote{addresses[number % 8], static_cast<uint16_t>(20000 + number / 16)};
    const wire::SocketId socket = action / 32;
    const auto port = static_cast<uint16_t>(20000 + action / 16);
    if (action % 8 == 0) {
      wire::OpenFrame open = test::RoguePeer::open(in.u8() % 16);
      open.name = wire::RelayedName{socket, remote};
      rogue.send(open, wire::DataFrame{open.flow, in.u8(), false, std::nullopt, 0,
                                       Bytes(payload).first(20)});
    } else if (action % 8 == 1) {
      rogue.send(wire::PermitFrame{{socket, {remote.address, in.u8()}}, number >= 128});
    } else if (action % 8 == 2) {
      rogue.engine().handle_port_packet(
          {{remote, {{}, port}}, 0, 64, Bytes(payload).first(size_t{10} * in.u8())}, rogue.now());
    } else if (action % 8 == 3) {
      rogue.engine().handle_port_error(port, remote, {own, in.u8(), in.u8(), 0}, rogue.now());
    } else if (action % 8 == 4) {
      rogue.wait(1ms * number * (action / 8) * (action / 8));
    } else if (action % 8 == 5) {
      Policy policy = rogue.engine().policy();
      policy.relay->peers.assign(number % 2, "another");
      rogue.reload(std::move(policy));
    } else {
      rogue.send_frames(in.take(number));
    }
    if (host.open.size() > kSockets) std::abort();
  }
  rogue.wait(200ms);
  std::ignore = rogue.status();
  return 0;
}
