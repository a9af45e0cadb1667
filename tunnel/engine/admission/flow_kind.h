// Whether a flow is plain RTP, whose applications ignore a probe that no daemon has caught. Others
// do not: T.38 takes it for an old frame, and FreeSWITCH's ICE for a bad check.
#pragma once

#include "tunnel/wire/protocols.h"

namespace fectun {

class FlowKind {
 public:
  enum class State : uint8_t {
    kUnknown,   // Its packets begin as RTP's do, and no two have yet agreed.
    kPlainRtp,  // Or RTCP.
    kOther,     // For good, since ICE's checks are followed by RTP.
  };

  State state() const { return state_; }

  void on_packet(Bytes payload) {
    Reader in(payload);
    const uint8_t first = in.u8();
    in.u8();
    const uint16_t number = in.u16();
    // RTCP has its length there, in words.
    const bool is_rtcp = wire::is_rtcp(payload) && number < 256;
    in.u32();
    const uint32_t source = is_rtcp ? 0 : in.u32();
    // WebRTC always sends header extensions, so these tell it even when its checks were missed.
    if (!in.ok() || !wire::is_rtp(payload) || (!is_rtcp && (first & kHasExtension) != 0))
      state_ = State::kOther;
    if (state_ != State::kUnknown) return;

    const auto step = static_cast<uint16_t>(number - number_);
    if (is_rtcp || (packets_ > 0 && source == source_ && step > 0 && step < kLongestStep))
      state_ = State::kPlainRtp;
    if (++packets_ == kMostPackets && state_ == State::kUnknown) state_ = State::kOther;
    source_ = source;
    number_ = number;
  }

 private:
  static constexpr uint8_t kHasExtension = 0x10;
  static constexpr uint16_t kLongestStep = 3000;  // as in RFC 3550
  static constexpr uint8_t kMostPackets = 4;

  State state_ = State::kUnknown;
  uint8_t packets_ = 0;
  uint16_t number_ = 0;
  uint32_t source_ = 0;
};

}  // namespace fectun
