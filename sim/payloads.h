// Makes the packets that a simulation sends, and checks those that arrive.
#pragma once

#include <optional>
#include <vector>

#include "sim/schedule.h"
#include "tunnel/crypto/keys.h"

namespace fectun::sim {

// A packet is its number, then a stretch of noise that depends on its number and flow.
class Payloads {
 public:
  Payloads(const Schedule& schedule, uint64_t seed)
      : schedule_(schedule),
        packet_(schedule.largest_packet()),
        noise_(schedule.largest_packet() + kOffsets) {
    seeded_random(seed)(noise_);
  }

  Bytes make(size_t flow, uint64_t number) {
    Writer out(packet_);
    out.u32(number);
    out.bytes(noise(flow, number));
    return out.written();
  }

  // The packet's number, if it is intact.
  std::optional<uint32_t> check(size_t flow, Bytes packet) const {
    Reader in(packet);
    const uint32_t number = in.u32();
    const Bytes expected = noise(flow, number);
    const bool intact = in.ok() && in.rest().size() == expected.size() &&
                        std::equal(expected.begin(), expected.end(), in.rest().begin());
    return intact ? std::optional(number) : std::nullopt;
  }

 private:
  static constexpr size_t kOffsets = 4093;

  Bytes noise(size_t flow, uint64_t number) const {
    return Bytes(noise_).subspan((flow * 131 + number * 17) % kOffsets,
                                 schedule_.size_of(number) - Schedule::kSmallestPacket);
  }

  const Schedule& schedule_;
  std::vector<uint8_t> packet_;
  std::vector<uint8_t> noise_;
};

}  // namespace fectun::sim
