// What the TUN and the log can give: any IP packets. Whatever parses must survive being built
// again.
#include "tunnel/wire/ip_packet.h"

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  using namespace fectun;
  wire::IpParser parser;
  Time now{};
  for (Reader in({data, size}); !in.empty(); now += 100ms) {
    const Bytes frame = in.take(in.u8());
    wire::peek(frame);
    const std::optional<UdpPacket> packet = parser.parse(frame, now);
    if (!packet) continue;
    wire::IpParser second;
    bool same = false;
    wire::IpBuilder().build(*packet, 96, [&](Bytes head, Bytes body) {
      std::vector<uint8_t> bytes(head.begin(), head.end());
      bytes.insert(bytes.end(), body.begin(), body.end());
      const std::optional<UdpPacket> again = second.parse(bytes, now);
      same =
          again && again->key == packet->key && std::ranges::equal(again->payload, packet->payload);
    });
    if (!same && packet->payload.size() < 8000) std::abort();
  }
  return 0;
}
