// Makes the frames that a simulation sends, and checks those that arrive.
#pragma once

#include <optional>
#include <vector>

#include "tunnel/crypto/keys.h"

namespace fectun::sim {

// A frame is its round's number, then a stretch of noise that depends on its round and flow.
class Frames {
 public:
  Frames(size_t size, uint64_t seed) : frame_(size), noise_(size + kOffsets) {
    seeded_random(seed)(noise_);
  }

  Bytes make(size_t flow, uint32_t round) {
    Writer out(frame_);
    out.u32(round);
    out.bytes(noise(flow, round));
    return frame_;
  }

  // The frame's round, if it is intact.
  std::optional<uint32_t> check(size_t flow, Bytes frame) const {
    Reader in(frame);
    const uint32_t round = in.u32();
    const Bytes expected = noise(flow, round);
    const bool intact = frame.size() == frame_.size() &&
                        std::equal(expected.begin(), expected.end(), in.rest().begin());
    return intact ? std::optional(round) : std::nullopt;
  }

 private:
  static constexpr size_t kOffsets = 4093;

  Bytes noise(size_t flow, uint32_t round) const {
    return Bytes(noise_).subspan((flow * 131 + size_t{round} * 17) % kOffsets, frame_.size() - 4);
  }

  std::vector<uint8_t> frame_;
  std::vector<uint8_t> noise_;
};

}  // namespace fectun::sim
