// Probes from anyone, and tunnel probes, answers, tallies and proven flows from a peer. The peer
// may deliver only with headers that a probe has come with, and gets no flow, since it never sees
// our probes.
#include "tests/support/rogue_peer.h"

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  using namespace fectun;
  test::RoguePeer rogue([](Policy& policy) { policy.max_flows = 2; });
  const FlowKey first = test::key_of(test::RoguePeer::open(0));
  const std::array<uint8_t, 20> payload{};
  std::set<FlowKey> probed;
  Reader in({data, size});
  for (int step = 0; step < 64 && !in.empty(); ++step) {
    const uint8_t action = in.u8();
    const uint8_t number = in.u8() % 8;
    FlowKey key = first;
    key.source.port += action / 8 % 4;
    wire::OpenFrame open = test::RoguePeer::open(action / 8 % 4);
    open.name = wire::ProofId{number};
    if (action % 8 == 0) {
      probed.insert(key);
      rogue.probe(key, number);
    } else if (action % 8 == 1) {
      rogue.send(
          wire::TunnelProbeFrame{open.flow, wire::digest_of(number), {in.u8(), in.u8()}, in.u16()});
    } else if (action % 8 == 2) {
      rogue.send(open, wire::DataFrame{open.flow, in.u8(), false, std::nullopt, 0, payload});
    } else if (action % 8 == 3) {
      rogue.engine().handle_sighting(
          {{key.reversed(), 0, 64, number < 4 ? Bytes(test::kRtcp) : payload},
           {sim::Device::kIndex}},
          rogue.now());
    } else if (action % 8 == 4) {
      probed.insert(key);
      const UdpPacket arrived{key, 0, 64, in.take(in.u8() % 32)};
      rogue.engine().handle_probe(arrived, {}, rogue.now());
      rogue.engine().handle_listened(arrived, rogue.now());
    } else if (action % 8 == 5) {
      rogue.wait(5ms * number * action);
    } else {
      rogue.send_frames(in.take(in.u8()));
    }
    if (rogue.device.takes(key.reversed())) std::abort();
  }
  rogue.wait(200ms);
  for (const FlowKey& key : rogue.delivered) {
    if (!probed.contains(key)) std::abort();
  }
  return 0;
}
