// Datagrams from a stranger, from one who knows our public key, and greetings from a peer.
#include "tests/support/rogue_peer.h"

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  using namespace fectun;
  const Bytes input(data, size);
  test::RoguePeer rogue;
  rogue.datagrams.clear();
  rogue.send_raw(input);
  rogue.send_raw(rogue.wrap_initiation(input));
  if (!rogue.datagrams.empty()) std::abort();
  const std::vector<uint8_t> initiation = rogue.make_initiation(input);
  rogue.send_raw(initiation);
  if (!rogue.datagrams.empty() && rogue.datagrams[0].size() > initiation.size()) std::abort();
  if (!rogue.delivered.empty() || rogue.status().counters.handshakes != 1) std::abort();

  const RandomSource random = seeded_random(1);
  auto initiator = noise::Handshake::initiator(wire::kPrologue, generate_key_pair(random),
                                               generate_key_pair(random).public_key);
  initiator.write_initiation(generate_key_pair(random), {});
  if (initiator.read_response(input)) std::abort();
  return 0;
}
