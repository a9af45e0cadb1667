// What an authenticated peer can send: any frames, at any time, while we send to it too.
#include "tests/support/rogue_peer.h"

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  using namespace fectun;
  Reader in({data, size});
  const uint8_t setting = in.u8();
  test::RoguePeer rogue([&](Policy& policy) {
    policy.max_flows = 4;
    policy.peers[0].direct = setting / 24 % 2 == 0;
    policy.peers[0].when_down = static_cast<WhenDown>(setting / 48 % 2);
    policy.rules[0].protection = {
        static_cast<Scheme>(setting % 6), static_cast<Delivery>(setting / 6 % 4), 100ms, 1, 3, 2};
  });
  const wire::OpenFrame open = test::RoguePeer::open(0);
  rogue.send(rogue.proven(open));
  rogue.accept(test::key_of(open).reversed());
  const std::vector<uint8_t> payload(2600);
  for (int step = 0; step < 64 && !in.empty(); ++step) {
    const uint8_t action = in.u8();
    if (action >= 128)
      rogue.engine().handle_packet(
          {test::key_of(open).reversed(), 0, 64, Bytes(payload).first(size_t{10} * in.u8())}, {},
          rogue.now());
    rogue.wait(1ms * (action % 32) * (action % 32));
    rogue.send_frames(in.take(in.u8()));
  }
  rogue.wait(200ms);
  const Policy& policy = rogue.engine().policy();
  for (const FlowKey& key : rogue.delivered) {
    if (!policy.peers[0].owns(key.source.address) ||
        policy.protecting_rule("rogue", key, 0) == nullptr)
      std::abort();
  }
  return 0;
}
