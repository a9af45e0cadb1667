// A peer that sends any frames on any path, from any address, while our links come and go. It
// never sees a challenge, so no address but its first may get more bytes than came from there.
#include "tests/support/rogue_peer.h"

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  using namespace fectun;
  Reader in({data, size});
  const bool has_links = in.u8() % 2 == 0;
  test::RoguePeer rogue([&](Policy& policy) {
    if (has_links) policy.links = {{"a", false}, {"b", true}};
  });
  const Endpoint first = rogue.route.remote;
  const FlowKey key = test::key_of(test::RoguePeer::open(0));
  const wire::OpenFrame open = rogue.proven(test::RoguePeer::open(0));
  rogue.accept(key.reversed());
  const std::vector<uint8_t> payload(2600);
  for (int step = 0; step < 64 && !in.empty(); ++step) {
    const uint8_t action = in.u8();
    const uint8_t number = in.u8();
    if (action % 8 == 0) {
      rogue.path = number % 16;
      rogue.route.remote.port = first.port + number / 16 % 4;
      rogue.route.device = number / 64;
    } else if (action % 8 == 1) {
      const auto state = [&](uint32_t bits) {
        return DeviceState{bits % 4, (bits & 4) != 0, {key.destination.address}};
      };
      rogue.engine().set_devices({{"a", state(number)}, {"b", state(number / 8)}}, rogue.now());
    } else if (action % 8 == 2) {
      rogue.engine().handle_packet(
          {key.reversed(), 0, 64, Bytes(payload).first(size_t{10} * number)}, {}, rogue.now());
    } else if (action % 8 == 3) {
      rogue.wait(1ms * number * (action / 8));
    } else if (action % 8 == 4) {
      rogue.send(open, wire::DataFrame{0, number, true,
                                       action >= 128 ? std::optional(number) : std::nullopt, 0,
                                       Bytes(payload).first(20)});
    } else if (action % 8 == 5) {
      rogue.send(wire::AckFrame{number, {}, {}, 0, {1U + action / 8}}, wire::PingFrame{});
    } else {
      rogue.send_frames(in.take(number));
    }
  }
  rogue.wait(200ms);
  std::ignore = rogue.status();
  for (const auto& [address, bytes] : rogue.bytes_to) {
    if (address != first && bytes > rogue.bytes_from[address]) std::abort();
  }
  return 0;
}
